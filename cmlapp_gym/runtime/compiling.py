"""Tell a terminal that kernels are compiling, and keep that time out of estimates."""

import gc
import sys
import time
from collections.abc import Callable
from typing import Any

from numba.core import event

before_compiling: list[Callable[[], object]] = []  # each is called once, when a kernel is next missing from the cache


def is_ours(code: object) -> bool:
    return str(getattr(code, "__module__", None)).startswith(("cmlapp_gym.", "cmlapp_agents.", "cmlapp_shop."))


class _Watch(event.Listener):
    def __init__(self) -> None:
        self.seconds, self._depth, self._began = 0.0, 0, 0.0
        self._told, self._collecting = False, False

    def on_start(self, compiling: Any) -> None:
        """Listeners are global, so this also hears everyone else's compilations, whose data may be anything."""
        dispatcher = compiling.data.get("dispatcher") if isinstance(compiling.data, dict) else None
        if self._depth == 0 and not is_ours(getattr(dispatcher, "py_func", None)):
            return
        while before_compiling:
            before_compiling.pop()()
        self._depth += 1
        if self._depth == 1:
            self._began, self._collecting = time.monotonic(), gc.isenabled()
            gc.disable()  # the compiler makes millions of objects, and looking through them doubles its time
            if not self._told and on_a_terminal():
                print("\rCompiling kernels. Later runs find them in a cache.".ljust(70), file=sys.stderr, flush=True)
            self._told = True

    def on_end(self, _: Any) -> None:
        if self._depth == 1:
            self.seconds += time.monotonic() - self._began
            if self._collecting:
                gc.enable()
        self._depth = max(0, self._depth - 1)


_watch = _Watch()
event.register("numba:compile", _watch)


def working_time() -> float:
    """A clock that does not count compiling."""
    return time.monotonic() - _watch.seconds


def on_a_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())
