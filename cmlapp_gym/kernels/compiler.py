"""The decorators of compiled code.

They lean on numba's insides to compile and call sooner, but only in the versions that we have tried. Any other gets
the same kernels by numba's public interface, and so does ``NUMBA_DISABLE_JIT=1``.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

import cmlapp_gym.runtime.compiling  # noqa: F401 (it listens for compilations)

Function = TypeVar("Function", bound=Callable[..., object])

TUNED = False
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_UNWRAPPED: dict[str, Any] = {}
_INLINED: dict[str, Any] = {}
if (0, 61) <= numba.version_info.short <= (0, 68) and not numba.config.DISABLE_JIT:
    with suppress(ImportError):
        from cmlapp_gym.kernels.cache import KernelCache
        from cmlapp_gym.kernels.linking import ForLinking

        TUNED = True
        # Without numba's runtime (_nrt), passing an array costs no atomic reference counting.
        _OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}
        _UNWRAPPED, _INLINED = {"no_cpython_wrapper": True}, {"forceinline": True, "pipeline_class": ForLinking}


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call."""
    return numba.njit(**_OPTIONS, **_UNWRAPPED, **_INLINED)(function)


def helper(function: Function) -> Function:
    """Like ``inline``, for code that is too seldom run to be copied into each caller."""
    return numba.njit(**_OPTIONS, **_UNWRAPPED)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it where a folder is writable."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # as when compiled: the random numbers overflow on purpose
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # nowhere to write
        if TUNED:
            compiled._cache = KernelCache(function)  # noqa: SLF001 (numba has no public way to choose one)
        else:  # numba names its files by this, so a change to a helper in another file leaves them behind
            function.__qualname__ += f"_{_digest_of_all_sources()}"
            compiled = numba.njit(cache=True, **_OPTIONS)(function)
    return compiled


@cache
def _digest_of_all_sources() -> str:
    packages = filter(None, map(find_spec, ("cmlapp_gym", "cmlapp_agents", "cmlapp_shop")))
    paths = sorted(path for package in packages for path in Path(package.origin or "").parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()[:12]


def uncompiled(function: Function) -> Any:
    """A helper as plain Python, which may then take whole arrays."""
    return getattr(function, "py_func", function)


def by_record(function: Function) -> Function:
    """In kernels, a call compiles the method of the same name on its first argument, which is a NamedTuple."""

    @wraps(function)
    def find(record: Any, *_: object) -> Any:
        return getattr(record.instance_class, function.__name__)

    overload(function, jit_options=_OPTIONS | _INLINED, strict=False)(find)
    return function


def fixed_types(compiled: Function) -> Function:
    """Skip numba's search by argument types, which costs microseconds. Callers must never vary them."""
    entry = None

    def call(*arguments: object) -> object:
        nonlocal entry
        if entry is None:
            entry = compiled.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]
        return entry(*arguments)

    return cast(Function, call) if TUNED else compiled


@cache
def entry_for(compiled: Function, *kind: object) -> Function:
    """``fixed_types`` for a kernel whose arguments come in several sets of types, which ``kind`` tells apart."""
    return fixed_types(compiled)
