"""The images of all the files, numbered one after another."""

import math
from pathlib import Path

import numpy as np

from ..io import formats
from ..io.metadata import Metadata, Setting, abridged
from ..runtime import limits, memory
from ..runtime.arrays import Values
from ..runtime.checks import InputError
from .messages import note

# The bytes that preparing an image takes for each of its pixels.
_WORKSPACE = 64


class Frames:
    """Images of one size from one file or several, each read when it is wanted."""

    def __init__(self, paths: list[Path], variable: str | None) -> None:
        self.paths = paths
        #: The files, for a message.
        self.name = f"{len(paths)} files, {paths[0]} to {paths[-1]}" if paths[1:] else str(paths[0])
        self.stacks = [formats.read(path, variable, volume=False) for path in paths]
        self.arrays = [stack.array for stack in self.stacks]
        self.shape = self.arrays[0].shape[-2:]
        for path, array in zip(paths, self.arrays, strict=True):
            real = array.dtype.kind in "biuf"
            if not (real and 2 <= array.ndim <= 4 and all(array.shape) and min(self.shape) > 1):
                raise InputError(
                    f"{path} holds {array.dtype} of shape {array.shape}: a spectrum or no image",
                    "give real numbers as [y, x], [image, y, x] or [tilt, defocus, y, x]",
                )
            if array.shape[-2:] != self.shape:
                raise InputError(
                    f"{path} has images of {array.shape[-2:]}, but {paths[0]} of {self.shape}",
                    "give images of one size",
                )
        self.dtype = np.result_type(*{array.dtype for array in self.arrays})
        #: The number of images in each file.
        self.lengths = [math.prod(array.shape[:-2]) for array in self.arrays]
        limits.check(self.name, sum(self.lengths), "images")
        needed = _WORKSPACE * math.prod(self.shape)
        memory.require(needed, f"an image of {self.name}", "check that the file is not damaged")
        #: For each image, the index of its file.
        self.files = np.repeat(np.arange(len(paths)), self.lengths)
        rows, columns = self.shape
        note("images", f"{len(self)} of {rows} × {columns} pixels, {self.dtype}", self.name)
        for topic, text in dict.fromkeys(n for stack in self.stacks for n in stack.notes.items()):
            note(topic, text)

    def __len__(self) -> int:
        return len(self.files)

    def read(self, number: int, window: tuple[slice, ...]) -> Values:
        file = self.files[number]
        array = self.arrays[file]
        index = np.unravel_index(number - sum(self.lengths[:file]), array.shape[:-2])
        return np.asarray(array[(*index, *window)], self.dtype)

    def joined(self, each: list[Metadata]) -> Metadata:
        """The settings of each file as one: lists for every image, and the rest if they agree."""
        if len(each) == 1:
            return dict(each[0])
        names = {name for metadata in each for name in metadata}
        return {name: self._merged(name, each) for name in names}

    def _merged(self, name: str, each: list[Metadata]) -> Setting:
        topic = name.replace("_", " ")
        values = []
        for path, metadata, length in zip(self.paths, each, self.lengths, strict=True):
            setting = metadata.get(name, Setting(None, f"{path} has no {topic}"))
            if (value := setting.value) is None:
                return setting
            if np.ndim(value):
                if value.ndim > 1 or length % len(value):
                    return Setting(None, f"the {topic} of {path} cannot be joined to the others")
                value = (np.tile if name == "defocus" else np.repeat)(value, length // len(value))
            values.append(value)
        source = f"{each[0][name].source} and the other files"
        if np.ndim(values[0]):
            # Each file's own lists are in one order, so its angles are those of its defoci.
            tilts = self._merged("tilt_angles", each).value if name == "defocus" else None
            return Setting(np.concatenate(values), source, angles=tilts)
        if np.allclose(values, values[0], rtol=1e-3):
            return Setting(float(np.median(values)), source)
        return Setting(None, f"the files differ in {topic} ({abridged(values)})")
