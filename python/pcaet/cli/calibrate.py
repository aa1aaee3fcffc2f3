"""``pcaet calibrate``."""

from dataclasses import replace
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
from ..pipeline.files import held_if_small
from ..report.pictures import plot_thon_rings
from ..runtime.arrays import Floats
from ..runtime.checks import FitError
from . import _options
from ._options import command, say
from ._outputs import beside, claim


def _span(defocus: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{end:.0f}" for end in (defocus.min(), defocus.max()))) + " Å"


def _values(series: TiltSeries) -> dict[str, str]:
    """What a series says of its lens and its camera."""
    astigmatism = thon.astigmatism(series.microscope)
    azimuth = np.angle(astigmatism) / 2 % np.pi
    half, whole = spectra.lookup(series.microscope.noise_spectrum, [0.5, 1])
    exposure = {
        "gain, counts for each electron": series.microscope.gain,
        "dose of an image, e/Å²": series.dose_per_image,
    }
    return {
        **{f"defocus, image {n}": _span(column) for n, column in enumerate(series.defocus.T)},
        "astigmatism (C12)": f"{abs(astigmatism):.0f} Å at {azimuth:.2f} rad",
        "noise at half Nyquist, at Nyquist": f"{half:.2f}, {whole:.2f}",
        **{name: f"{value:.4g}" if value else "not given" for name, value in exposure.items()},
    }


def _summary(stated: TiltSeries, lens: LensCalibration, seen: Detector | None) -> str:
    """The stated values beside those found. `find_calibration` has warned of any trouble."""
    found = lens.series
    if seen:  # The series states neither of these if they follow from its counts.
        gain = found.microscope.gain or seen.gain
        dose = found.dose_per_image or counts.vacuum_level(found) / gain / found.pixel_size**2
        found = replace(found, microscope=replace(found.microscope, gain=gain), dose_per_image=dose)
    old, new = _values(stated), _values(found)
    table = _options.table(
        [("", "stated", "found"), *((name, old[name], new[name]) for name in old)]
    )
    moved = np.count_nonzero(changes := found.defocus - stated.defocus)
    sign = "" if lens.signed else "; the rings are the same for either sign"
    return (
        f"{table}\n{moved} of {changes.size} defoci moved, by up to {abs(changes).max():.0f} Å, "
        f"and {np.sum(lens.determined & (changes == 0))} were confirmed{sign}"
    )


@command("series")
@_options.output("The series. Its Thon rings go beside it, as NAME_rings.png.", "calibrated.h5")
def calibrate(series: Path, output: Path, quiet: bool) -> None:
    """Take the defoci, the astigmatism, the gain and the noise from a series' images."""
    picture = beside(output, "_rings.png")
    writing = claim([output, picture], [series])
    stated = held_if_small(io.load_series(series, lazy=True))
    lens, seen = find_calibration(stated)
    with writing:
        io.save_series(output, lens.series)
        save_figure(picture, plot_thon_rings(lens.series))
    say(_summary(stated, lens, seen), quiet)
    say(f"{output}: the series with these values\n{picture}: its Thon rings beside the fit", quiet)
    if lens.fault:
        raise FitError(lens.fault)
