"""numba's cache, made safe: a stale, damaged or unwritable file costs only a compilation."""

import hashlib
import inspect
import pickle
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from cmlapp_gym.runtime.compiling import is_ours


class KernelCache(FunctionCache):
    """Seals each entry with a digest of its bytes, its argument types and its sources.

    numba alone misses a change to a helper in another file, and runs whatever a damaged file holds.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own `refresh` also imports its whole compiler: 60 MB that loading never uses.
        rtsys.initialize(context)
        try:
            entry = self._cache_file.load(key := _key(signature, context.codegen()))
            if entry and entry[0] == self._seal(signature, key, entry[1]):
                return self._impl.rebuild(context, pickle.loads(entry[1]))
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        key, content = _key(signature, compiled.codegen), dumps(self._impl.reduce(compiled))
        with suppress(Exception):
            self._impl.locator.ensure_cache_path()
            self._cache_file.save(key, (self._seal(signature, key, content), content))

    def _seal(self, signature: Any, key: str, content: bytes) -> str:
        records = [getattr(argument, "instance_class", None) for argument in signature]
        sources = sorted(_sources([self._py_func, *records], set()))
        return hashlib.sha256(f"{key}{sources}".encode() + content).hexdigest()


def _key(signature: Any, codegen: Any) -> str:
    return f"{signature}{codegen.magic_tuple()}"


def _sources(things: Iterable[Any], seen: set[Any]) -> set[str]:
    """A digest of each file whose code these functions and records reach, and the constants that they read."""
    found = set()
    for thing in things:
        thing = getattr(thing, "py_func", thing)
        if isinstance(thing, FunctionType | type) and is_ours(thing) and thing not in seen:
            seen.add(thing)
            found.add(_file_digest(inspect.getfile(thing)))
            names = vars(thing) if isinstance(thing, type) else thing.__globals__
            used = {name: names.get(name) for name in (names if isinstance(thing, type) else thing.__code__.co_names)}
            found |= {f"{name}={value}" for name, value in used.items() if name.isupper() and value is not None}
            found |= _sources(used.values(), seen)
    return found


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
