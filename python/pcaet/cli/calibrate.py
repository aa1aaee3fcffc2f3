"""``pcaet calibrate``."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .. import io
from ..calibration import thon
from ..calibration.lens import LensCalibration
from ..io.atomic import save_figure
from ..physics import counts, spectra
from ..physics.detector import Detector
from ..physics.series import TiltSeries
from ..pipeline.calibration import find_calibration
from ..report.pictures import plot_thon_rings
from ..runtime.arrays import Floats
from ..runtime.checks import FitError
from . import _options
from ._options import command, say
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


def _spectrum(series: TiltSeries) -> str:
    table = series.microscope.noise_spectrum
    return ", ".join(f"{value:.2f}" for value in spectra.lookup(table, [0.5, 1]))


def _rows(stated: TiltSeries, lens: LensCalibration, seen: Detector | None) -> Iterator[Row]:
    """What was wrong, or could not be told, has had its warning."""
    found = lens.series
    yield "", "stated", "found", ""
    yield from _defocus_rows(stated, lens)
    if lens.determined.any() and not lens.signed:
        yield "sign of the defoci", "", "", "kept: the rings are the same for either"
    yield "astigmatism (C12)", _astigmatism(stated), _astigmatism(found), ""
    if seen is None:
        return
    gain = found.microscope.gain or seen.gain
    kind = ": a counting camera" if seen.counted else ", a guess" if seen.guessed else ""
    yield "gain", _given(stated.microscope.gain), f"{gain:.3g}", f"counts for each electron{kind}"
    yield "noise spectrum", _spectrum(stated), _spectrum(found), "at half Nyquist and at Nyquist"
    dose = found.dose_per_image or counts.vacuum_level(found) / gain / found.pixel_size**2
    yield "dose of an image", _given(stated.dose_per_image), _given(dose), "e/Å²"


def _given(value: float | None) -> str:
    return "not given" if value is None else f"{value:.4g}"


@command("series")
@_options.output("The series. Its Thon rings go beside it, as NAME_rings.png.", "calibrated.h5")
def calibrate(series: Path, output: Path, quiet: bool) -> None:
    """Take the defoci, the astigmatism, the gain and the noise from a series' images."""
    picture = beside(output, "_rings.png")
    writing = claim([output, picture], [series])
    stated = io.load_series(series, lazy=True)
    lens, seen = find_calibration(stated)
    with writing:
        io.save_series(output, lens.series)
        save_figure(picture, plot_thon_rings(lens.series))
    say(_options.table(list(_rows(stated, lens, seen))), quiet)
    say(f"{output}: the series with these values\n{picture}: its Thon rings beside the fit", quiet)
    if lens.fault:
        raise FitError(lens.fault)
