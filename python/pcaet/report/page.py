"""Putting the page together, and writing it."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from dataclasses import replace
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

from ase import Atoms
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .._version import __version__
from ..io import atomic_path, check_output
from ..io.paths import as_path
from ..physics.alignment import Alignment
from ..physics.reconstruction import Reconstruction
from ..physics.series import PHASE, TiltSeries, check_series
from ..runtime import checks
from ..runtime.checks import InputError
from . import _inputs, _structure, _summary, charts, pictures
from . import validation as halves
from ._viewer import encoded, viewer_data
from .alignment import plot_alignment, tables
from .calibration import plot_thon_rings

_SCRIPTS = ("common.js", "slices.js", "atoms.js")
_LARGEST_PNG = 1_000_000  # bytes; a noisier figure goes into the page as JPEG
_CAPTIONS = {
    "slices": "The slices with the most contrast, with the atoms within 0.6 Å of them.",
    "images": "The prediction comes from the volume. Where it explains the measurement, the "
    "residual is featureless noise. Masked pixels, if any, are yellow.",
    "rings": "Each image's power spectrum, and the Thon rings that its defocus and aberrations "
    "would give (blue). Where they are right, the dark rings meet.",
    "alignment": "The specimen turns by the tilt about y, the nod about x and the roll about the "
    "beam. An image that the model explains has a χ² per pixel near 1. On a support film each "
    "is given over that of the neighbouring tilts, where that is above 1.",
    "cost": "The cost should end near the level of noise, or a little below it. A support film "
    "keeps it above; otherwise check the optics and the alignment. It may fall again at the end, "
    "where the step is shortened.",
    "intensities": "Tracing tells species apart by intensity, so each should have its own peak.",
    "uncertainty": "Error bars are the standard errors that the counted electrons allow, widened "
    "by those of the neighbours and by the misfit near each atom.",
    "fsc": "Alternate tilts were reconstructed apart. The halves cannot show an error that both "
    "share, such as a wrong pixel size or hand.",
    "bonds": "Two atoms are bonded within 1.2 times the sum of their covalent radii.",
    "errors": "Found and true atoms are matched one to one, closest pairs first, within 1 Å.",
}
_PROJECTION_CAPTIONS = {
    "alignment": "The specimen turns by the tilt about y, the nod about x and the roll about the "
    "beam. Each image's mean squared residual is given over the median image's.",
    "cost": "The cost should level off. What is left is noise, and what the images disagree in.",
    "uncertainty": "Atoms from projections have no error bars.",
}


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text("utf-8")


def _drawn(figure: Figure) -> Image.Image:
    """One drawing where `savefig` takes two, and none of the user's settings for it."""
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()  # type: ignore[no-untyped-call]
    return Image.frombytes("RGBA", size, pixels).convert("RGB")


def _png(image: Image.Image) -> bytes:
    stream = io.BytesIO()
    image.save(stream, "PNG", compress_level=3)
    return stream.getvalue()


def _embedded(name: str, caption: str, image: Image.Image, png: bytes) -> str:
    kind = "png"
    data = png
    if len(png) > _LARGEST_PNG:
        stream = io.BytesIO()
        image.save(stream, "JPEG", quality=88, subsampling=0)
        kind = "jpeg"
        data = stream.getvalue()
    return (
        f'<figure><div><img alt="Figure: {name}" src="data:image/{kind};base64,{encoded(data)}">'
        f"</div><figcaption>{escape(caption)}</figcaption></figure>"
    )


def _figure_folder(page: Path) -> Path:
    folder = page.parent / "figures"
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder} ({error.strerror}); write the report somewhere else"
        ) from None
    return folder


@checks.public
def write_report(
    path: str | os.PathLike[str],
    *,
    result: Reconstruction,
    atoms: Atoms,
    series: TiltSeries | None = None,
    traced: Atoms | None = None,
    truth: Atoms | None = None,
    seconds: Mapping[str, float] | None = None,
    alignment: Alignment | None = None,
    validation: Mapping[str, Any] | None = None,
) -> None:
    """Write a page that needs no other file and no network, and its figures as PNG.

    Parameters
    ----------
    path
        The HTML file to create or replace. The figures go into the folder ``figures`` beside it.
    result
        The potential, its cost and its settings.
    atoms
        The final atoms.
    series
        The images as declared, before any alignment, to show beside the predicted ones.
    traced
        The atoms before refinement, for the histogram of intensities. By default `atoms`.
    truth
        The true atoms, for the score.
    seconds
        The time that each stage took, by name.
    alignment
        What aligning the series found. By default the result's. An alignment leaves the
        specimen's place open, so with one the truth is first registered to the atoms.
    validation
        What ``run(validate=True)`` found.
    """
    page = as_path(path)
    _inputs.check_result(result)
    _inputs.check_atoms("atoms", atoms)
    for name, given in (("traced", traced), ("truth", truth)):
        if given is not None:
            _inputs.check_atoms(name, given)
    if series is not None:
        check_series(series)
    alignment = result.alignment if alignment is None else alignment
    if alignment is not None:
        _inputs.check_alignment(alignment, series)
        result = replace(result, alignment=alignment)
    if not isinstance(seconds, Mapping | None):
        raise InputError("seconds must be a mapping such as {'trace': 1.5}")
    times = {
        stage: checks.number(f"the time of {stage}", time)
        for stage, time in (seconds or {}).items()
    }
    shells = None if validation is None else halves.curve(validation)
    check_output(page)

    if alignment is not None and truth is not None:
        truth = _structure.registered(truth, atoms)
    drawn = {} if series is None else {"images": _drawn(pictures.plot_images(series, result))}
    if series is not None and series.contrast == PHASE:
        aligned = series if alignment is None else alignment.apply(series)
        drawn["rings"] = _drawn(plot_thon_rings(aligned))
    drawn["slices"] = _drawn(pictures.plot_slices(result, atoms, truth=truth))
    drawn["cost"] = _drawn(charts.plot_cost(result))
    drawn["intensities"] = _drawn(charts.plot_intensities(atoms if traced is None else traced))
    drawn["uncertainty"] = _drawn(charts.plot_uncertainty(atoms))
    drawn["bonds"] = _drawn(charts.plot_bonds(atoms))
    if truth is not None:
        drawn["errors"] = _drawn(charts.plot_errors(atoms, truth))
    if alignment is not None:
        drawn["alignment"] = _drawn(plot_alignment(alignment, series))
    if shells is not None:
        drawn["fsc"] = _drawn(halves.plot_shell_correlation(*shells))
    pngs = {name: _png(image) for name, image in drawn.items()}

    captions = _CAPTIONS | (_PROJECTION_CAPTIONS if _inputs.projected(result) else {})
    absent = {
        "images": _summary.notice(
            "The images are left out, because the series was not at hand. "
            "Add them with pcaet report --series FILE."
        ),
        "rings": "",
        "errors": "",
        "fsc": "",
        "alignment": "",
    }
    nz, ny, nx = (f"{size * result.voxel_size:.4g}" for size in result.potential.shape)
    text = Template(_asset("page.html")).substitute(
        absent
        | {name: _embedded(name, captions[name], drawn[name], png) for name, png in pngs.items()},
        name=escape(Path(os.path.abspath(page)).parent.name or "Reconstruction"),
        extent=f"{nx} × {ny} × {nz} Å",
        version=__version__,
        alerts=_summary.alerts(result, atoms),
        headline=_summary.headline(result, atoms),
        score="" if truth is None else _summary.score(atoms, truth),
        unscored="hidden" if truth is None else "",
        unaligned="hidden" if alignment is None else "",
        aligned="" if alignment is None else tables(alignment, series),
        unvalidated="hidden" if validation is None else "",
        halves="" if validation is None else halves.cards(validation),
        settings=_summary.settings(result, atoms, series, times),
        data=viewer_data(result, atoms, truth),
        style=_asset("page.css"),
        script="\n".join(map(_asset, _SCRIPTS)),
    )
    folder = _figure_folder(page)
    for name, png in pngs.items():
        with atomic_path(folder / f"{name}.png") as temporary:
            temporary.write_bytes(png)
    with atomic_path(page) as temporary:
        temporary.write_text(text, "utf-8", errors="replace")
