"""The decorators of compiled code.

What makes kernels run fast is asked for by option, wherever numba has that option. What makes them compile sooner
reaches into numba's classes, so it is used only in the versions that we have tried; any other gets a warning when it
compiles. docs/benchmarks.md says what each of these saves.
"""

import hashlib
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.options import DefaultOptions
from numba.extending import overload

from cmlapp_gym.runtime.compiling import before_compiling

Function = TypeVar("Function", bound=Callable[..., object])

NEWEST_TRIED = (0, 68)

# Without numba's runtime (_nrt), passing an array costs no atomic reference counting.
_WANTED = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS: dict[str, Any] = {key: value for key, value in _WANTED.items() if hasattr(DefaultOptions, key)}
_UNWRAPPED = {"no_cpython_wrapper": True} if hasattr(DefaultOptions, "no_cpython_wrapper") else {}
_INLINED: dict[str, Any] = {"forceinline": True}
_LONG_CALLS: dict[str, Any] = {}

TUNED = False
if numba.version_info.short <= NEWEST_TRIED and not numba.config.DISABLE_JIT:
    with suppress(ImportError):
        from cmlapp_gym.kernels.cache import KernelCache
        from cmlapp_gym.kernels.pipelines import ForLinking, ForLongCalls

        TUNED = True
        _INLINED["pipeline_class"], _LONG_CALLS["pipeline_class"] = ForLinking, ForLongCalls


def _warn_of_untried_numba() -> None:
    tried = ".".join(map(str, NEWEST_TRIED))
    warnings.warn(
        f"cmlapp-gym was tuned for numba up to {tried}, and this is {numba.__version__}. Results are the same, but "
        "compiling takes about twice as long. A newer cmlapp-gym, or that numba, would mend it.",
        numba.NumbaPerformanceWarning,
        2,
    )


if not TUNED:
    before_compiling.append(_warn_of_untried_numba)


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call."""
    return numba.njit(**_OPTIONS, **_UNWRAPPED, **_INLINED)(function)


def helper(function: Function) -> Function:
    """Like ``inline``, for code that is too seldom run to be copied into each caller."""
    return numba.njit(**_OPTIONS, **_UNWRAPPED)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it where a folder is writable."""
    return _cached(function, _OPTIONS | _LONG_CALLS)


def step_kernel(function: Function) -> Function:
    """Like ``kernel``, for one that users call at every step, so that a microsecond counts."""
    return _cached(function, _OPTIONS)


def _cached(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # as when compiled: the random numbers overflow on purpose
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # nowhere to write
        if TUNED:
            _use_our_cache(compiled, KernelCache(function))
        else:  # numba names its files by this, so a change to a helper in another file leaves them behind
            function.__qualname__ += f"_{_digest_of_all_sources()}"
            compiled = numba.njit(cache=True, **options)(function)
    return compiled


def _use_our_cache(dispatcher: Any, kernel_cache: Any) -> None:
    """numba has no public way to choose one."""
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with kernel_cache.turn_to_compile(signature, dispatcher.targetctx.codegen()):
            return load_or_compile(signature)

    vars(dispatcher).update(_cache=kernel_cache, compile=in_turn)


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

    return compiled if numba.config.DISABLE_JIT else cast(Function, call)


@cache
def entry_for(compiled: Function, *kind: object) -> Function:
    """``fixed_types`` for a kernel whose arguments come in several sets of types, which ``kind`` tells apart."""
    return fixed_types(compiled)
