"""Refuse what cannot fit, before taking it."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from cmlapp_gym.errors import TooLargeError

_ALWAYS_FITS = 64e6
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By cgroup's controller, which version 2 leaves blank: its limit, its usage, and the file cache that it would drop.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_memory() -> float:
    """Bytes that this process can still take, under the machine's, the container's and its own limit."""
    process = psutil.Process()
    room = [psutil.virtual_memory().available, *_room_in_groups()]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    return 0.8 * max(0, min(room))


def _room_in_groups() -> Iterator[int]:
    """What is left in this process's control group, and in each one above it."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        for controller in _GROUP_FILES.keys() & controllers.split(","):
            limit, usage, cache = _GROUP_FILES[controller]
            innermost = Path(name.lstrip("/"))
            for group in (_GROUPS / controller / path for path in (innermost, *innermost.parents)):
                with suppress(OSError, ValueError):  # no such group in this container, or no limit
                    room = int((group / limit).read_text()) - int((group / usage).read_text())
                    with suppress(OSError):
                        statistics = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                        room += int(statistics.get(cache, 0))
                    yield room


@contextmanager
def without_collection() -> Iterator[None]:
    """For work that makes millions of objects and no cycles. Looking through them would double its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def require_memory(needed: float, what: str, advice: str) -> None:
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise TooLargeError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {advice}"
        )
