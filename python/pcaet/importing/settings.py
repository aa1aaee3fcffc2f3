"""Each setting of a series: from the option if it is given, and else from the files."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io import mdoc
from ..io.cells import number
from ..io.metadata import Metadata, Setting, abridged, angstroms
from ..io.paths import as_path
from ..physics import geometry, slips
from ..physics.optics import FIELDS, checked_energy, checked_mtf
from ..physics.series import PROJECTION
from ..runtime import checks
from ..runtime.checks import InputError, option
from . import columns, curves, naming, pairing
from .frames import Frames
from .messages import Log

ANGLE_UNITS = ("degrees", "radians")
#: The keywords that mean nothing for projections.
LENS_KEYWORDS = ("defocus", *FIELDS, "absorption")
_NEEDED = {
    "tilt_angles": "a file of degrees",
    "defocus": "in Å",
    "pixel_size": "in Å",
    "energy": "in eV",
}
#: How the source of the tilt angle starts where there was none.
ASSUMED = "no tilt angles are given, and"


def gather(frames: Frames, options: dict[str, Any], contrast: str, log: Log) -> Metadata:
    """The usable settings, with all that a series needs. `options` are the given keywords."""
    given = {
        name: Setting(value, option(name.removesuffix("_per_image")))
        for name, value in options.items()
    }
    unused = LENS_KEYWORDS if contrast == PROJECTION else ()
    if ignored := [given.pop(name).source for name in unused if name in given]:
        log.warn(f"projections have no lens, so {', '.join(ignored)} had no effect")
    listed = [path for name in ("tilt_angles", "mdoc") if (path := _path(given, name))]
    named = _named_files(frames, given, log)
    beside = _sidecar_files(frames, given, named, log)
    header = frames.joined([stack.metadata for stack in frames.stacks])
    tilts = header.get("tilt_angles")
    still = bool(tilts and np.size(tilts.value) > 1 and np.ptp(tilts.value) == 0)
    if tilts and still:
        header["tilt_angles"] = Setting(None, f"{tilts.source} has the same angle for every image")
    _check_orders(frames, given, [named, *beside.values()], header.get("tilt_angles"), log)
    # A .tlt holds refined angles. A header's pixel size has followed any binning.
    sources = [named, beside[".tlt"], beside[".mdoc"], header, beside[".rawtlt"]]
    found: dict[str, list[Setting]] = {}
    for metadata in sources:
        for name, setting in metadata.items():
            first = name == "pixel_size" and metadata is header
            found.setdefault(name, []).insert(0 if first else len(sources), setting)
    if "tilt_axis" not in given:
        _drop_straightened_axis(frames, found, log)
    chosen = {
        name: best
        for name in (found.keys() | given.keys()).difference(unused)
        if (best := _chosen(name, given.get(name), found.get(name, []), log))
    }
    # Angles that are there but cannot be used show that the images are a tilt series.
    untilted = "tilt_angles" not in chosen and len(found.get("tilt_angles", [])) == still
    if untilted and (view := _single_view(frames, chosen.get("defocus"))):
        chosen["tilt_angles"] = view
    chosen |= _spherical_aberration(chosen, log)
    missing = [name for name in _NEEDED if name not in chosen and name not in unused]
    _check_complete(" and ".join(map(str, [frames.name, *listed])), missing, found)
    chosen |= _checked(chosen, log)
    if "defocus" in chosen:
        _check_fit(chosen["defocus"], chosen["pixel_size"].value, chosen["energy"].value, log)
        chosen["defocus"] = pairing.by_angle(chosen["defocus"], chosen["tilt_angles"], log)
    for name in chosen.keys() & {"dose_per_image", "means"}:
        with suppress(InputError):  # The series can do without these.
            chosen[name] = pairing.by_angle(chosen[name], chosen["tilt_angles"], Log())
    if dose := chosen.get("dose_per_image"):
        chosen["dose_per_image"] = Setting(float(np.mean(dose.value)), dose.source)
    return chosen


def _check_fit(defocus: Setting, pixel_size: float, energy: float, log: Log) -> None:
    """Thon rings fix only wavelength × defocus / pixel size², so a fit must be told the others."""
    for size, fitted_energy in defocus.assumed:
        binning = max(size / pixel_size, pixel_size / size)
        if not math.isclose(binning, np.rint(binning), rel_tol=0.01):
            log.warn(
                f"{defocus.source} is for pixels of {size:g} Å, and these have {pixel_size:g} Å; "
                "unless it is from resampled images, fit the defoci again"
            )
        if not math.isclose(fitted_energy, energy, rel_tol=0.01):
            log.warn(
                f"{defocus.source} is for {fitted_energy:g} eV, and the series has {energy:g} eV; "
                "fit the defoci again if the series is right"
            )


def _check_orders(
    frames: Frames, given: Metadata, lists: list[Metadata], header: Setting | None, log: Log
) -> None:
    """Hold each list of angles against the images' own, in their headers or in their names."""
    header = header if header and header.value is not None else None
    others = [m["tilt_angles"] for m in lists if "tilt_angles" in m]
    for metadata in [given] if "tilt_angles" in given else lists:
        if (listed := metadata.get("tilt_angles")) is None or listed.value is None:
            continue
        # An option overrides a header, but a sidecar does not.
        follow = metadata is not given or _is_mdoc(listed.source)
        if header:
            listed = pairing.against(listed, header, log, follow=follow)
            listed = pairing.against_each_image(listed, header, log, follow=follow)
        elif named := pairing.in_names(listed, frames.paths):
            listed = pairing.against(listed, named, log, follow=True)
        else:
            pairing.check_names(listed, frames.paths, log)
            for other in others:
                if other is not listed and metadata is given:
                    pairing.against(listed, other, log, follow=False)
                if len(pairing.tilts(other)) == len(frames):
                    listed = pairing.against_each_image(listed, other, log, follow=False)
        metadata["tilt_angles"] = listed


def _drop_straightened_axis(frames: Frames, found: dict[str, list[Setting]], log: Log) -> None:
    """An aligned stack has its axis along y, and still carries the raw stack's direction."""
    states = {stack.processed for stack in frames.stacks}
    if states & {"aligned", "transformed"}:
        for axis in [s for s in found.pop("tilt_axis", []) if s.value is not None][:1]:
            told = f"the tilt axis of {axis.value:g}° in {axis.source} was not used"
            if "aligned" in states:
                log.note("aligned", f"by its name, so {told}")
            else:
                log.warn(
                    f"{frames.name} has been transformed, so {told}; give {option('tilt_axis')} "
                    f"{axis.value:g} if it was only shifted, or y if it is aligned"
                )


def _single_view(frames: Frames, defocus: Setting | None) -> Setting | None:
    """One tilt at 0°, if the images are a single one or a focal series."""
    if len(frames) == 1:
        return Setting(np.zeros(1), f"{ASSUMED} there is a single image")
    if defocus is None or sum(len(s.array) > 1 for s in frames.stacks if s.array.ndim == 4):
        return None
    values = checks.real_array(f"the defocus of {defocus.source}", defocus.value)
    # A tilt series comes back to each of its defoci.
    repeats = np.unique(values, return_counts=True)[1]
    if np.squeeze(values).shape != (len(frames),) or repeats.min() > 1:
        return None
    return Setting(np.zeros(1), f"{ASSUMED} each of the {len(frames)} images has a defocus")


def _spherical_aberration(chosen: Metadata, log: Log) -> Metadata:
    """The aberrations with the files' Cs, for a single view that is given none.

    DigitalMicrograph's Cs is whatever was last typed into it. A wrong one would spoil a volume,
    but no fit of a wave, so for a tilt series it is only mentioned.
    """
    cs = chosen.pop("spherical_aberration", None)
    given = chosen["aberrations"].value if "aberrations" in chosen else {}
    if cs is None or "defocus" not in chosen or not isinstance(given, Mapping) or "C30" in given:
        return {}
    stated = f"{cs.value / 1e7:g} mm"
    if "tilt_angles" not in chosen or np.size(chosen["tilt_angles"].value) > 1:
        cure = f"give {option('aberrations')} C30={cs.value:g} if it is right"
        log.note("Cs", f"not used, though {cs.source} has {stated}; {cure}")
        return {}
    log.note("Cs", stated, cs.source)
    return {"aberrations": Setting({**given, "C30": cs.value}, cs.source)}


def _path(given: Metadata, name: str) -> Path | None:
    """The file that an option names, if it is not the values themselves."""
    value = given[name].value if name in given else None
    return as_path(value) if isinstance(value, str | os.PathLike) else None


def _named_files(frames: Frames, given: Metadata, log: Log) -> Metadata:
    """What the files that options name say. Their main content replaces the name in `given`."""
    metadata: Metadata = {}
    if "mdoc" in given:
        listed = _mdoc(as_path(given.pop("mdoc").value), frames, log)
        metadata |= pairing.by_name(listed, frames.paths, log)
    if path := _path(given, "tilt_angles"):
        listed = _mdoc(path, frames, log) if _is_mdoc(path.name) else columns.angles(path, log)
        listed = pairing.by_name(listed, frames.paths, log)
        given["tilt_angles"] = listed.pop("tilt_angles")
        metadata |= listed
        if given["tilt_angles"].value is None:
            raise InputError(given["tilt_angles"].source, "mend it")
    if path := _path(given, "defocus"):
        if _is_mdoc(path.name):
            defoci = mdoc.read(path).get("defocus", Setting(None, f"{path} has no defoci"))
        else:
            defoci = columns.defocus(path, log)
        if defoci.value is None:
            raise InputError(defoci.source, "give each image a TargetDefocus, or list the defoci")
        given |= pairing.by_name({"defocus": defoci}, frames.paths, log)
    readers = {"mtf": curves.mtf, "noise_spectrum": curves.noise_spectrum}
    for name, read in readers.items():
        if path := _path(given, name):
            given[name] = Setting(read(path), str(path))
    return metadata


def _is_mdoc(name: str) -> bool:
    """An editor may have added .txt to the name."""
    return name.lower().removesuffix(".txt").endswith((".mdoc", ".idoc"))


def _mdoc(path: Path, frames: Frames, log: Log) -> Metadata:
    metadata = mdoc.read(path)
    if "shape" in metadata and metadata.pop("shape").value != frames.shape:
        log.warn(
            f"{path} describes images of another size than these, which have {frames.shape} "
            "pixels; if they were binned since, check the pixel size"
        )
    return metadata


def _sidecar_files(
    frames: Frames, given: Metadata, named: Metadata, log: Log
) -> dict[str, Metadata]:
    """What the files that lie beside the stacks say. One that does not fit is not used."""
    found: dict[str, Metadata] = {".tlt": {}, ".mdoc": {}, ".rawtlt": {}}
    lists = [naming.sidecars(path) for path in frames.paths]
    for end in found:
        if not all(end in paths for paths in lists):
            continue
        if end != ".mdoc" and "tilt_angles" in given | named:
            if "tilt_angles" in given:  # The files then only check the option.
                with suppress(InputError):
                    tilts = [columns.angles(paths[end], Log())["tilt_angles"] for paths in lists]
                    found[end] = frames.joined([{"tilt_angles": own} for own in tilts])
            continue
        try:
            each = [
                _mdoc(paths[end], frames, log)
                if end == ".mdoc"
                else columns.angles(paths[end], log)
                for paths in lists
            ]
        except InputError as error:
            if end != ".mdoc":
                raise
            log.warn(f"{error.cause}, so it was not used")
            found[end] = {"tilt_angles": Setting(None, error.cause)}
        else:
            found[end] = frames.joined(each)
    return found


def _chosen(name: str, given: Setting | None, found: list[Setting], log: Log) -> Setting | None:
    usable = [setting for setting in found if setting.value is not None]
    for setting in found:
        if setting.value is None and "unequal pixels" in setting.source:
            log.warn(f"{setting.source}; they were taken to be square")
        if setting.value is None and name == "tilt_axis" and not (given or usable):
            log.warn(f"{setting.source}, so the axis was taken to be y; give {option(name)}")
        if setting.value is None and name == "dose_per_image" and not (given or usable):
            log.warn(f"{setting.source}, so its doses were not used; give {option('dose')}")
    if given or not usable:
        return given
    best = usable[0]
    for other in usable[1:]:
        if np.shape(other.value) == np.shape(best.value) and name in _NEEDED:
            # Refined angles differ from the stage's by a few degrees, and another order by more.
            tolerance = 10 if name == "tilt_angles" else 0
            if not np.allclose(other.value, best.value, rtol=0.01, atol=tolerance):
                log.warn(
                    f"{best.source} and {other.source} differ in {name.replace('_', ' ')}; the "
                    f"first was taken, so give {option(name)} if that is wrong"
                )
    return best


def _check_complete(files: str, missing: list[str], found: dict[str, list[Setting]]) -> None:
    if missing:
        causes = [setting.source for name in missing for setting in found.get(name, [])]
        if absent := [f"no {name.replace('_', ' ')}" for name in missing if name not in found]:
            causes.append(f"the metadata of {files} has {', '.join(absent)}")
        cures = ", ".join(f"{option(name)} ({_NEEDED[name]})" for name in missing)
        raise InputError(", and ".join(causes), f"give {cures}")


def _checked(metadata: Metadata, log: Log) -> Metadata:
    """The needed settings, as numbers in the library's units."""
    unit = metadata["angle_unit"].value if "angle_unit" in metadata else None
    listed = metadata["tilt_angles"]
    values: dict[str, Any] = {
        "tilt_angles": _angles(listed, listed.unit if unit is None else unit),
        "pixel_size": _pixel_size(metadata["pixel_size"], log),
    }
    if "defocus" in metadata:
        values["defocus"] = _defocus(metadata["defocus"], log)
        values["energy"] = checked_energy(metadata["energy"].value)
    if "mtf" in metadata:
        with checks.within(metadata["mtf"].source):
            values["mtf"] = checked_mtf(metadata["mtf"].value)
    checked = {name: replace(metadata[name], value=v, unit=None) for name, v in values.items()}
    defocus = checked.get("defocus")
    if defocus and unit and np.array_equal(np.asarray(defocus.angles), pairing.tilts(listed)):
        checked["defocus"] = replace(defocus, angles=pairing.tilts(checked["tilt_angles"]))
    return checked


def _angles(setting: Setting, unit: str | None) -> NDArray[np.float64]:
    """``[tilt]`` or Euler angles ``[tilt, 3]``, in degrees."""
    with checks.within(setting.source):
        angles = geometry.checked_tilt_angles(setting.value)
    if angles.ndim == 3:
        from scipy.spatial.transform import Rotation

        with warnings.catch_warnings(action="ignore"):  # At ±90° any split of φ and ψ will do.
            return np.asarray(Rotation.from_matrix(angles).as_euler("ZYX", degrees=True)).round(9)
    if unit is not None and checks.choice("angle_unit", unit, ANGLE_UNITS) == "radians":
        angles = np.degrees(angles.clip(-7, 7))
    largest = np.abs(angles).max()
    if largest > 360.5:
        raise InputError(
            f"{setting.source} has angles beyond ±360°", "check that they are the tilt angles"
        )
    if unit is None and slips.look_like_radians(angles):
        raise InputError(
            f"the angles of {setting.source} run from {angles.min():.3g} to {angles.max():.3g}, "
            "which looks like radians",
            f"give {option('angle_unit')} as radians, or as degrees if they are not",
        )
    return angles


def _defocus(setting: Setting, log: Log) -> NDArray[np.float64]:
    values = np.atleast_1d(checks.real_array(f"the defocus of {setting.source}", setting.value))
    if values.ndim > 2:
        raise InputError(
            f"the defocus of {setting.source} has the shape {values.shape}", "give a list"
        )
    if slips.look_like_microns(values):
        unit, factor = slips.length_unit(np.abs(values).max(), "µm")
        log.warn(
            f"the defocus is {abridged(values)} Å; if that is {unit}, multiply it by {factor:,}"
        )
    if setting.source.startswith("TargetDefocus") and not values.any():
        log.warn(f"{setting.source} is 0 throughout; give {option('defocus')} unless that is true")
    return values.astype(np.float64)


def _pixel_size(setting: Setting, log: Log) -> float:
    value = setting.value
    unit = None
    if isinstance(value, str):
        digits, name = re.split(r"(?=[^\W\d]*$)", value.strip(), maxsplit=1)
        value = number(digits)
        unit = angstroms(name)
        if value is None or (name and unit is None):
            raise InputError(
                f"{option('pixel_size')} must be a number of Å or such as 0.05nm, got "
                f"{setting.value!r}"
            )
    size = checks.number("pixel_size", value, above=0) * (unit or 1)
    if size < slips.FINEST_PIXEL and unit is None:
        name, factor = slips.length_unit(size, "nm")
        if setting.source == option("pixel_size"):
            raise InputError(
                f"the pixel size is in Å, and {size:g} looks like {name}",
                f"give {factor * size:g} for {size:g} {name}, or {size:g}A if it is right",
            )
        log.warn(
            f"the pixel size of {setting.source} is only {size:g} Å; if that is {name}, "
            f"give {option('pixel_size')} {factor * size:g}"
        )
    return size
