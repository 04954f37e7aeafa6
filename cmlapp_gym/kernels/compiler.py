"""The decorators of compiled code."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Without numba's runtime (_nrt), passing an array costs no atomic reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call."""
    return numba.njit(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it where a folder is writable.

    numba's cache misses a change to a helper in another file. It names its files after the function, so
    a digest of all kernel sources in that name keeps a stale kernel from ever being found.
    """
    own_folder = Path(inspect.getfile(function)).parent
    function.__qualname__ += f"_{_digest(Path(__file__).parent)}{_digest(own_folder)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write
        return numba.njit(**_OPTIONS)(function)


def fixed_types(compiled: Function) -> Function:
    """Skip numba's search by argument types, which costs microseconds. Callers must never vary them."""
    entry = None

    def call(*arguments: object) -> object:
        nonlocal entry
        if entry is None:
            entry = compiled.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]
        return entry(*arguments)

    return cast(Function, call)


@cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:10]
