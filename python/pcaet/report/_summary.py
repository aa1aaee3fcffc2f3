"""The report's numbers as HTML. Only the tables hold text of the user's, which they escape."""

from collections.abc import Iterable, Mapping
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
from ._inputs import denied, noise_cost, number
from ._structure import Agreement, Structure, rms


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        ends = value if len(value) <= 6 else (value[0], "...", value[-1])
        return ", ".join(map(_text, ends))
    return "none" if value is None else str(value)


def tables(*columns: Mapping[str, Mapping[str, Any]]) -> str:
    """Columns of tables by their titles, each of values by their names. Empty ones are left out."""
    html = ("".join(map(_table, column, column.values())) for column in columns)
    return "".join(f"<div>{column}</div>" for column in html if column)


def _table(title: str, rows: Mapping[str, Any]) -> str:
    cells = "".join(
        f"<tr><th>{escape(str(name))}</th><td>{escape(_text(value))}</td></tr>"
        for name, value in rows.items()
    )
    return cells and f"<table><caption>{title}</caption>{cells}</table>"


def _card(name: str, value: float | None, form: str, remark: str) -> str:
    """A number, unless it is None or NaN, in the format `form`."""
    shown = "undefined" if value is None or np.isnan(value) else form.format(value)
    return f"<div><dt>{name}</dt><dd><b>{shown}</b>{remark}</dd></div>"


def _axes(values: Iterable[float]) -> str:
    return " · ".join(f"{axis} {value:.1f}" for axis, value in zip("xyz", values, strict=True))


def notice(message: str, kind: str = "note") -> str:
    """A remark that stands out: a ``note`` or a ``warning``."""
    return f'<p class="{kind}">{message}</p>'


def alerts(result: Reconstruction, atoms: Atoms) -> str:
    """What the reader must know before trusting the rest."""
    mode = mode_of_result(result)
    warnings, notes = [], []
    if not mode.unit:
        notes.append("The images are projections, so the volume is in their unit per Å.")
    if not denied(result.settings, "explained"):
        if denied(result.settings, "converged"):
            notes.append("The reconstruction stopped before its cost had levelled off.")
    elif "substrate_sites" in atoms.info:
        notes.append(
            "The volume's cost is far above the noise's, as it holds only part of the film. "
            "Judge the fit by the atoms."
        )
    else:
        warnings.append(
            "The volume does not explain the images: its cost is far above the noise's. "
            "Check the optics and the alignment."
        )
    if denied(atoms.info, "explained") or not len(atoms):
        plain = "the atoms do not explain the images" if len(atoms) else "no atoms were found"
        warnings.append(f"The fit has failed: {escape(str(atoms.info.get('cause', plain)))}.")
    if result.alignment and (flagged := result.alignment.flagged).any():
        notes.append(
            f"The fit is far worse than usual in {flagged.sum()} of the {flagged.size} images; "
            "see Alignment."
        )
    return "".join([*(notice(text, "warning") for text in warnings), *map(notice, notes)])


def headline(result: Reconstruction, structure: Structure) -> str:
    """The cards for what was found."""
    atoms = structure.atoms
    census = " · ".join(f"{s.members.sum():,} {s.symbol}" for s in structure.species)
    cards = _card("Atoms", len(atoms), "{:,}", census)
    if (sigmas := structure.error_bars) is not None:
        cards += _card("Error bar on each axis", rms(sigmas), "{:.1f} pm", _axes(rms(sigmas, 0)))
    if (probability := structure.probability) is not None:
        unsure = f"on average; {np.sum(probability < 0.9):,} below 90%"
        cards += _card("Species probability", probability.mean(), "{:.2%}", unsure)
    if (chi_squared := number(atoms.info, "chi_squared")) is not None:
        remark = "a film adds to it" if "substrate_sites" in atoms.info else "noise alone gives 1"
        cards += _card("χ² per pixel", chi_squared, "{:.3f}", remark)
    elif (r_factor := number(atoms.info, "r_factor")) is not None:
        cards += _card("R factor", r_factor, "{:.3f}", "of the atoms' images, with their noise")
    elif noise := noise_cost(result):
        cards += _card("Cost over noise", result.cost[-1] / noise, "{:.3f}", "noise alone gives 1")
    elif (residual := number(result.settings, "residual")) is not None:
        cards += _card("Residual", residual, "{:.3g}", "RMS, in the images' unit")
    if (units := structure.tetrahedra) is not None:
        share = f"{len(units) / atoms.symbols.count('Si'):.0%} of the Si atoms"
        cards += _card("SiO₄ tetrahedra", len(units), "{:,}", share)
    return cards


def score(structure: Structure, truth: Atoms, found: Agreement) -> str:
    """The cards for the agreement with the truth."""
    s = compare(structure.atoms, truth)
    along = f"RMS {_axes(s.axis_rms)}" if s.matched else "no atoms match"
    cards = (
        _card("Position error", s.position_error, "{:.2f} pm", along)
        + _card("Found", s.found, "{:.2f}%", f"{len(found.missing):,} of {len(truth):,} missing")
        + _card("False", s.false, "{:.2f}%", f"{len(found.false):,} with no true atom")
        + _card("Right species", s.species, "{:.2f}%", f"of {s.matched:,} matched atoms")
    )
    if (sigmas := structure.error_bars) is not None and s.matched:
        ratio = rms(found.offsets / sigmas[found.matched])
        cards += _card("Error over error bar", ratio, "{:.2f}", "RMS; honest bars give 1")
    return cards


def halves(validation: Mapping[str, Any]) -> str:
    """The cards for two halves of the series."""
    limit = "the voxels' limit" if validation.get("resolution_is_nyquist") else "by the FSC"
    shown = [
        ("Estimated position error", "position_error", "{:.1f} pm", "mean, of the whole result"),
        ("Resolution", "resolution", "{:.2f} Å", limit),
        ("Atoms agree", "atoms_agree", "{:.1f}%", "within 1 Å, at half the dose"),
        ("Species agree", "species_agree", "{:.1f}%", "of those atoms"),
    ]
    return "".join(_card(name, number(validation, key), *rest) for name, key, *rest in shown)


def _acquisition(series: TiltSeries) -> dict[str, Any]:
    tilts, defoci, ny, nx = series.images.shape
    lens = series.microscope
    dose = series.dose_per_image
    angles = geometry.stage_angles(series.tilt_angles).T
    tilt, pitch, roll = (f"from {a.min():.4g}° to {a.max():.4g}°" for a in angles + 0.0)
    rows = {
        "contrast": series.contrast,
        "tilts": f"{tilts}, {tilt}",
        **({"pitch": pitch, "roll": roll} if angles[geometry.PITCH :].any() else {}),
        "image (y × x)": f"{ny} × {nx}",
        "pixel size (Å)": series.pixel_size,
        "total dose (e/Å²)": "not given" if dose is None else f"{dose * tilts * defoci:,.0f}",
    }
    if not mode_of(series).has_lens:
        return rows
    return rows | {
        "mean defocus (Å)": series.defocus.mean(axis=0).round(1),
        **{
            f"{name.replace('_', ' ')} ({unit})": getattr(lens, name)
            for name, unit in UNITS.items()
        },
        **lens.aberrations,
        "absorption": series.absorption,
        "MTF, from 0 to Nyquist": lens.mtf,
    }


def settings(
    result: Reconstruction,
    structure: Structure,
    series: TiltSeries | None,
    seconds: Mapping[str, float],
) -> str:
    """The tables of how the result was made."""
    fitted = dict(structure.atoms.info)
    if (thermal := structure.column("thermal_sigma")) is not None:
        for s in structure.species:
            fitted[f"thermal σ of {s.symbol} (Å)"] = f"{thermal[s.members].mean():.3f}"
    times = {stage: f"{time:.1f} s" for stage, time in seconds.items()}
    if len(times) > 1:
        times["all stages"] = f"{sum(seconds.values()):.1f} s"
    return tables(
        {"Series": {} if series is None else _acquisition(series)},
        {"Reconstruction": {"voxel size (Å)": result.voxel_size, **result.settings}},
        {"Time": times, "Atoms": fitted},
    )
