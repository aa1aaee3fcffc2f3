"""``pcaet calibrate``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from .. import io
from ..alignment import thon
from ..alignment.calibration import Calibration, find_calibration
from ..alignment.search import AS_STATED
from ..physics import counts, optics
from ..physics.optics import Microscope
from ..physics.series import TiltSeries
from . import _options

# With more images than this, and several tilts, the defoci are summarised over the tilts.
_LISTED = 24
_UNKNOWN = "kept: the images do not tell"

Row = tuple[str, str, str, str]


def _verdict(changed: bool, determined: bool) -> str:
    return _UNKNOWN if not determined else "" if changed else "confirmed"


def _defocus_rows(found: Calibration) -> Iterator[Row]:
    before = found.stated.defocus
    after = found.series.defocus
    determined = found.lens.determined
    if before.size <= _LISTED or len(before) == 1:
        for at in np.ndindex(before.shape):
            name = f"tilt {at[0]}, " * (len(before) > 1) + f"image {at[1]}"
            verdict = _verdict(after[at] != before[at], bool(determined[at]))
            yield f"defocus, {name}", f"{before[at]:.0f} Å", f"{after[at]:.0f} Å", verdict
        return
    for column, (old, new, known) in enumerate(zip(before.T, after.T, determined.T, strict=True)):
        spans = (" to ".join(dict.fromkeys(f"{f(v):.0f}" for f in (min, max))) for v in (old, new))
        change = (new - old)[new != old]
        notes = (
            [f"{change.size} tilts moved by {change.mean():+.0f} ± {change.std():.0f} Å"]
            if change.size
            else []
        )
        for count, verdict in (
            (np.sum(known & (new == old)), "confirmed"),
            (np.sum(~known), _UNKNOWN),
        ):
            notes += [f"{count} {verdict}"] * bool(count)
        yield f"defocus, image {column}", f"{next(spans)} Å", f"{next(spans)} Å", "; ".join(notes)


def _astigmatism(microscope: Microscope) -> str:
    value = thon.astigmatism(microscope)
    return f"{abs(value):.0f} Å at {np.angle(value) / 2 % math.pi:.2f} rad" if value else "none"


def _lens_rows(found: Calibration) -> Iterator[Row]:
    lens = found.lens
    yield from _defocus_rows(found)
    if lens.mistake != AS_STATED:
        yield "sign and order", "", "", f"corrected: the rings fit with {lens.mistake}"
    if lens.determined.any() and not lens.signed:
        doubt = "probably wrong, by the atoms' contrast" if lens.inverted else "kept"
        yield "sign of the defoci", "", "", f"{doubt}: the rings are the same for either"
    before, after = (series.microscope for series in (found.stated, found.series))
    changed = before.aberrations != after.aberrations
    verdict = _verdict(changed, changed or lens.mostly_determined)
    yield "astigmatism (C12)", _astigmatism(before), _astigmatism(after), verdict


def _spectrum(microscope: Microscope) -> str:
    if microscope.noise_spectrum is None:
        return "white"
    return ", ".join(f"{v:.2f}" for v in optics.shot_noise(microscope, np.array([0.5, 1.0])))


def _dose(series: TiltSeries, gain: float) -> str:
    if series.dose_per_image is not None:
        return f"{series.dose_per_image:.4g} e/Å²"
    vacuum = counts.vacuum_level(series)
    return f"{vacuum / gain / series.pixel_size**2:.4g} e/Å²"


def _camera_rows(found: Calibration) -> Iterator[Row]:
    noise = found.noise
    before, after = (series.microscope for series in (found.stated, found.series))
    stated = "not given" if before.gain is None else f"{before.gain:.3g}"
    if noise is None:
        yield "gain and noise", stated, stated, _UNKNOWN
        return
    gain = after.gain or noise.gain
    remark = "counts for each electron"
    remark += ": a counting camera" if noise.counted else ", a guess" * noise.extrapolated
    yield "gain", stated, f"{gain:.3g}", remark
    yield "noise spectrum", _spectrum(before), _spectrum(after), "at half Nyquist and at Nyquist"
    dose = "not given" if found.stated.dose_per_image is None else _dose(found.stated, gain)
    yield "dose of an image", dose, _dose(found.series, gain), ""


@click.command()
@click.argument("series", type=_options.PATH)
@_options.output("The series. Its Thon rings go beside it, as NAME_rings.png.", "calibrated.h5")
@_options.quiet
def calibrate(series: Path, output: Path, quiet: bool) -> None:
    """Take the defoci, the astigmatism, the gain and the noise from a series' images."""
    picture = _options.beside(output, "_rings.png")
    for path in (output, picture):
        io.check_output(path, [series])
    found = find_calibration(io.load_series(series, lazy=True))

    from ..report.calibration import plot_thon_rings

    figure = plot_thon_rings(found.series)
    io.save_series(output, found.series)
    with io.atomic_path(picture) as temporary:
        figure.savefig(temporary, format="png")
    rows = [("", "stated", "found", ""), *_lens_rows(found), *_camera_rows(found)]
    _options.say(_options.table(rows), quiet)
    _options.say(f"{output}: the series with these values", quiet)
    _options.say(f"{picture}: its Thon rings beside the fit", quiet)
