"""Each setting of a series: from the option if it is given, and else from the files."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..io.metadata import Metadata, Setting, abridged
from ..io.paths import as_path
from ..io.quantities import are_numbers, has_unit, numbers, quantity
from ..physics import units
from ..physics.optics import FIELDS, UNITS
from ..runtime import checks, limits
from ..runtime.arrays import Floats
from ..runtime.checks import InputError, option
from . import lists, naming, pairing
from .frames import Frames
from .messages import note

ANGLE_UNITS = ("degrees", "radians")
#: The keywords that mean nothing without a lens.
LENS_KEYWORDS = ("defocus", *FIELDS, "absorption")
#: The keywords that may name a file.
FILE_KEYWORDS = ("mdoc", "tilt_angles", "defocus", "mtf", "noise_spectrum")
_NEEDED = {"tilt_angles": "°", "defocus": "Å", "pixel_size": "Å", "energy": "eV"}


def gather(frames: Frames, options: dict[str, Any], has_lens: bool, unit: str | None) -> Metadata:
    """The usable settings, with all that a series needs.

    `options` are the given keywords, and `unit` is that of the angles. The ``"dose"`` is that of
    one image, or of each. A single view that has no angle is given 0°, with no source.
    """
    unused = () if has_lens else LENS_KEYWORDS
    if ignored := [option(name) for name in unused if options.pop(name, None) is not None]:
        checks.warn(f"projections have no lens, so {', '.join(ignored)} had no effect")
    given, named = _given(frames, options, unit)
    tlt, mdoc, rawtlt = (
        _sidecar(frames, end, None if "tilt_angles" in given else unit) for end in naming.SIDECARS
    )
    header = frames.joined([stack.metadata for stack in frames.stacks])
    stage = header.get("tilt_angles")
    # A stage angle that is the same for all the images is a placeholder.
    if stage and np.size(stage.value) > 1 and not np.ptp(stage.value):
        stage = None
        del header["tilt_angles"]

    # A .tlt holds refined angles. A header's pixel size has followed any binning.
    size = {"pixel_size": header.pop("pixel_size")} if "pixel_size" in header else {}
    found: dict[str, list[Setting]] = {}
    for metadata in size, named, tlt, mdoc, header, rawtlt:
        for name in metadata.keys() - unused:
            found.setdefault(name, []).append(metadata[name])
    for unequal in (each.source for each in found.get("pixel_size", []) if each.unequal):
        if "pixel_size" not in given:
            cure = f"resample the images, or give {option('pixel_size')} if they are square"
            raise InputError(unequal, cure)
        checks.warn(f"{unequal}; they were taken to be square")
    if "tilt_axis" in found and "tilt_axis" not in given:
        found["tilt_axis"] = _unless_straightened(frames, found["tilt_axis"])
    chosen = dict(given)
    for name in sorted(found.keys() - given):
        if usable := [setting for setting in found[name] if setting.value is not None]:
            chosen[name] = usable[0]
        elif name == "dose":
            checks.warn(f"{found[name][0].source}, so that was not used; give {option(name)}")
    if defocus := chosen.get("defocus"):
        checks.real_array(f"the defocus of {defocus.source}", defocus.value)
    # Angles that are there but cannot be used show that the images are a tilt series.
    if "tilt_angles" not in found | given and _is_single_view(frames, defocus):
        chosen["tilt_angles"] = Setting(np.zeros(1), "")
    if missing := [name for name in _NEEDED if name not in {*chosen, *unused}]:
        causes = [f"no {', '.join(missing).replace('_', ' ')} can be taken from {frames.name}"]
        causes += [setting.source for name in missing for setting in found.get(name, [])]
        cures = (f"{option(name)} ({_NEEDED[name]})" for name in missing)
        raise InputError(": ".join(causes), f"give {', '.join(cures)}")

    angles = chosen["tilt_angles"]
    limits.check(angles.source, len(pairing.tilts(angles)), "images")
    if angles is stage:
        angles = lists.in_degrees(angles, unit)
    else:
        typed = "tilt_angles" in given and angles.angles is None  # a plain list, and no .mdoc
        angles = pairing.checked(angles, typed, stage, frames.paths, found.get("tilt_angles", []))
    chosen["tilt_angles"] = angles
    tilts = pairing.tilts(angles)
    note("tilts", f"{len(tilts)} angles of {min(tilts):.4g} to {max(tilts):.4g}°", angles.source)
    if len(tilts) > 1 and np.ptp(angles.value, axis=0).max() < pairing.SAME_TILT:
        checks.warn(f"all the angles of {angles.source} are the same")
    if len(tilts) > 1 and found.get("tilt_axis") and "tilt_axis" not in chosen:
        chosen["tilt_axis"] = found["tilt_axis"][0]  # which says why there is none
    if defocus:
        chosen["defocus"] = pairing.by_angle(defocus, angles)
        _add_spherical_aberration(chosen, len(tilts))
    for name, symbol in (
        _NEEDED | UNITS | {"dose": "e/Å² per image", "vacuum": "per pixel"}
    ).items():
        if (setting := chosen.get(name)) and setting is not angles:
            values = abridged(checks.real_array(option(name), setting.value))
            note(name.replace("_", " "), f"{values} {symbol}", setting.source)
    return chosen


def _given(frames: Frames, options: dict[str, Any], unit: str | None) -> tuple[Metadata, Metadata]:
    """The options, and what else is said by the files that they name for the angles."""
    given: Metadata = {}
    named: Metadata = {}
    for name, value in options.items():
        given[name] = Setting(value, option(name))
        if name == "pixel_size":
            given[name] = Setting(_pixel_size(value), option(name))
        elif name == "defocus" and (are_numbers(value) or not isinstance(value, str | os.PathLike)):
            given[name] = Setting(_defoci(value), option(name))
        elif name == "mdoc" or (name in FILE_KEYWORDS and isinstance(value, str | os.PathLike)):
            listed = lists.read(as_path(value), name, unit, frames.shape)
            listed = pairing.by_name(listed, frames.paths)
            if name != "mdoc":
                given[name] = listed.pop(name, Setting(None, f"{value} has no {name}"))
            if given[name].value is None:
                raise InputError(given[name].source, "mend it, or list the values")
            named |= listed if name != "defocus" else {}
        elif name == "tilt_angles":
            given[name] = lists.in_degrees(given[name], unit)
    return given, named


def _sidecar(frames: Frames, end: str, unit: str | None) -> Metadata:
    """What the files with this suffix say, if one lies beside each stack."""
    paths = [path for stack in frames.paths if (path := naming.sidecar(stack, end))]
    if len(paths) < len(frames.paths):
        return {}
    try:
        return frames.joined(
            [lists.read(path, "tilt_angles", unit, frames.shape) for path in paths]
        )
    except InputError as error:
        checks.warn(f"{error.cause}, so it was not used")
        return {"tilt_angles": Setting(None, str(error))}


def _unless_straightened(frames: Frames, axes: list[Setting]) -> list[Setting]:
    """An aligned stack has its axis along y, and still carries the raw stack's direction."""
    processed = frames.stacks[0].processed
    if processed == "aligned":
        note("aligned", f"by its name, so the tilt axis in {axes[0].source} was not used")
        return []
    if processed == "transformed" and axes[0].value is not None:
        doubt = (
            f"{frames.name} was transformed, so its tilt axis of {axes[0].value:g}° may not hold"
        )
        return [Setting(None, doubt)]
    return axes


def _is_single_view(frames: Frames, defocus: Setting | None) -> bool:
    """Whether the images are one, or a focal series. A tilt series comes back to each defocus."""
    if len(frames) == 1 or not defocus:
        return len(frames) == 1
    tilted = any(array.ndim == 4 and array.shape[0] > 1 for array in frames.arrays)
    each = defocus.value.squeeze().shape == (len(frames),)
    return each and not tilted and 1 in np.unique_counts(defocus.value).counts


def _add_spherical_aberration(chosen: Metadata, tilts: int) -> None:
    """Take the files' Cs for a single view that is given none.

    DigitalMicrograph's Cs is whatever was last typed into it. A wrong one would spoil a volume,
    but no fit of a wave, so for a tilt series it is only mentioned.
    """
    given = chosen["aberrations"].value if "aberrations" in chosen else {}
    if (cs := chosen.get("spherical_aberration")) and isinstance(given, Mapping):
        taken = tilts == 1 and "C30" not in given
        note("Cs", f"{cs.value:g} Å" + ("" if taken else " (not used as C30)"), cs.source)
        if taken:
            chosen["aberrations"] = Setting({**given, "C30": cs.value}, cs.source)


def _pixel_size(value: Any) -> float:
    """In Å. A size that looks like nm must be typed with its unit."""
    size = value
    if isinstance(value, str):
        with suppress(ValueError):  # It is then refused as no number.
            size = quantity(value.replace(",", "."), "Å")
    size = checks.number("pixel_size", size, above=0)
    if size < units.FINEST_PIXEL and not has_unit(value):
        raise InputError(f"{units.slip(option('pixel_size'), size, 'nm')}, or else {size:g}A")
    return size


def _defoci(value: Any) -> Floats:
    """In Å. Defoci that look like µm must be typed with their unit."""
    name = option("defocus")
    given = numbers(name, value, "Å") if isinstance(value, str) else value
    defoci = np.array(checks.real_array(name, given), float, ndmin=1)
    if not has_unit(value):
        lists.check_plain_defoci(name, defoci, "add the unit, as in '5A'")
    return defoci
