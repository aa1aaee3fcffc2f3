"""A check of the heaps that hold an HDF5 file's strings.

They have no checksum, and on one with a damaged size the HDF5 library loops for ever.
"""

from __future__ import annotations

import io
import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

_SIGNATURE = b"GCOL\1"
# A heap, and each object in it, starts with this many bytes, of which the last eight are its size.
_HEADER = 16


class _DamagedError(Exception):
    pass


class _Watched(io.FileIO):
    """A file that checks each heap as the library starts to read it."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        if os.pread(self.fileno(), len(_SIGNATURE), start) == _SIGNATURE:
            at, end = start + _HEADER, start + self._header(start)[1]
            while at + _HEADER <= end:
                index, size = self._header(at)
                # Object 0 is the free space, whose size includes its header.
                step = _HEADER + size + -size % 8 if index else size
                if not 0 < step <= end - at:
                    raise _DamagedError
                at += step
        return super().readinto(buffer) or 0

    def _header(self, at: int) -> tuple[int, ...]:
        return struct.unpack("<H6xQ", os.pread(self.fileno(), _HEADER, at).ljust(_HEADER, b"\0"))


def sound(path: Path) -> bool:
    """Whether the root's attributes can be read without a hang. It finds no other fault."""
    import h5py

    with suppress(Exception), _Watched(path) as stream, h5py.File(stream, "r") as file:
        for name in file.attrs:
            try:
                file.attrs[name]
            except _DamagedError:
                return False
            except Exception:
                continue
    return True
