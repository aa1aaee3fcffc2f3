"""What the OME-XML in a TIFF file's description says of its pages."""

from __future__ import annotations

import html
import re

import numpy as np

from .metadata import Setting, angstroms, pixel_setting


def _elements(description: str, name: str) -> list[dict[str, str]]:
    """The attributes of each element of this name."""
    tags = re.findall(rf"<(?:\w+:)?{name}(\s[^<>]*)?>", description)
    pairs = (re.findall(r"""\b(\w+)\s*=\s*["']([^"']*)""", tag) for tag in tags)
    return [{key: html.unescape(value) for key, value in each} for each in pairs]


def dimensions(description: str, samples: int) -> list[dict[str, int]]:
    """For each image, the pages along each axis that has several, the slowest axis first.

    `samples` is the number of channels that share a page.
    """
    images = []
    for pixels in _elements(description, "Pixels"):
        sizes = {a: int(pixels.get(f"Size{a}", 1)) for a in pixels.get("DimensionOrder", "")[:1:-1]}
        sizes["C"] = sizes.get("C", 1) // samples
        images.append({axis: size for axis, size in sizes.items() if size > 1})
    return images


def page_order(description: str, sizes: dict[str, int], stored: list[int]) -> list[int]:
    """The page of each plane of an image with these dimensions. By default they are as `stored`."""
    order = stored.copy()
    for run in _elements(description, "TiffData"):
        place = [int(run.get(f"First{axis}", 0)) for axis in sizes]
        start = int(np.ravel_multi_index(place, list(sizes.values())))
        count = min(int(run.get("PlaneCount", 1 if "IFD" in run else len(stored))), len(stored))
        index = int(run.get("IFD", 0))
        order[start : start + count] = range(index, index + count)
    return order


def pixel_size(description: str, source: str) -> Setting | None:
    """None if no image states one."""

    def side(pixels: dict[str, str], key: str) -> float:
        return float(pixels[key]) * (angstroms(pixels.get(f"{key}Unit", "um")) or 0)

    stated = [
        pixel_setting(side(pixels, "PhysicalSizeX"), side(pixels, "PhysicalSizeY"), source)
        for pixels in _elements(description, "Pixels")
        if {"PhysicalSizeX", "PhysicalSizeY"} <= pixels.keys()
    ]
    if len({setting.value for setting in stated}) > 1:
        return Setting(None, f"{source} has several pixel sizes")
    return stated[0] if stated else None
