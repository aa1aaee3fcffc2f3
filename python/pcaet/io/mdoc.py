"""SerialEM's ``.mdoc`` files, and its ``.idoc`` files, which list single images by name."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..runtime.checks import InputError
from .cells import number
from .metadata import Metadata, Setting, abridged, angles_setting, energy_setting, pixel_setting
from .text import plain, read_lines

_SECTION = re.compile(r"\[\s*(\w+)\s*=(.*)")
_AXIS = re.compile(r"Tilt axis angle\s*=\s*([-+]?\d+(?:[.,]\d+)?)", re.IGNORECASE)
# No setting of a microscope is as large as this.
_LARGEST = 1e9
_OTHER_KINDS = {"frameset": "the frames of a movie", "montsection": "a montage"}


def axis_metadata(titles: str, source: str) -> Metadata:
    """The direction of the tilt axis, which SerialEM writes into a title."""
    if match := _AXIS.search(titles):
        return {"tilt_axis": Setting(number(match[1]), source)}
    if "tiltaxisangle" in titles.lower():
        return {"tilt_axis": Setting(None, f"{source} has a TiltAxisAngle of unknown convention")}
    return {}


def read(path: Path) -> Metadata:
    """The settings of a tilt series. Only its angles must be whole.

    ``"shape"`` is the images' (y, x) size and ``"means"`` their mean values, if those are stated.
    """
    lines = [plain(line).strip(' \t";,') for line in read_lines(path)]
    general, images = _sections(path, lines)
    names = tuple(image.get("subframepath", "") for image in images)

    def column(key: str) -> tuple[NDArray[np.float64], str]:
        """The numbers of the images that have a usable one, and what is wrong with another."""
        texts = [image.get(key.lower(), general.get(key.lower())) for image in images]
        values = [number(text or "") for text in texts]
        values = [value if abs(value or 0) < _LARGEST else None for value in values]
        fault = ""
        if None in values and any(texts):
            at = values.index(None)
            has = f"no {key}" if texts[at] is None else f"the {key} {texts[at]!r:.40}"
            fault = f"image {at} in {path} has {has}"
        return np.array([value for value in values if value is not None], np.float64), fault

    source = str(path)
    metadata = axis_metadata("\n".join(lines), source)
    if not metadata and len(turns := column("RotationAngle")[0]):
        doubt = f"{source} has the RotationAngle {turns[0]:g}°, but no title with its tilt axis"
        metadata["tilt_axis"] = Setting(None, doubt)
    angles, fault = column("TiltAngle")
    if fault:
        raise InputError(fault, "mend the file, or copy it again")
    if not len(angles):
        raise InputError(
            f"{path} lists no images with a TiltAngle", "give a tilt series' .mdoc file"
        )

    def listed(values: NDArray[np.float64], key: str) -> Setting:
        return Setting(values, f"{key} in {path}", None, names if all(names) else None, angles)

    metadata["tilt_angles"] = replace(
        angles_setting(angles, source), names=names if all(names) else None
    )
    if len(sizes := column("PixelSpacing")[0]):
        metadata["pixel_size"] = pixel_setting(sizes[0], sizes[0], source)
        if sizes[0] == 1 or np.ptp(sizes) > 1e-3 * sizes[0]:
            metadata["pixel_size"] = Setting(
                None, f"{path} has the doubtful PixelSpacing {abridged(sizes)}"
            )
    if len(voltages := column("Voltage")[0]):
        metadata["energy"] = energy_setting(voltages[0], source)
    # Defocus is a readout against no true focus. TargetDefocus is in µm, and negative underfocus.
    targets, fault = column("TargetDefocus")
    if fault or len(targets):
        defoci = listed((-1e4 * targets).round(6), "TargetDefocus")
        metadata["defocus"] = Setting(None, fault) if fault else defoci
    doses, fault = column("ExposureDose")
    if not fault and doses.any() and doses.min() <= 0:  # 0 stands for an unknown dose.
        fault = f"image {doses.argmin()} in {path} has the ExposureDose {doses.min():g}"
    if fault or doses.any():
        metadata["dose_per_image"] = (
            Setting(None, fault) if fault else listed(doses, "ExposureDose")
        )
    means = [number("".join(image.get("minmaxmean", "").split()[2:])) for image in images]
    if all(mean is not None and abs(mean) < _LARGEST for mean in means):
        metadata["means"] = listed(np.array(means, np.float64), "MinMaxMean")
    if sizes_xy := general.get("imagesize", "").split():
        metadata["shape"] = Setting(tuple(map(number, reversed(sizes_xy))), source)
    return metadata


def _sections(path: Path, lines: list[str]) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The general keys, and those of each image in the stack's order, all in lower case."""
    general: dict[str, str] = {}
    images: dict[float, dict[str, str]] = {}
    current = general
    named = False
    for row, line in enumerate(lines):
        if section := _SECTION.fullmatch(line):
            kind = section[1].lower()
            label = section[2].removesuffix("]").strip()
            if kind in _OTHER_KINDS:
                raise InputError(
                    f"{path} describes {_OTHER_KINDS[kind]}, not a tilt series",
                    "give the .mdoc file of the stack of tilts",
                )
            if kind in ("zvalue", "image"):
                place = number(label) if kind == "zvalue" else len(images)
                if place is None or place in images:
                    raise InputError(
                        f"line {row + 1} of {path}, {line[:40]!r}, does not give an image its own "
                        "number",
                        "mend it",
                    )
                current = images[place] = {"subframepath": label} if kind == "image" else {}
                named = kind == "image"
            elif kind != "t":
                current = {}
        elif "=" in line and not line.startswith("#"):
            key, _, value = line.partition("=")
            key = key.strip().lower()
            if key == "tiltangle" and key in current:
                raise InputError(
                    f"line {row + 1} of {path} gives an image a second TiltAngle",
                    "mend the line such as [ZValue = 3] that belongs above it",
                )
            if not (named and key == "subframepath"):  # The section's own name is the image's.
                current[key] = value.strip()
    return general, [images[place] for place in sorted(images)]
