"""How much memory the process may take, and the refusal of work that needs more."""

import ctypes
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .checks import InputError

# Up to this size, a need is not worth reading the limits from /proc.
_UNCHECKED_BYTES = 1 << 24
_PROC = Path("/proc")
_GROUPS = Path("/sys/fs/cgroup")


def _fields(path: Path) -> dict[str, int]:
    """The numbers of a kernel file with one name and one number on each line."""
    with suppress(OSError):
        lines = [line.replace(":", " ").split() for line in path.read_text().splitlines()]
        return {words[0]: int(words[1]) for words in lines if len(words) > 1 and words[1].isdigit()}
    return {}


def _group_room() -> Iterator[int]:
    """What each control group that holds the process has left, not counting its file cache."""
    try:
        lines = (_PROC / "self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers not in ("", "memory"):
            continue
        limit = "memory.limit_in_bytes" if controllers else "memory.max"  # cgroup v1, or v2
        used = "total_rss" if controllers else "anon"
        own = Path(name.lstrip("/"))
        for folder in (_GROUPS / controllers / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such group in this container, or "max"
                allowed = int((folder / limit).read_text())
                yield allowed - _fields(folder / "memory.stat").get(used, 0)


def available() -> float:
    """The bytes that can still be allocated without swapping. ``PCAET_MEMORY`` (GB) overrides."""
    if setting := os.environ.get("PCAET_MEMORY"):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise InputError(f"PCAET_MEMORY must be a number of GB, got {setting!r}")
    free = _fields(_PROC / "meminfo").get("MemAvailable")
    machine = 1024 * free if free else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    rooms = [machine, *_group_room()]
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:  # ulimit -v
        rooms.append(limit - 1024 * _fields(_PROC / "self/status").get("VmSize", 0))
    return max(min(rooms), 0)


def resident() -> int:
    """The bytes that the process holds now, or 0 where the system does not say."""
    return 1024 * _fields(_PROC / "self/status").get("VmRSS", 0)


def gigabytes(size: float) -> str:
    """A number of bytes as text."""
    return f"{size / 1e9:,.0f} GB" if 1e11 <= size < 1e18 else f"{size / 1e9:.3g} GB"


def require(size: float, what: str, cure: str) -> None:
    """Refuse `what` if its `size` in bytes is more than is available."""
    if size > _UNCHECKED_BYTES and size > (room := available()):
        need = f"{what} needs about {gigabytes(size)} of memory"
        raise InputError(f"{need}, but {gigabytes(room)} is available", cure)


def trim() -> None:
    """Give freed memory back to the system. glibc would keep it, in a heap for each thread."""
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
