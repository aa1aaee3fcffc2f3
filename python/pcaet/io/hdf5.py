"""What the library's HDF5 files share: a format name, a version, and named items."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..runtime import memory
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from . import heaps
from .arrays import Box, LazyArray, native
from .atomic import atomic_path, unwritable
from .paths import Source, StrPath, input_file

if TYPE_CHECKING:
    import h5py

#: The newest version of each format. A file gets the oldest version that can hold what is in it.
VERSIONS = {
    "pcaet-series": 2,
    "pcaet-result": 1,
    "pcaet-alignment": 1,
    "pcaet-checkpoint": 1,
    "pcaet-wave": 1,
}
# As many soft links as HDF5 itself follows.
_MOST_LINKS = 16


@contextmanager
def writing(path: Path, *, new: bool) -> Iterator[h5py.File]:
    """Start a `new` HDF5 file in an empty one, or go on with one that was started."""
    import h5py

    # Through a Python stream, a full disk is a plain OSError and no file lock is needed.
    with path.open("r+b") as stream:
        with h5py.File(stream, "w" if new else "r+") as file:
            yield file
        stream.flush()
        os.fsync(stream.fileno())  # The next to open it may be on another machine.


def _label(file: h5py.File, kind: str, version: int) -> None:
    file.attrs.update(format=kind, version=version, pcaet_version=__version__)


@contextmanager
def create(path: StrPath, kind: str, version: int = 1) -> Iterator[h5py.File]:
    """Open a new file of the format `kind`, which appears at `path` once it is complete."""
    with atomic_path(path) as temporary, writing(temporary, new=True) as file:
        _label(file, kind, version)
        yield file


def create_shared(
    path: Path, kind: str, ranks: Communicator, write: Callable[[h5py.File], object]
) -> None:
    """As `create`, but each rank in turn, from rank 0 on, calls `write` to add its part."""
    with ExitStack() as finish:
        own = finish.enter_context(atomic_path(path)) if ranks.rank == 0 else path
        temporary = ranks.allgather(own)[0]

        def add_part() -> None:
            try:
                with writing(temporary, new=ranks.rank == 0) as file:
                    if ranks.rank == 0:
                        _label(file, kind, 1)
                    write(file)
            except OSError as error:
                raise unwritable(path, error) from error

        ranks.in_turn(add_part)
    ranks.allgather(None)  # no rank goes on before the file has its name


@contextmanager
def opened(source: Source) -> Iterator[Reader]:
    """Open any HDF5 file, unless it has damage that would hang or crash the library."""
    import h5py

    with source.reading() as path:
        if not heaps.are_intact(path):
            fault = f"the attributes or the names in {source.path} are damaged"
            raise InputError(fault, "copy it again")
        with h5py.File(path, "r") as root:
            yield Reader(source, root)


@contextmanager
def read(path: StrPath, kind: str) -> Iterator[Reader]:
    """Open a file that is of the format `kind`, in a version that this library knows."""
    import h5py

    path = input_file(path)
    source = Source(path, "HDF5")
    if not h5py.is_hdf5(path):
        raise source.error("is not an HDF5 file", f"give a {kind} file (.h5)")
    with opened(source) as file:
        found = file.attribute("format") if "format" in file.root.attrs else None
        if found != kind:
            has = "no format attribute" if found is None else f"format {found!r}"
            raise source.error(f"has {has}", f"give a file with format {kind!r}")
        version = file.attribute("version")
        if not isinstance(version, int | float) or version < 1 or version % 1:
            raise source.error(f"has version {version!r}", "make it a number such as 1")
        if version > VERSIONS[kind]:
            newer = f"newer than the version {VERSIONS[kind]} that pcaet {__version__} reads"
            raise source.error(f"is {kind} version {version:g}, {newer}", "upgrade pcaet")
        yield file


def optional(item: h5py.HLObject, name: str, default: Any) -> Any:
    """An attribute as h5py gives it, or the default if there is none of numbers or text."""
    usable = name in item.attrs and heaps.is_number_or_text(item, name)
    return item.attrs[name] if usable else default


class Reader:
    """An open file, whose items are checked before the library reads them."""

    def __init__(self, source: Source, root: h5py.File) -> None:
        self.source = source
        self.root = root

    def label(self, name: str) -> str:
        """An item, for a message."""
        return f"{name!r} in {self.source.path}"

    def error(self, name: str, fault: str, cure: str) -> InputError:
        """The error for a fault of one item."""
        return InputError(f"{self.label(name)} {fault}", cure)

    def attribute(self, name: str) -> Any:
        """An attribute as a number or a string. Other writers store bytes and 1-element arrays."""
        if name not in self.root.attrs:
            raise self.source.error(f"has no attribute {name!r}", "add it")
        if not heaps.is_number_or_text(self.root, name):
            raise self.error(name, "is neither a number nor text", "mend it")
        values = np.asarray(self.root.attrs[name])
        if values.size != 1:
            raise self.source.error(f"has {values.size} values for {name!r}", "give one")
        value = values.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def names(self) -> list[str]:
        """Of all the items. Groups are entered by hard links alone."""
        names: list[bytes] = []
        self.root.id.links.visit(names.append)
        return [name.decode(errors="replace") for name in names]

    def find(self, name: str) -> Any:
        """The group or dataset called `name`, or None. One that leaves the file is refused."""
        import h5py

        elsewhere = self.error(
            name,
            "is a link to data elsewhere, which is not followed",
            "copy the data into the file itself",
        )
        item = self.root
        parts = name.split("/")
        followed = 0
        while parts:
            if (part := parts.pop(0)) in ("", "."):
                continue
            link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None or followed > _MOST_LINKS:
                return None
            if isinstance(link, h5py.SoftLink):  # Its target may itself pass through another file.
                item = item.file if link.path.startswith("/") else item
                parts = link.path.split("/") + parts
                followed += 1
            elif isinstance(link, h5py.HardLink):
                item = item[part]
            else:
                raise elsewhere
        if isinstance(item, h5py.Dataset) and (item.is_virtual or item.external):
            raise elsewhere
        return item

    def dataset(self, name: str) -> h5py.Dataset:
        """The dataset called `name`, such as ``"group/item"``, unread."""
        import h5py

        item = self.find(name)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            raise self.source.error(f"has no dataset {name!r}", "add it")
        if item.id.get_type().get_class() == h5py.h5t.VLEN:  # if damaged, it crashes the library
            raise self.error(name, "is ragged", "store an array of numbers")
        if item.chunks:  # HDF5 unpacks a whole chunk to give any part of it.
            size = math.prod(item.chunks) * item.dtype.itemsize
            chunk = f"one chunk of {self.label(name)}"
            memory.require(size, chunk, "use smaller chunks")
        return item

    def array(self, name: str) -> NDArray[Any]:
        """A whole dataset, in this machine's byte order."""
        item = self.dataset(name)
        self.source.require(item.shape, item.dtype.itemsize, repr(name))
        return native(np.asarray(item[()]))

    def lazy(self, name: str) -> LazyArray:
        """A dataset, unread. Each read opens the file anew, so no lock is kept."""
        import h5py

        source = self.source

        def fetch(box: Box) -> NDArray[Any]:
            with source.reading() as path, h5py.File(path, "r") as root:
                return native(np.asarray(Reader(source, root).dataset(name)[box]))

        item = self.dataset(name)
        return LazyArray(source, item.shape, item.dtype.newbyteorder("="), fetch)


def check_whole(source: Source, factor: float) -> None:
    """Before another library reads a file, refuse links out of it and sizes beyond the memory."""
    import h5py

    with opened(source) as file:
        items = (file.find(name) for name in file.names())
        size = sum(
            math.prod(item.shape or ()) * item.dtype.itemsize
            for item in items
            if isinstance(item, h5py.Dataset)
        )
    cure = "if that size is right, export the images as MRC or TIFF"
    memory.require(min(size, 10**100) * factor, f"reading {source.path}", cure)
