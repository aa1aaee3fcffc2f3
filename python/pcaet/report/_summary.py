"""The report's numbers as HTML. Only the tables hold text of the user's, which they escape."""

import numbers
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np
from ase import Atoms

from ..models.modes import mode_of, mode_of_result
from ..physics import geometry
from ..physics.optics import UNITS
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..scoring.score import compare
from ._structure import (
    Agreement,
    column,
    error_bars,
    explained,
    probabilities,
    rms,
    species,
    tetrahedra,
)

_Entries = Mapping[str, Any]


def number(entries: _Entries, name: str) -> Any:
    """An entry of the settings or of the atoms' info, if it is a finite number."""
    value = entries.get(name)
    return value if isinstance(value, numbers.Real) and np.isfinite(float(value)) else None


def noise_cost(result: Reconstruction) -> Any:
    """The cost that noise alone gives, unless that is negligible."""
    noise = number(result.settings, "noise_cost")
    return noise if noise and noise > 1e-3 * min(result.cost, default=np.inf) else None


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        value = [f"{name} {_text(each)}" for name, each in value.items()]
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value if len(value) <= 6 else (value[0], "…", value[-1])))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def table(title: str, rows: _Entries) -> str:
    """Of the values that are not None, by their names. Without any, there is no table."""
    cells = "".join(
        f"<tr><th>{escape(str(name).replace('_', ' '))}</th><td>{escape(_text(value))}</td></tr>"
        for name, value in rows.items()
        if value is not None
    )
    return cells and f"<table><caption>{title}</caption>{cells}</table>"


def _card(name: str, value: Any, form: str, remark: str) -> str:
    """A number in the format `form`, unless it is None or NaN."""
    shown = "undefined" if value is None or np.isnan(value) else form.format(value)
    return f"<div><dt>{name}</dt><dd><b>{shown}</b>{remark}</dd></div>"


def notice(message: str, kind: str = "note") -> str:
    """A remark that stands out: a ``note`` or a ``warning``."""
    return f'<p class="{kind}">{message}</p>'


def alerts(result: Reconstruction, atoms: Atoms) -> Iterator[str]:
    """What the reader must know before trusting the rest."""
    if not explained(atoms):
        plain = "the atoms do not explain the images" if atoms else "no atoms were found"
        yield notice(
            f"The fit has failed: {escape(str(atoms.info.get('cause', plain)))}.", "warning"
        )
    if result.settings.get("explained", True):
        if not result.settings.get("converged", True):
            yield notice("The reconstruction stopped before its cost had levelled off.")
    elif atoms.info.get("explained"):
        yield notice(
            "The volume's cost is far above the noise's, as when it holds only part of a film or "
            "a sheet. The refined atoms do explain the images, so judge the fit by them."
        )
    else:
        yield notice(
            "The volume does not explain the images: its cost is far above the noise's. "
            "Check the optics and the alignment.",
            "warning",
        )
    if not mode_of_result(result).unit:
        yield notice("The images are projections, so the volume is in their unit per Å.")
    if result.alignment and (flagged := result.alignment.flagged).any():
        yield notice(
            f"The fit is far worse than usual in {flagged.sum()} of the {flagged.size} images; "
            "see Alignment."
        )


def headline(result: Reconstruction, atoms: Atoms) -> Iterator[str]:
    """The cards for what was found."""
    census = " · ".join(f"{len(each):,} {symbol}" for symbol, each in species(atoms).items())
    yield _card("Atoms", len(atoms), "{:,}", census)
    if (sigmas := error_bars(atoms)) is not None:
        along = "x {:.1f} · y {:.1f} · z {:.1f}".format(*rms(sigmas, 0))
        yield _card("Error bar on each axis", rms(sigmas), "{:.1f} pm", along)
    if (probability := probabilities(atoms)) is not None and explained(atoms):
        unsure = f"on average; {np.sum(probability < 0.9):,} below 90%"
        yield _card("Species probability", probability.mean(), "{:.2%}", unsure)
    if chi_squared := number(atoms.info, "chi_squared"):
        remark = "a film adds to it" if "substrate_sites" in atoms.info else "noise alone gives 1"
        yield _card("χ² per pixel", chi_squared, "{:.3f}", remark)
    elif r_factor := number(atoms.info, "r_factor"):
        yield _card("R factor", r_factor, "{:.3f}", "of the atoms' images, with their noise")
    elif noise := noise_cost(result):
        yield _card("Cost over noise", result.cost[-1] / noise, "{:.3f}", "noise alone gives 1")
    elif residual := number(result.settings, "residual"):
        yield _card("Residual", residual, "{:.3g}", "RMS, in the images' unit")
    if (units := tetrahedra(atoms)) is not None:
        share = f"{len(units) / atoms.symbols.count('Si'):.0%} of the Si atoms"
        yield _card("SiO₄ tetrahedra", len(units), "{:,}", share)


def score(atoms: Atoms, truth: Atoms, found: Agreement) -> Iterator[str]:
    """The cards for the agreement with the truth."""
    s = compare(atoms, truth)
    along = "RMS x {:.1f} · y {:.1f} · z {:.1f}".format(*s.axis_rms)
    yield _card("Position error", s.position_error, "{:.2f} pm", along if s.matched else "")
    yield _card(
        "Found", s.found, "{:.2f}%", f"{len(truth) - s.matched:,} of {len(truth):,} missing"
    )
    yield _card("False", s.false, "{:.2f}%", f"{len(found.false):,} with no true atom")
    yield _card("Right species", s.species, "{:.2f}%", f"of {s.matched:,} matched atoms")
    if (sigmas := error_bars(atoms)) is not None and s.matched:
        ratio = rms(found.offsets / sigmas[found.matched])
        yield _card("Error over error bar", ratio, "{:.2f}", "RMS; honest bars give 1")


def halves(validation: _Entries) -> Iterator[str]:
    """The cards for two halves of the series."""
    limit = "the voxels' limit" if validation.get("resolution_is_nyquist") else "by the FSC"
    for name, key, *rest in (
        ("Estimated position error", "position_error", "{:.1f} pm", "mean, of the whole result"),
        ("Resolution", "resolution", "{:.2f} Å", limit),
        ("Atoms agree", "atoms_agree", "{:.1f}%", "within 1 Å, at half the dose"),
        ("Species agree", "species_agree", "{:.1f}%", "of those atoms"),
    ):
        yield _card(name, number(validation, key), *rest)


def _acquisition(series: TiltSeries) -> _Entries:
    lens, dose = series.microscope, series.dose_per_image
    tilts = geometry.stage_angles(series.tilt_angles)[:, geometry.TILT]
    rows = {
        "contrast": series.contrast,
        "shape of the images": series.images.shape,
        "tilts": f"{tilts.min():.4g}° to {tilts.max():.4g}°",
        "pixel size (Å)": series.pixel_size,
        "total dose (e/Å²)": dose and dose * series.defocus.size,
    }
    optics = {
        "mean defocus (Å)": series.defocus.mean(axis=0).round(1),
        **{f"{name} ({unit})": getattr(lens, name) for name, unit in UNITS.items()},
        **lens.aberrations,
        "absorption": series.absorption,
        "MTF, from 0 to Nyquist": lens.mtf,
    }
    return rows | optics if mode_of(series).has_lens else rows


def settings(
    result: Reconstruction, atoms: Atoms, series: TiltSeries | None, seconds: _Entries
) -> Iterator[str]:
    """The tables of how the result was made."""
    fitted = dict(atoms.info)
    if (widths := column(atoms, "thermal_sigma")) is not None:
        fitted["thermal σ (Å)"] = {
            s: widths[each].mean().round(3) for s, each in species(atoms).items()
        }
    yield table("Series", _acquisition(series) if series else {})
    yield table("Reconstruction", {"voxel size (Å)": result.voxel_size, **result.settings})
    yield table("Atoms", fitted)
    yield table("Time", {stage: f"{time:.1f} s" for stage, time in seconds.items()})
