"""Refuse what cannot fit, before taking it."""

from contextlib import suppress
from pathlib import Path

import psutil

from cmlapp_gym.errors import TooLargeError

_ALWAYS_FITS = 64e6
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def free_memory() -> float:
    """Bytes that this process can still take, under the machine's, the container's and its own limit."""
    process = psutil.Process()
    room = [psutil.virtual_memory().available]
    with suppress(OSError, ValueError):
        room.append(int(_CGROUP_LIMIT.read_text()) - process.memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    return 0.8 * min(room)


def require_memory(needed: float, what: str, advice: str) -> None:
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise TooLargeError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {advice}"
        )
