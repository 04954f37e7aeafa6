"""The decorators of compiled code."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

import cmlapp_gym.runtime.compiling  # noqa: F401 (it listens for compilations)
from cmlapp_gym.kernels.cache import KernelCache
from cmlapp_gym.kernels.linking import HELPER_PIPELINE

Function = TypeVar("Function", bound=Callable[..., object])

# Without numba's runtime (_nrt), passing an array costs no atomic reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, pipeline_class=HELPER_PIPELINE, **_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Like ``inline``, for code that is too seldom run to be copied into each caller."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it where a folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # nowhere to write
        compiled._cache = KernelCache(function)  # noqa: SLF001 (numba has no public way to choose one)
    return compiled


def by_record(function: Function) -> Function:
    """In kernels, a call compiles the method of the same name on its first argument, which is a NamedTuple."""

    @wraps(function)
    def find(record: Any, *_: object) -> Any:
        return getattr(record.instance_class, function.__name__)

    options = {**_OPTIONS, "forceinline": True, "pipeline_class": HELPER_PIPELINE}
    overload(function, jit_options=options, strict=False)(find)
    return function


def fixed_types(compiled: Function) -> Function:
    """Skip numba's search by argument types, which costs microseconds. Callers must never vary them."""
    entry = None

    def call(*arguments: object) -> object:
        nonlocal entry
        if entry is None:
            entry = compiled.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]
        return entry(*arguments)

    return cast(Function, call)
