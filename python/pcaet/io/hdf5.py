"""What the library's HDF5 files share: a format name, a version, and named items."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._version import __version__
from ..runtime.arrays import Values
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from .arrays import Box, LazyArray
from .atomic import atomic_path, writing_to
from .origin import MARK
from .paths import Source, StrPath, input_file

if TYPE_CHECKING:
    import h5py

#: An open file or a group in it, for annotations: h5py is imported only when it is used.
Group: TypeAlias = "h5py.Group"
#: The newest version of each format.
VERSIONS = {
    "pcaet-series": 2,
    "pcaet-result": 1,
    "pcaet-alignment": 1,
    "pcaet-checkpoint": 2,
    "pcaet-wave": 1,
    "pcaet-errors": 1,
}


@contextmanager
def writing(path: Path, attributes: Mapping[str, Any] | None) -> Iterator[h5py.File]:
    """Make an empty file into HDF5 with these attributes; or if they are None, reopen it."""
    import h5py

    # Through a Python stream, a full disk is a plain OSError and no file lock is needed. With no
    # cache of chunks, that error comes from the write: HDF5 crashes on one from closing a dataset.
    with path.open("r+b") as stream:
        with h5py.File(stream, "w" if attributes else "r+", rdcc_nbytes=0) as file:
            file.attrs.update(attributes or {})
            yield file
        stream.flush()
        os.fsync(stream.fileno())  # The next to open it may be on another machine.


def _label(kind: str) -> dict[str, Any]:
    label = {"format": kind, "version": VERSIONS[kind], "pcaet_version": __version__}
    return label | ({"pcaet_origin": MARK.get()} if MARK.get() else {})


@contextmanager
def create(path: StrPath, kind: str) -> Iterator[h5py.File]:
    """Open a new file of the format `kind`, which appears at `path` once it is complete."""
    with atomic_path(path) as temporary, writing(temporary, _label(kind)) as file:
        yield file


def create_shared(
    path: Path, kind: str, ranks: Communicator, write: Callable[[h5py.File], object]
) -> None:
    """As `create`, but each rank in turn, from rank 0 on, calls `write` to add its part."""
    with nullcontext(path) if ranks.rank else atomic_path(path) as own:
        temporary = ranks.allgather(own)[0]

        def add_part() -> None:
            with writing_to(path), writing(temporary, None if ranks.rank else _label(kind)) as file:
                write(file)

        ranks.in_turn(add_part)
    ranks.allgather(None)  # no rank goes on before the file has its name


@contextmanager
def _unlocked(path: Path) -> Iterator[h5py.File]:
    """Through a Python stream, HDF5 neither needs a lock nor heeds another program's."""
    import h5py

    with path.open("rb") as stream, h5py.File(stream, "r") as root:
        yield root


@contextmanager
def opened(source: Source) -> Iterator[Reader]:
    """Open any HDF5 file, unless it would make the library read other files."""
    import h5py

    with source.reading() as path, _unlocked(path) as root:

        def leads_out(name: str, link: object) -> str | None:
            item = root[name] if isinstance(link, h5py.HardLink) else None
            stored_elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
            return name if stored_elsewhere or isinstance(link, h5py.ExternalLink) else None

        file = Reader(source, root)
        if name := root.visititems_links(leads_out):
            fault = "is a link to data elsewhere, which is not followed"
            raise file.error(name, fault, "copy the data into the file itself, or remove the link")
        yield file


@contextmanager
def read(path: StrPath, kind: str) -> Iterator[Reader]:
    """Open a file that is of the format `kind`, in a version that this library knows."""
    import h5py

    path = input_file(path)
    source = Source(path, "HDF5")
    cure = f"give a file with format {kind!r}"
    if kind == "pcaet-series":
        cure += ", which pcaet import makes of a microscope's files"
    if not h5py.is_hdf5(path):
        raise source.error("is not an HDF5 file", cure)
    with opened(source) as file:
        if (found := first(file.root, "format")) != kind:
            has = f"format {found!r}" if found else "no format attribute"
            raise source.error(f"has {has}", cure)
        version = file.attribute("version")
        if version not in range(1, VERSIONS[kind] + 1):
            known = f"but pcaet {__version__} reads versions 1 to {VERSIONS[kind]}"
            raise source.error(f"is {kind} version {version!r}, {known}", "upgrade pcaet")
        yield file


def first(item: h5py.HLObject, name: str) -> Any:
    """An attribute's first value, or "" for none. Other writers store bytes and arrays."""
    value = next(iter(np.ravel(item.attrs.get(name, "")).tolist()), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _fetch(path: Path, name: str, box: Box) -> Values:
    with _unlocked(path) as root:
        return np.asarray(root[name][box])


class Reader:
    """An open file, whose errors name the item and the file."""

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
        """An attribute that must be one number or one string."""
        if name not in self.root.attrs:
            raise self.source.error(f"has no attribute {name!r}", "add it")
        if (count := np.size(self.root.attrs[name])) != 1:
            raise self.source.error(f"has {count} values for {name!r}", "give one")
        return first(self.root, name)

    def dataset(self, name: str) -> h5py.Dataset:
        """The dataset called `name`, such as ``"group/item"``, unread."""
        import h5py

        if not isinstance(item := self.root.get(name), h5py.Dataset):
            raise self.source.error(f"has no dataset {name!r}", "add it")
        return item

    def array(self, name: str) -> Values:
        """A whole dataset, in this machine's byte order."""
        return self.lazy(name)[...]

    def lazy(self, name: str) -> LazyArray:
        """A dataset, unread. Each read opens the file anew."""
        item, fetch = self.dataset(name), partial(_fetch, self.source.absolute, name)
        return LazyArray(self.source, item.shape, item.dtype.newbyteorder("="), fetch)
