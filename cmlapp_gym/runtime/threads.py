"""Run serial ``nogil`` kernels side by side.

numba's own threading layers abort after a fork or under concurrent calls. These threads live only as
long as one computation. Callers cut their work into pieces that do not depend on the number of threads,
so results do not either.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import Self, TypeVar

import numba
from threadpoolctl import threadpool_limits

from cmlapp_gym.errors import InputError

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_share_of_cores: ContextVar[int | None] = ContextVar("share_of_cores", default=None)


def thread_count() -> int:
    """``CMLAPP_THREADS``, or else this job's share of numba's count: ``NUMBA_NUM_THREADS`` or every usable core."""
    setting = os.environ.get("CMLAPP_THREADS") or str(_share_of_cores.get() or numba.config.NUMBA_NUM_THREADS)
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"CMLAPP_THREADS must be a whole number from 1, not {setting!r}")
    return int(setting)


@contextmanager
def sharing_cores(workers: int, most: int) -> Iterator[None]:
    """For a job of one of so many workers on this machine."""
    token = _share_of_cores.set(max(1, min(most, numba.config.NUMBA_NUM_THREADS // workers)))
    try:
        yield
    finally:
        _share_of_cores.reset(token)


def one_blas_thread() -> AbstractContextManager[object]:
    """Threads inside BLAS would make a result depend on their number."""
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, and only those that are loaded can be limited)

    return threadpool_limits(1, "blas")


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Networks this small gain nothing from more, and their sums would depend on the number. It imports nothing."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        yield


class Threads:
    """A pool whose ``map`` keeps the order and runs only a little ahead, so memory stays flat."""

    def __init__(self, parallel: bool = True) -> None:
        self._count = thread_count() if parallel else 1
        self._pool = ThreadPoolExecutor(self._count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Piece], Result], pieces: Iterable[Piece]) -> Iterator[Result]:
        pieces = iter(pieces)
        first = list(islice(pieces, 2))
        if self._count == 1 or len(first) < 2:
            yield from map(work, chain(first, pieces))
            return
        running: deque[Future[Result]] = deque()
        for piece in chain(first, pieces):
            running.append(self._pool.submit(work, piece))
            if len(running) > 2 * self._count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def spans(total: int, length: int) -> Iterator[range]:
    """``range(total)`` in pieces of at most ``length``."""
    return (range(start, min(start + length, total)) for start in range(0, total, length))
