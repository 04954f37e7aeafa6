"""The `cmlapp` command. Nothing slow is imported until Ctrl-C is taken care of."""

import atexit
import gc
import os
import signal
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

_COMMANDS = f"{__name__}.commands"
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # our libraries make about a million as they load, and keep them


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    raise SystemExit(import_module(_COMMANDS).run(arguments))


def program() -> NoReturn:
    """``main`` as a process."""
    if usual := signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop_at_once)  # an interrupted import can fail in any way
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    import_module(_COMMANDS)
    gc.freeze()  # collecting the many objects that numba's import leaves would only delay us
    atexit.register(gc.freeze)
    if usual:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    main()


def _stop_at_once(*_: object) -> NoReturn:
    os.write(2, b"Stopped.\n")
    os._exit(130)
