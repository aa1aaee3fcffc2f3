"""The images of all the files, numbered one after another."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io import formats
from ..io.metadata import Contents, Metadata, Setting, abridged
from ..runtime.checks import InputError

# The bytes that preparing an image takes for each of its pixels.
_WORKSPACE = 64


def _open(path: Path, variable: str | None) -> Contents:
    stack = formats.read(path, variable, volume=False)
    shape = stack.array.shape
    if stack.array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {stack.array.dtype} values", "give images of real numbers")
    if not 2 <= len(shape) <= 4 or 0 in shape or min(shape[-2:]) < 2:
        raise InputError(
            f"{path} holds an array of shape {shape}, which is a spectrum or no image",
            "give [y, x], [image, y, x] or [tilt, defocus, y, x]",
        )
    return stack


class Frames:
    """Images of one size from one file or several, each read when it is wanted."""

    def __init__(self, paths: list[Path], variable: str | None) -> None:
        self.paths = paths
        self.stacks = [_open(path, variable) for path in paths]
        first = self.stacks[0].array
        self.shape = first.shape[-2:]
        for path, stack in zip(paths, self.stacks, strict=True):
            if stack.array.shape[-2:] != self.shape:
                raise InputError(
                    f"{path} has images of {stack.array.shape[-2:]} pixels, but {paths[0]} of "
                    f"{self.shape}",
                    "give images of one size",
                )
        first.source.require(self.shape, _WORKSPACE, "an image")
        self.dtype = np.result_type(*{stack.array.dtype for stack in self.stacks})
        #: The number of images in each file.
        self.lengths = [math.prod(stack.array.shape[:-2]) for stack in self.stacks]
        self._starts = [0, *itertools.accumulate(self.lengths)]
        longest = self.stacks[self.lengths.index(max(self.lengths))].array
        longest.source.require(self._starts[-1:], _WORKSPACE, "the list of images")

    def __len__(self) -> int:
        return self._starts[-1]

    def read(self, number: int, window: tuple[slice, ...] = ()) -> NDArray[Any]:
        file = bisect_right(self._starts, number) - 1
        array = self.stacks[file].array
        index = np.unravel_index(number - self._starts[file], array.shape[:-2])
        return array[(*index, *window)].astype(self.dtype, copy=False)

    @property
    def name(self) -> str:
        """The files, for a message."""
        if len(self.paths) > 5:
            return f"{len(self.paths)} files, {self.paths[0]} to {self.paths[-1]}"
        return ", ".join(map(str, self.paths))

    def labels(self) -> list[str]:
        """Each image's number, and the end of its file's name if there are several."""
        several = len(self.paths) > 1
        names = [p.name for p, n in zip(self.paths, self.lengths, strict=True) for _ in range(n)]
        return [f"{n}: {name[-22:]}" if several else f"image {n}" for n, name in enumerate(names)]

    def joined(self, each: list[Metadata]) -> Metadata:
        """The settings of each file as one: angles and defoci in a row, the rest if they agree."""
        if len(each) == 1:
            return dict(each[0])
        firsts = {name: s for metadata in each[::-1] for name, s in metadata.items()}
        return {
            name: self._merged(name, first.source, [metadata.get(name) for metadata in each])
            for name, first in firsts.items()
        }

    def _merged(self, name: str, source: str, found: list[Setting | None]) -> Setting:
        topic = name.replace("_", " ")
        values = []
        for path, setting in zip(self.paths, found, strict=True):
            if setting is None or setting.value is None:
                return setting or Setting(None, f"{path} has no {topic}")
            values.append(np.asarray(setting.value))
        source = f"{source} and the other files"
        if values[0].ndim == 0:
            if np.allclose(values, values[0], rtol=1e-3):
                return Setting(float(np.median(values)), source)
            return Setting(None, f"the files differ in {topic} ({abridged(values)})")
        each = []
        for value, length in zip(values, self.lengths, strict=True):
            if value.ndim > 1 or length % len(value):
                return Setting(None, f"the files' {topic} cannot be joined")
            expand = np.tile if name == "defocus" else np.repeat
            each.append(expand(value, length // len(value)))
        units = {setting.unit for setting in found if setting}
        if len(units) > 1:
            return Setting(None, f"the files differ in the unit of their {topic}")
        joined = np.concatenate(each)
        keys = [s.angles for s in found if s and s.angles is not None and s.angles.ndim == 1]
        angles = np.concatenate(keys) if sum(map(len, keys)) == len(joined) else None
        return Setting(joined, source, units.pop(), angles=angles)
