"""The report's numbers as HTML. Every text is escaped here, as it goes in."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
from ase import Atoms

from ..physics import geometry
from ..physics.optics import UNITS
from ..physics.reconstruction import Reconstruction
from ..physics.series import PROJECTION, TiltSeries
from ..scoring.score import compare
from . import _inputs, _structure, _style


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray):
        return _text(value.tolist())
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return "none" if value is None else str(value)


def table(title: str, rows: Mapping[str, Any]) -> str:
    """Names and their values, or nothing if there are none."""
    cells = "".join(
        f"<tr><th>{escape(str(name))}</th><td>{escape(_text(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table><caption>{escape(title)}</caption>{cells}</table>" if rows else ""


def cards(entries: Iterable[tuple[str, str, str]]) -> str:
    """Each card is a name, a value and a remark."""
    return "".join(
        f"<div><dt>{escape(name)}</dt><dd><b>{escape(value)}</b>{escape(remark)}</dd></div>"
        for name, value, remark in entries
    )


def _axes(values: Iterable[float]) -> str:
    return " · ".join(f"{axis} {value:.1f}" for axis, value in zip("xyz", values, strict=True))


def notice(message: str, kind: str = "note") -> str:
    """A remark that stands out: a ``note`` or a ``warning``."""
    return f'<p class="{kind}">{escape(message)}</p>'


def alerts(result: Reconstruction, atoms: Atoms) -> str:
    """What the reader must know before trusting the rest."""
    messages = []
    if not len(atoms):
        checked = (
            "the volume, the alignment"
            if _inputs.projected(result)
            else "the potential, the defocus"
        )
        messages.append(f"No atoms were found. Check {checked} and the threshold.")
    if _text(atoms.info.get("explained")) == "no":
        chi_squared = _inputs.number(atoms.info, "chi_squared")
        level = "too high" if chi_squared is None else f"{chi_squared:.3f}"
        messages.append(
            f"The atoms do not explain the images: χ² per pixel is {level}, and noise alone "
            "gives 1. Check the species, the optics and the alignment before trusting any "
            "position."
        )
    notices = [notice(message, "warning") for message in messages]
    if _inputs.projected(result):
        notices.append(
            notice(
                "The images are projections, so the volume is in their unit per Å. Its atoms are "
                "traced but not refined, and have no error bars."
            )
        )
    if _text(result.settings.get("explained")) == "no" and "substrate_sites" in atoms.info:
        notices.append(
            notice(
                "The volume's cost is far above the noise's, as it holds only part of the film. "
                "Judge the fit by the atoms."
            )
        )
    elif _text(result.settings.get("explained")) == "no":
        message = "The volume does not explain the images: its cost is far above the noise's."
        notices.insert(0, notice(f"{message} Check the optics and the alignment.", "warning"))
    elif _text(result.settings.get("converged")) == "no":
        notices.append(notice("The reconstruction stopped before its cost had levelled off."))
    if result.alignment is not None and (flagged := result.alignment.flagged).any():
        notices.append(
            notice(
                f"The fit is far worse than usual in {flagged.sum()} of the {flagged.size} images; "
                "see Alignment."
            )
        )
    return "".join(notices)


def headline(result: Reconstruction, atoms: Atoms) -> str:
    """The cards for what was found."""
    census = " · ".join(f"{s.members.sum():,} {s.symbol}" for s in _style.species_of(atoms))
    entries = [("Atoms", f"{len(atoms):,}", census)]
    if (sigmas := _inputs.error_bars(atoms)) is not None:
        rms = 100 * np.sqrt(np.mean(sigmas**2, axis=0))
        entries.append(("Error bar on each axis", f"{np.sqrt(np.mean(rms**2)):.1f} pm", _axes(rms)))
    probability = _inputs.column(atoms, "species_probability")
    if probability is not None and atoms.numbers.any():
        unsure = f"on average; {np.sum(probability < 0.9):,} below 90%"
        entries.append(("Species probability", f"{probability.mean():.2%}", unsure))
    noise = _inputs.number(result.settings, "noise_cost")
    if (chi_squared := _inputs.number(atoms.info, "chi_squared")) is not None:
        remark = "a film adds to it" if "substrate_sites" in atoms.info else "noise alone gives 1"
        entries.append(("χ² per pixel", f"{chi_squared:.3f}", remark))
    elif noise and len(result.cost) and noise > 1e-3 * result.cost[-1]:
        entries.append(("Cost over noise", f"{result.cost[-1] / noise:.3f}", "noise alone gives 1"))
    elif (residual := _inputs.number(result.settings, "residual")) is not None:
        entries.append(("Residual", f"{residual:.3g}", "RMS, in the images' unit"))
    if (units := _structure.tetrahedra(atoms)) is not None:
        share = f"{len(units) / atoms.symbols.count('Si'):.0%} of the Si atoms"
        entries.append(("SiO₄ tetrahedra", f"{len(units):,}", share))
    return cards(entries)


def score(atoms: Atoms, truth: Atoms) -> str:
    """The cards for the agreement with the truth."""

    def shown(value: float, unit: str) -> str:
        return "undefined" if math.isnan(value) else f"{value:.2f}{unit}"

    s = compare(atoms, truth)
    rms = f"RMS {_axes(s.axis_rms)}" if s.matched else "no atoms match"
    entries = [
        ("Position error", shown(s.position_error, " pm"), rms),
        ("Found", shown(s.found, "%"), f"{s.true_atoms - s.matched:,} of {s.true_atoms:,} missing"),
        ("False", shown(s.false, "%"), f"{s.atoms - s.matched:,} with no true atom"),
        ("Right species", shown(s.species, "%"), f"of {s.matched:,} matched atoms"),
    ]
    if (sigmas := _inputs.error_bars(atoms)) is not None and s.matched:
        found = _structure.agreement(atoms, truth)
        ratio = np.sqrt(np.mean((found.offsets / sigmas[found.matched]) ** 2))
        entries.append(("Error over error bar", f"{ratio:.2f}", "RMS; honest bars give 1"))
    return cards(entries)


def _acquisition(series: TiltSeries) -> dict[str, Any]:
    tilts, defoci, ny, nx = series.images.shape
    lens = series.microscope
    dose = series.dose_per_image
    angles = geometry.stage_angles(series.tilt_angles).T
    tilt, nod, roll = (f"from {a.min():.4g}° to {a.max():.4g}°" for a in angles + 0.0)
    rows = {
        "contrast": series.contrast,
        "tilts": f"{tilts}, {tilt}",
        **({"nod": nod, "roll": roll} if angles[geometry.NOD :].any() else {}),
        "image (y × x)": f"{ny} × {nx}",
        "pixel size (Å)": series.pixel_size,
        "total dose (e/Å²)": "not given" if dose is None else f"{dose * tilts * defoci:,.0f}",
    }
    if series.contrast == PROJECTION:
        return rows
    return rows | {
        "mean defocus (Å)": series.defocus.mean(axis=0).round(1),
        **{
            f"{name.replace('_', ' ')} ({unit})": getattr(lens, name)
            for name, unit in UNITS.items()
        },
        **lens.aberrations,
        **({"absorption": series.absorption} if series.absorption else {}),
        **({} if lens.mtf is None else {"MTF at Nyquist": lens.mtf[-1]}),
    }


def settings(
    result: Reconstruction, atoms: Atoms, series: TiltSeries | None, seconds: Mapping[str, float]
) -> str:
    """The tables of how the result was made."""
    fitted = dict(atoms.info)
    if (thermal := _inputs.column(atoms, "thermal_sigma")) is not None:
        for s in _style.species_of(atoms):
            fitted[f"thermal σ of {s.symbol} (Å)"] = f"{thermal[s.members].mean():.3f}"
    times = {stage: f"{time:.1f} s" for stage, time in seconds.items()}
    if len(times) > 1:
        times["all stages"] = f"{sum(seconds.values()):.1f} s"
    chosen = {"voxel size (Å)": result.voxel_size, **result.settings}
    if mtf := chosen.pop("mtf", None):
        chosen["MTF at Nyquist"] = np.ravel(mtf)[-1]
    if (levels := _inputs.backgrounds(result)) is not None:
        chosen["background"] = f"from {levels.min():.4g} to {levels.max():.4g}"
    columns = (
        table("Series", {} if series is None else _acquisition(series)),
        table("Reconstruction", chosen),
        table("Time", times) + table("Atoms", fitted),
    )
    return "".join(f"<div>{column}</div>" for column in columns if column)
