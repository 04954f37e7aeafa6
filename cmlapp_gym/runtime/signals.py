"""Let a process that is told to end tidy up first."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Ended(BaseException):
    pass


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Run the ``finally`` blocks inside before SIGTERM ends the process. A handler of the program's own stays."""
    in_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in _ENDINGS if in_main and signal.getsignal(number) is signal.SIG_DFL]
    heard = []

    def unwind(number: int, _: object) -> None:
        heard.append(number)
        if len(heard) == 1:
            raise _Ended

    for number in ours:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
        if heard:
            signal.raise_signal(heard[0])
