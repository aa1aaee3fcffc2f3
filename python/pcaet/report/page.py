"""Putting the page together, and writing it."""

from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from ase import Atoms
from matplotlib.backends.backend_agg import FigureCanvasAgg

from .._version import __version__
from ..io.atomic import atomic_path, check_output, writing_to
from ..io.paths import StrPath, as_path
from ..models.modes import mode_of
from ..physics.alignment import Alignment
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime import checks
from ..scoring.registration import rigid_motion
from . import _summary, charts, pictures
from ._structure import Agreement
from ._viewer import base64, encoded, viewer_data
from .alignment import plot_alignment, tables

_SCRIPTS = ("common.js", "slices.js", "atoms.js")
_CAPTIONS = {
    "slices": "The slices with the most contrast, with the atoms within 0.6 Å of them.",
    "images": "The prediction comes from the volume. Where it explains the measurement, the "
    "residual is featureless noise. Masked pixels are yellow.",
    "rings": "Each image's power spectrum, and the Thon rings that its defocus and aberrations "
    "would give (blue). Where they are right, the dark rings meet. The rings come from amorphous "
    "matter, such as a support film, whose depth is fitted here.",
    "alignment": "The specimen turns by the tilt about y, the pitch about x and the roll about the "
    "beam. An image that the model explains has a misfit near 1. Flagged images are ringed.",
    "cost": "The cost should level off; in phase contrast, near the level of noise. A support film "
    "keeps it higher. It may fall again at the end, where the step is shortened.",
    "intensities": "Tracing tells species apart by intensity, so each should have its own peak.",
    "uncertainty": "Error bars are the standard errors that the noise allows, widened by those of "
    "the neighbours and by the misfit near each atom.",
    "fsc": "Alternate tilts were reconstructed apart. The halves cannot show an error that both "
    "share, such as a wrong pixel size or hand.",
    "bonds": "g(r) is corrected for the particle's shape, so that an ideal gas would give 1. "
    "Species that keep apart, as in a core and a shell, stay above or below it. Two atoms are "
    "bonded within 1.2 times the sum of their covalent radii.",
    "errors": "Found and true atoms are matched one to one, closest pairs first, within 1 Å.",
}


def _asset(name: str) -> str:
    return (Path(__file__).parent / "assets" / name).read_text("utf-8")


def _drawn(figure: Any) -> Any:
    """``[y, x, (r, g, b)]``. One drawing where `savefig` takes two, and none of its settings."""
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _files(pixels: Any) -> tuple[bytes, bytes]:
    """A figure as a PNG for the folder, and as a smaller JPEG for the page."""
    return encoded(pixels, "png", compress_level=2), encoded(pixels, "jpeg", subsampling=0)


@checks.public
def write_report(
    path: StrPath,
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
    checks.instance("result", result, Reconstruction)
    checks.atoms("atoms", atoms)
    traced = atoms if traced is None else traced
    checks.atoms("traced", traced)
    alignment = result.alignment if alignment is None else alignment
    result = replace(result, alignment=alignment)
    seconds = seconds or {}
    checks.instance("seconds", seconds, Mapping, "give one such as {'trace': 1.5}")
    times = {stage: checks.number(f"the time of {stage}", seconds[stage]) for stage in seconds}
    check_output(page)

    # The pieces of text for each placeholder of the page. Its optional sections start hidden.
    parts: dict[str, Any] = dict.fromkeys(("unscored", "unaligned", "unvalidated"), "hidden")
    figures = {}
    found = None
    if validation is not None:
        figures["fsc"] = charts.plot_shell_correlation(validation)
        parts.update(unvalidated="", halves=_summary.halves(validation))
    if alignment is not None:
        figures["alignment"] = plot_alignment(alignment, series)
        parts.update(unaligned="", aligned=tables(alignment, series))
    if truth is not None:
        checks.atoms("truth", truth)
        if alignment:  # the inverse of the motion that registers the atoms
            motion = rigid_motion(atoms.positions, truth.positions)
            truth = Atoms(truth.numbers, (truth.positions - motion.translation) @ motion.rotation)
        found = Agreement(atoms, truth)
        figures["errors"] = charts.plot_errors(atoms, truth)
        parts.update(unscored="", score=_summary.score(atoms, truth, found))
    if series is not None:
        figures["images"] = pictures.plot_images(series, result)
        if mode_of(series).has_lens:
            aligned = alignment.apply(series) if alignment else series
            figures["rings"] = pictures.plot_thon_rings(aligned)
    else:
        parts["images"] = _summary.notice(
            "The images are left out, because the series was not at hand. "
            "Add them with pcaet report --series FILE."
        )
    figures.update(
        slices=pictures.plot_slices(result, atoms, truth=truth),
        cost=charts.plot_cost(result),
        intensities=charts.plot_intensities(traced),
        uncertainty=charts.plot_uncertainty(atoms),
        bonds=charts.plot_bonds(atoms),
    )
    with ThreadPoolExecutor(1) as pool:  # which compresses while this thread draws
        data = pool.submit(viewer_data, result, atoms, found)
        files = dict(zip(figures, pool.map(_files, map(_drawn, figures.values())), strict=True))
    for name, (_, jpeg) in files.items():
        parts[name] = [
            f'<figure><div><img alt="Figure: {name}" src="data:image/jpeg;base64,{base64(jpeg)}">'
            f"</div><figcaption>{_CAPTIONS[name]}</figcaption></figure>"
        ]
    parts.update(
        name=escape(page.parent.resolve().name or "Reconstruction"),
        extent=" × ".join(f"{size * result.voxel_size:.4g}" for size in result.potential.T.shape),
        version=__version__,
        alerts=_summary.alerts(result, atoms),
        headline=_summary.headline(result, atoms),
        settings=_summary.settings(result, atoms, series, times),
        data=[data.result()],
        style=_asset("page.css"),
        script=map(_asset, _SCRIPTS),
    )
    texts = defaultdict(str, {name: "".join(pieces) for name, pieces in parts.items()})

    folder = page.parent / "figures"
    with writing_to(folder):
        folder.mkdir(exist_ok=True)
    for name, (png, _) in files.items():
        with atomic_path(folder / f"{name}.png") as temporary:
            temporary.write_bytes(png)
    with atomic_path(page) as temporary:
        text = Template(_asset("page.html")).substitute(texts)
        temporary.write_text(text, "utf-8", errors="replace")
