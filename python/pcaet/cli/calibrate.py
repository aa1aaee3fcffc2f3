"""``pcaet calibrate``."""

import math
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from .. import io
from ..calibration import thon
from ..calibration.lens import LensCalibration
from ..io.atomic import save_figure
from ..physics import counts, spectra
from ..physics.detector import Detector
from ..physics.geometry import Floats
from ..physics.series import TiltSeries
from ..pipeline.calibration import find_calibration
from . import _options
from ._outputs import beside, claim

_UNKNOWN = "kept: the images do not tell"

#: A name, the stated value, the found one, and a remark.
Row = tuple[str, str, str, str]


def _span(defocus: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{end:.0f}" for end in (defocus.min(), defocus.max()))) + " Å"


def _defocus_rows(stated: TiltSeries, lens: LensCalibration) -> Iterator[Row]:
    """One for each image of a tilt, over all the tilts."""
    columns = zip(stated.defocus.T, lens.series.defocus.T, lens.determined.T, strict=True)
    for column, (old, new, known) in enumerate(columns):
        change = (new - old)[new != old]
        kept = {"confirmed": np.sum(known & (new == old)), _UNKNOWN: np.sum(~known)}
        notes = [f"{n} {word}" if len(old) > 1 else word for word, n in kept.items() if n]
        if change.size and len(old) > 1:
            moved = f"{change.size} tilts moved by {change.mean():+.0f} ± {change.std():.0f} Å"
            notes.insert(0, moved)
        yield f"defocus, image {column}", _span(old), _span(new), "; ".join(notes)


def _astigmatism(series: TiltSeries) -> str:
    value = thon.astigmatism(series.microscope)
    return f"{abs(value):.0f} Å at {np.angle(value) / 2 % math.pi:.2f} rad" if value else "none"


def _lens_rows(stated: TiltSeries, lens: LensCalibration) -> Iterator[Row]:
    yield from _defocus_rows(stated, lens)
    if lens.mistake:
        yield "sign and order", "", "", f"corrected: the rings fit with {lens.mistake}"
    if lens.determined.any() and not lens.signed:
        verdict = "probably wrong, by the atoms' contrast" if lens.inverted else "kept"
        yield "sign of the defoci", "", "", f"{verdict}: the rings are the same for either"
    before, after = _astigmatism(stated), _astigmatism(lens.series)
    verdict = "confirmed" if lens.determined.mean() >= 0.5 else _UNKNOWN
    yield "astigmatism (C12)", before, after, verdict if before == after else ""


def _spectrum(series: TiltSeries) -> str:
    if (table := series.microscope.noise_spectrum) is None:
        return "white"
    return ", ".join(f"{value:.2f}" for value in spectra.lookup(table, [0.5, 1]))


def _given(value: float | None, form: str) -> str:
    return "not given" if value is None else form.format(value)


def _camera_rows(stated: TiltSeries, found: TiltSeries, seen: Detector | None) -> Iterator[Row]:
    before = _given(stated.microscope.gain, "{:.3g}")
    if seen is None:
        yield "gain and noise", before, before, _UNKNOWN
        return
    gain = found.microscope.gain or seen.gain
    kind = ": a counting camera" if seen.counted else ", a guess" if seen.guessed else ""
    yield "gain", before, f"{gain:.3g}", f"counts for each electron{kind}"
    yield "noise spectrum", _spectrum(stated), _spectrum(found), "at half Nyquist and at Nyquist"
    dose = found.dose_per_image or counts.vacuum_level(found) / gain / found.pixel_size**2
    yield "dose of an image", _given(stated.dose_per_image, "{:.4g} e/Å²"), f"{dose:.4g} e/Å²", ""


@click.command()
@click.argument("series", type=_options.PATH)
@_options.output("The series. Its Thon rings go beside it, as NAME_rings.png.", "calibrated.h5")
@_options.quiet
def calibrate(series: Path, output: Path, quiet: bool) -> None:
    """Take the defoci, the astigmatism, the gain and the noise from a series' images."""
    picture = beside(output, "_rings.png")
    writing = claim([output, picture], [series])
    stated = io.load_series(series, lazy=True)
    lens, seen = find_calibration(stated)

    from ..report.pictures import plot_thon_rings

    with writing:
        io.save_series(output, lens.series)
        save_figure(picture, plot_thon_rings(lens.series))
    rows = [("", "stated", "found", ""), *_lens_rows(stated, lens)]
    rows += _camera_rows(stated, lens.series, seen)
    _options.say(_options.table(rows), quiet)
    _options.say(f"{output}: the series with these values", quiet)
    _options.say(f"{picture}: its Thon rings beside the fit", quiet)
