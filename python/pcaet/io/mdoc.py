"""SerialEM's ``.mdoc`` files, and its ``.idoc`` files, which list single images by name."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..runtime.checks import InputError
from .metadata import Metadata, Setting, energy_setting, pixel_setting
from .text import bad_line, number, read_lines


def axis_metadata(titles: str, source: str) -> Metadata:
    """The direction of the tilt axis, which SerialEM writes into a title."""
    if match := re.search(r"(?i)Tilt\saxis\sangle\s*=\s*([-+]?\d+(?:[.,]\d+)?)", titles):
        return {"tilt_axis": Setting(number(match[1]), source)}
    if match := re.search(r"(?i)(TiltAxis|Rotation)Angle\s*=\s*\S+", titles):
        return {"tilt_axis": Setting(None, f"{source} has {match[0]:.40}, of unknown convention")}
    return {}


def read(path: Path, shape: tuple[int, ...]) -> Metadata:
    """The settings of a tilt series whose images have this (y, x) size."""
    lines = [line.strip().strip('";,') for line in read_lines(path)]
    images = _images(path, lines) or [{}]

    def listed(key: str, factor: float = 1) -> Setting:
        values = [number(image.get(key.lower(), "")) for image in images]
        # SerialEM writes 0 for a dose that it does not know.
        for n, value in enumerate(values):
            if value is None or (key == "ExposureDose" and value <= 0):
                return Setting(None, f"image {n} in {path} has no usable {key}")
        return Setting((factor * np.array(values)).round(5), f"{key} in {path}", names)

    names = [image["subframepath"] for image in images if "subframepath" in image]
    names = names if len(names) == len(images) else []
    tilts = listed("TiltAngle")
    if tilts.value is None:
        raise InputError(tilts.source, "give the whole .mdoc file of a tilt series")
    metadata = {"tilt_angles": replace(tilts, angles=tilts.value)}
    metadata |= axis_metadata("\n".join(lines), str(path))
    # The key Defocus has an arbitrary zero. TargetDefocus is in µm, and negative for underfocus.
    for name, key, factor in ("defocus", "TargetDefocus", -1e4), ("dose", "ExposureDose", 1):
        if any(number(image.get(key.lower(), "0")) != 0 for image in images):
            metadata[name] = replace(listed(key, factor), angles=tilts.value)
    if (sizes := listed("PixelSpacing").value) is not None and sizes[0] != 1:  # a placeholder
        metadata["pixel_size"] = pixel_setting(sizes.min(), sizes.max(), str(path))
    if voltage := number(images[0].get("voltage", "")):
        metadata["energy"] = energy_setting(voltage, str(path))
    size = sorted(number(word) or 0 for word in images[0].get("imagesize", "").split())
    if len(size) == 2 and size != sorted(shape):
        # They may have been binned or cropped, so the pixel size is unknown.
        other = f"{path} describes images of another size than these, which have {shape} pixels"
        metadata["pixel_size"] = Setting(None, other)
    return metadata


def _images(path: Path, lines: list[str]) -> list[dict[str, str]]:
    """The keys of each image in the stack's order, with the general ones, all in lower case."""
    general: dict[str, str] = {}
    images: dict[float, dict[str, str]] = {}
    current = general
    for n, line in enumerate(lines, 1):
        key, _, value = (part.strip() for part in line.strip("[]").partition("="))
        key = key.lower()
        if key in ("frameset", "montsection"):
            raise InputError(
                f"{path} describes a montage or a movie, not a tilt series",
                "give the .mdoc file of the stack of tilts",
            )
        if key in ("zvalue", "image"):
            place = number(value) if key == "zvalue" else len(images)
            if place is None or place in images:
                raise bad_line(path, n, "does not give an image its own number")
            current = images[place] = {"subframepath": value} if key == "image" else {}
        elif key == "tiltangle" and key in current:
            raise bad_line(path, n, "gives an image a second TiltAngle, so a [ZValue] is missing")
        else:
            current.setdefault(key, value)
    return [general | images[place] for place in sorted(images)]
