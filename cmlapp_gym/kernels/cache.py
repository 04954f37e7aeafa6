"""numba's cache, made safe: a stale, damaged or unwritable file costs only a compilation."""

import hashlib
import inspect
import pickle
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from cmlapp_gym.runtime.compiling import is_ours
from cmlapp_gym.storage.recovery import holding

_PATIENCE = 60.0  # seconds to wait for another process that is compiling the same kernel


class KernelCache(FunctionCache):
    """Seals each entry with a digest of its bytes, its argument types and its sources.

    numba alone misses a change to a helper in another file, and runs whatever a damaged file holds. It also keeps one
    index for all of a kernel's types, so that processes which compile at the same time lose each other's entries.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own `refresh` also imports its whole compiler: 60 MB that loading never uses.
        rtsys.initialize(context)
        key = _key(signature, context.codegen())
        try:
            entry = self._file(key).load(key)
            if entry and entry[0] == self._seal(signature, key, entry[1]):
                return self._impl.rebuild(context, pickle.loads(entry[1]))
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self._file(key).flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        key, content = _key(signature, compiled.codegen), dumps(self._impl.reduce(compiled))
        with suppress(Exception):
            self._impl.locator.ensure_cache_path()
            self._file(key).save(key, (self._seal(signature, key, content), content))

    @contextmanager
    def turn_to_compile(self, signature: Any, codegen: Any) -> Iterator[None]:
        """Of processes that lack the same kernel, one compiles it, and the others wait and then load it."""
        path = Path(self.cache_path, self._name_of(_key(signature, codegen)))
        with ExitStack() as stack:
            if not Path(f"{path}.1.nbc").exists():
                with suppress(OSError):
                    stack.enter_context(holding(Path(f"{path}.lock"), _PATIENCE))
            yield

    def _name_of(self, key: str) -> str:
        return f"{self._impl.filename_base}-{hashlib.sha256(key.encode()).hexdigest()[:12]}"

    def _file(self, key: str) -> Any:
        return IndexDataCacheFile(self.cache_path, self._name_of(key), self._impl.locator.get_source_stamp())

    def _seal(self, signature: Any, key: str, content: bytes) -> str:
        sources = sorted(_sources([self._py_func, *_records(signature)], set()))
        return hashlib.sha256(f"{key}{sources}".encode() + content).hexdigest()


def _key(signature: Any, codegen: Any) -> str:
    return f"{signature}{codegen.magic_tuple()}"


def _records(kinds: Iterable[Any]) -> Iterator[type]:
    """The NamedTuples among these types and within them, whose methods a kernel may call."""
    for kind in kinds:
        if hasattr(kind, "instance_class"):
            yield kind.instance_class
            yield from _records(kind)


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
