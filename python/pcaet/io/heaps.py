"""A check of the heaps that hold an HDF5 file's strings and the names of its items.

They have no checksum, and the library trusts them. With one byte set to 0 or 255, HDF5 2.0.0 hung
on 5 of 157 damaged heaps, and ended the process with SIGSEGV on 1 of 87 damaged attribute
headers. For a string with a damaged length it fills up to 4 GB.
"""

from __future__ import annotations

import functools
import io
import itertools
import math
import os
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

_SUPERBLOCK = b"\x89HDF\r\n\x1a\n"
_LOCAL_SIGNATURE = b"HEAP\0"
_END_OF_LIST = 1
_SIGNATURE = b"GCOL\1"
# A heap, and each object in it, starts with this many bytes, of which the last eight are its size.
_HEADER = 16
# Before an attribute's name: the version, and the sizes of the name, the type and the space.
# Version 3 has one byte more.
_ATTRIBUTE = struct.Struct("<BxHHH")
_VARIABLE_LENGTH = 9  # the class of a type
_NULL_SPACE = 2
_LONGEST_NAME = 1024


class _CheckedFile(io.FileIO):
    """A file that checks each heap as the library reads it."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.damaged = False
        self._size = os.fstat(self.fileno()).st_size
        self._blocks: list[tuple[int, bytes]] = []
        self._searched: dict[bytes, int] = {}  # how many of the blocks, for each name

    def _refuse(self) -> NoReturn:
        self.damaged = True
        raise OSError

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        if self._has_broken_objects(start) or self._has_endless_list(start):
            self._refuse()
        # What starts in this block may end in the next.
        self._blocks.append((start, self._bytes(start, len(buffer) + _LONGEST_NAME)))
        return super().readinto(buffer) or 0

    def check_lengths(self, name: bytes) -> None:
        """Refuse any attribute of this name whose strings outgrow their type or the file."""
        step = 8 + self._superblock[1]  # a length, a heap's address and an index in it
        blocks = self._blocks[self._searched.get(name, 0) :]
        self._searched[name] = len(self._blocks)
        for start, block in blocks:
            for found in re.finditer(re.escape(name) + b"\0", block):
                at, count = self._strings(start + found.start(), len(name) + 1, step)
                values = self._bytes(at, step * count)
                lengths = (values[n : n + 4] for n in range(0, len(values), step))
                if sum(int.from_bytes(length, "little") for length in lengths) > self._size:
                    self._refuse()

    def _strings(self, name: int, size: int, step: int) -> tuple[int, int]:
        """The place and the number of the strings, if an attribute's name of this size is here."""
        for versions, before in (((1, 2), _ATTRIBUTE.size), ((3,), _ATTRIBUTE.size + 1)):
            header = self._bytes(name - before, _ATTRIBUTE.size).ljust(_ATTRIBUTE.size, b"\0")
            version, *sizes = _ATTRIBUTE.unpack(header)
            if version in versions and sizes[0] == size:
                padded = (n + -n % 8 * (version == 1) for n in sizes)
                _, kind, space, values = itertools.accumulate(padded, initial=name)
                if self._number(kind, 1) & 15 == _VARIABLE_LENGTH:
                    if self._number(kind + 4, 4) < step:  # The library would read past its copy.
                        self._refuse()
                    return values, self._elements(space)
        return 0, 0

    def _elements(self, space: int) -> int:
        version, rank, _, kind = self._bytes(space, 4).ljust(4, b"\0")
        if version > 1 and kind == _NULL_SPACE:
            return 0
        first, length = space + (8 if version == 1 else 4), self._superblock[2]
        return math.prod(self._number(first + n * length, length) for n in range(rank))

    @functools.cached_property
    def _superblock(self) -> tuple[int, int, int]:
        """The place from which addresses count, and the bytes in an address and in a length."""
        places = (0, *(512 << n for n in range(32)))
        base = next(at for at in places if self._bytes(at, len(_SUPERBLOCK)) == _SUPERBLOCK)
        address, length = self._bytes(base + (13 if self._number(base + 8, 1) < 2 else 9), 2)
        return base, address, length

    def _has_endless_list(self, start: int) -> bool:
        """Whether this is a group's heap whose free blocks lead in a circle."""
        if self._bytes(start, len(_LOCAL_SIGNATURE)) != _LOCAL_SIGNATURE:
            return False
        base, address, length = self._superblock
        size, block = (self._number(start + 8 + n * length, length) for n in range(2))
        data = base + self._number(start + 8 + 2 * length, address)
        seen = {_END_OF_LIST}
        while block < size and block not in seen:
            seen.add(block)
            block = self._number(data + block, length)
        return block < size and block != _END_OF_LIST

    def _has_broken_objects(self, start: int) -> bool:
        """Whether this is a heap of strings whose objects do not fill it."""
        if self._bytes(start, len(_SIGNATURE)) != _SIGNATURE:
            return False
        at, end = start + _HEADER, start + self._header(start)[1]
        while at + _HEADER <= end:
            index, size = self._header(at)
            # Object 0 is the free space, whose size includes its header.
            step = _HEADER + size + -size % 8 if index else size
            if not 0 < step <= end - at:
                return True
            at += step
        return False

    def _header(self, at: int) -> tuple[int, ...]:
        return struct.unpack("<H6xQ", self._bytes(at, _HEADER).ljust(_HEADER, b"\0"))

    def _number(self, at: int, size: int) -> int:
        return int.from_bytes(self._bytes(at, size), "little")

    def _bytes(self, at: int, size: int) -> bytes:
        inside = 0 <= at < self._size
        return os.pread(self.fileno(), min(size, self._size - at), at) if inside else b""


def is_number_or_text(item: Any, name: str) -> bool:
    """Whether an attribute holds numbers or text. Reading a damaged type crashes the library."""
    import h5py

    kinds = h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.ENUM, h5py.h5t.STRING, h5py.h5t.ARRAY
    return item.attrs.get_id(name).get_type().get_class() in kinds


def are_intact(path: Path) -> bool:
    """Whether all heaps are safe to read. It raises if the file does not open."""
    import h5py

    def read_attributes(item: Any) -> None:
        for name in list(item.attrs):
            with suppress(Exception):
                if is_number_or_text(item, name) and not stream.damaged:
                    attribute = item.attrs.get_id(name)
                    if attribute.dtype.hasobject:
                        stream.check_lengths(attribute.name)
                    item.attrs[name]

    with _CheckedFile(path) as stream:
        try:
            file = h5py.File(stream, "r")
        except OSError:
            if stream.damaged:
                return False
            raise
        with file:
            try:
                read_attributes(file)
                file.visititems(lambda _, item: read_attributes(item))
            except Exception:  # what was not reached could still be read by name, unchecked
                return False
        return not stream.damaged
