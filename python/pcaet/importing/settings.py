"""Each setting of a series: from the option if it is given, and else from the files."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..io import mdoc
from ..io.metadata import Metadata, Setting, abridged, angstroms
from ..io.paths import as_path
from ..io.text import number
from ..physics import slips
from ..physics.optics import FIELDS, UNITS
from ..runtime import checks
from ..runtime.checks import InputError, option
from . import lists, naming, pairing
from .frames import Frames
from .messages import note

ANGLE_UNITS = ("degrees", "radians")
#: The keywords that mean nothing without a lens.
LENS_KEYWORDS = ("defocus", *FIELDS, "absorption")
_NEEDED = {
    "tilt_angles": "a file of degrees",
    "defocus": "in Å",
    "pixel_size": "in Å",
    "energy": "in eV",
}


def gather(frames: Frames, options: dict[str, Any], has_lens: bool, verbose: bool) -> Metadata:
    """The usable settings, with all that a series needs. `options` are the given keywords.

    The ``"dose"`` is that of one image, or a list of them.
    """
    unused = () if has_lens else LENS_KEYWORDS
    if ignored := [option(name) for name in unused if options.pop(name, None) is not None]:
        checks.warn(f"projections have no lens, so {', '.join(ignored)} had no effect")
    if (unit := options.pop("angle_unit", None)) is not None:
        checks.choice("angle_unit", unit, ANGLE_UNITS)
    given, named = _given(frames, options, unit)
    tlt, beside, rawtlt = (
        _sidecar(frames, end, None if "tilt_angles" in options else unit)
        for end in (".tlt", ".mdoc", ".rawtlt")
    )
    header = frames.joined([stack.metadata for stack in frames.stacks])
    # Files that all state the same stage angle have none.
    stage = header.get("tilt_angles")
    if stage and np.size(stage.value) > 1 and not np.ptp(stage.value):
        del header["tilt_angles"]
    # A .tlt holds refined angles. A header's pixel size has followed any binning.
    files = [named, tlt, beside, header, rawtlt]
    found = {
        name: [each[name] for each in files if name in each]
        for name in {name for each in (given, *files) for name in each}.difference(unused)
    }
    found.get("pixel_size", []).sort(key=lambda each: each is not header.get("pixel_size"))
    if "tilt_axis" not in given:
        _drop_straightened_axis(frames, found.get("tilt_axis", []))
    chosen = {
        name: best
        for name in sorted(found)
        if (best := _chosen(name, given.get(name), found[name]))
    }

    if "pixel_size" in chosen:
        chosen["pixel_size"] = _pixel_size(chosen["pixel_size"], typed="pixel_size" in given)
    if "defocus" in chosen:
        chosen["defocus"] = _defocus(frames, chosen["defocus"], unit)
    # Angles that are there but cannot be used show that the images are a tilt series.
    single = "tilt_angles" not in found and _is_single_view(frames, chosen.get("defocus"))
    if single:
        chosen["tilt_angles"] = Setting(np.zeros(1), "")
    _check_complete(frames, [name for name in _NEEDED if name not in {*chosen, *unused}], found)

    angles = chosen["tilt_angles"]
    stage = header.get("tilt_angles")
    if angles is stage:
        angles = lists.in_degrees(angles, unit)
    elif stage and stage.value is not None:  # An option overrides a header, but no other list does.
        angles = pairing.against(angles, stage, follow="tilt_angles" not in given)
    elif known := pairing.in_names(angles, frames.paths):
        angles = pairing.against(angles, known, follow=True)
    else:
        for other in found.get("tilt_angles", []):
            if other.value is not None:
                angles = pairing.against(angles, other, follow=False)
    chosen["tilt_angles"] = angles
    if has_lens:
        chosen["defocus"] = pairing.by_angle(chosen["defocus"], angles)
        _add_spherical_aberration(chosen)

    tilts = pairing.tilts(angles)
    if single:
        note("tilts", "one tilt at 0°, as no tilt angles are given")
        if not verbose:
            checks.warn("the series is taken as one tilt at 0°, as no tilt angles are given")
    else:
        note(
            "tilts",
            f"{len(tilts)} angles of {tilts.min():.4g} to {tilts.max():.4g}°",
            angles.source,
        )
    if len(tilts) > 1 and np.ptp(angles.value, axis=0).max() < pairing.SAME_TILT:
        checks.warn(f"all the angles of {angles.source} are the same")
    for name, symbol in ({"defocus": "Å", "pixel_size": "Å"} | UNITS).items():
        if setting := chosen.get(name):
            checks.real_array(option(name), setting.value)
            note(name.replace("_", " "), f"{abridged(setting.value)} {symbol}", setting.source)
    return chosen


def _path(value: object) -> Path | None:
    """The file that an option names, if it is not the values themselves."""
    return as_path(value) if isinstance(value, str | os.PathLike) else None


def _given(frames: Frames, options: dict[str, Any], unit: str | None) -> tuple[Metadata, Metadata]:
    """The options, and what else the files say that they name."""
    given = {name: Setting(value, option(name)) for name, value in options.items()}
    named: Metadata = {}
    if "mdoc" in given:
        named = mdoc.read(as_path(given.pop("mdoc").value), frames.shape)
        named = pairing.by_name(named, frames.paths)
    if (path := _path(options.get("tilt_angles"))) and mdoc.is_mdoc(path):
        named |= pairing.by_name(mdoc.read(path, frames.shape), frames.paths)
        del given["tilt_angles"]
    elif path:
        listed = pairing.by_name(lists.angles(path, unit), frames.paths)
        given["tilt_angles"] = listed.pop("tilt_angles")
        named |= listed
    elif "tilt_angles" in given:
        given["tilt_angles"] = lists.in_degrees(given["tilt_angles"], unit)
    for name in ("mtf", "noise_spectrum"):
        if path := _path(options.get(name)):
            given[name] = Setting(lists.curve(path, name), str(path))
    return given, named


def _sidecar(frames: Frames, end: str, unit: str | None) -> Metadata:
    """What the files with this suffix say, if one lies beside each stack."""
    paths = [path for stack in frames.paths if (path := naming.sidecars(stack).get(end))]
    if len(paths) < len(frames.paths):
        return {}
    try:
        each = [
            mdoc.read(p, frames.shape) if end == ".mdoc" else lists.angles(p, unit) for p in paths
        ]
    except InputError as error:
        unused = f"{error.cause}, so it was not used"
        return {"tilt_angles": Setting(None, str(error), warning=unused)}
    return frames.joined(each)


def _drop_straightened_axis(frames: Frames, axes: list[Setting]) -> None:
    """An aligned stack has its axis along y, and still carries the raw stack's direction."""
    states = {stack.processed for stack in frames.stacks}
    if states & {"aligned", "transformed"}:
        for axis in [axis for axis in axes if axis.value is not None][:1]:
            unused = f"the tilt axis of {axis.value:g}° in {axis.source} was not used"
            if "aligned" in states:
                note("aligned", f"by its name, so {unused}")
            else:
                checks.warn(
                    f"{frames.name} has been transformed, so {unused}; give {option('tilt_axis')} "
                    f"{axis.value:g} if it was only shifted, or y if it is aligned"
                )
        axes.clear()


def _chosen(name: str, given: Setting | None, found: list[Setting]) -> Setting | None:
    """The option, or else the first usable setting of the files."""
    for setting in found:
        if setting.warning:
            checks.warn(setting.warning)
    if given:
        return given
    usable = [setting for setting in found if setting.value is not None]
    if not usable:
        if found and name in ("tilt_axis", "dose"):
            checks.warn(f"{found[0].source}, so that was not used; give {option(name)}")
        return None
    best = usable[0]
    for other in usable[1:] if name in ("defocus", "pixel_size", "energy") else ():
        alike = np.shape(other.value) == np.shape(best.value)
        if alike and not np.allclose(other.value, best.value, rtol=0.01):
            checks.warn(
                f"{best.source} and {other.source} differ in {name.replace('_', ' ')}; the first "
                f"was taken, so give {option(name)} if that is wrong"
            )
    return best


def _check_complete(frames: Frames, missing: list[str], found: dict[str, list[Setting]]) -> None:
    if missing:
        causes = [setting.source for name in missing for setting in found.get(name, [])]
        if absent := [f"no {name.replace('_', ' ')}" for name in missing if name not in found]:
            causes.append(f"the metadata of {frames.name} has {', '.join(absent)}")
        cures = ", ".join(f"{option(name)} ({_NEEDED[name]})" for name in missing)
        raise InputError(", and ".join(causes), f"give {cures}")


def _is_single_view(frames: Frames, defocus: Setting | None) -> bool:
    """Whether the images are one, or a focal series. A tilt series comes back to each defocus."""
    if len(frames) == 1 or defocus is None:
        return len(frames) == 1
    tilted = any(array.ndim == 4 and array.shape[0] > 1 for array in frames.arrays)
    each = defocus.value.squeeze().shape == (len(frames),)
    return each and not tilted and np.unique(defocus.value, return_counts=True)[1].min() == 1


def _add_spherical_aberration(chosen: Metadata) -> None:
    """Take the files' Cs for a single view that is given none.

    DigitalMicrograph's Cs is whatever was last typed into it. A wrong one would spoil a volume,
    but no fit of a wave, so for a tilt series it is only mentioned.
    """
    cs = chosen.get("spherical_aberration")
    given = chosen["aberrations"].value if "aberrations" in chosen else {}
    if cs and isinstance(given, Mapping) and "C30" not in given:
        stated = f"{cs.value / 1e7:g} mm"
        if chosen["tilt_angles"].value.size == 1:
            chosen["aberrations"] = Setting({**given, "C30": cs.value}, cs.source)
        else:
            stated += f" (not used; give {option('aberrations')} C30={cs.value:g} if it is right)"
        note("Cs", stated, cs.source)


def _defocus(frames: Frames, setting: Setting, angle_unit: str | None) -> Setting:
    """``[image]``, ``[defocus]`` or ``[tilt, defocus]`` in Å, from values or their file."""
    if path := _path(setting.value):
        if mdoc.is_mdoc(path):
            setting = mdoc.read(path, frames.shape).get(
                "defocus", Setting(None, f"{path} has none")
            )
        else:
            setting = lists.defocus(path, angle_unit)
        if setting.value is None:
            raise InputError(setting.source, "give each image a TargetDefocus, or list the defoci")
        setting = pairing.by_name({"defocus": setting}, frames.paths)["defocus"]
    values = np.atleast_1d(checks.real_array(f"the defocus of {setting.source}", setting.value))
    if slips.look_like_microns(values):
        unit, factor = slips.length_unit(np.abs(values).max(), "µm")
        checks.warn(
            f"the defocus is {abridged(values)} Å; if that is {unit}, multiply by {factor:,}"
        )
    return replace(setting, value=values.astype(float))


def _pixel_size(setting: Setting, *, typed: bool) -> Setting:
    """In Å. A size that looks like nm must be typed with its unit."""
    value, unit = setting.value, None
    if isinstance(value, str):
        digits, name = re.split(r"(?=[^\W\d]*$)", value.strip(), maxsplit=1)
        if (unit := angstroms(name)) or not name:
            value = number(digits) or value
    size = checks.number("pixel_size", value, above=0) * (unit or 1)
    if size < slips.FINEST_PIXEL and not unit:
        name, factor = slips.length_unit(size, "nm")
        cause = f"the pixel size {size:g} Å, from {setting.source}, looks like {name}"
        cure = f"give {factor * size:g} as {option('pixel_size')} if it is, or else {size:g}A"
        if typed:
            raise InputError(cause, cure)
        checks.warn(f"{cause}; {cure}")
    return replace(setting, value=size)
