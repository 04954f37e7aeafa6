"""A user's function on its way to the workers, and a fingerprint that tells whether saved runs came from it."""

import hashlib
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from os import PathLike
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from cmlapp_gym import InputError

_OURS = ("cmlapp_gym", "cmlapp_agents", "cmlapp_shop", "cmlapp_experiments")
_WRAPPED = ("__wrapped__", "__func__", "fget", "func")  # where a decorator keeps its function


class SentFunction(NamedTuple):
    fingerprint: str
    pickled: bytes
    folders: tuple[str, ...]  # of the user's modules, for what the function imports only when it runs

    def received(self) -> Callable[..., Any]:
        sys.path.extend(folder for folder in self.folders if folder not in sys.path)
        return cloudpickle.loads(self.pickled)


def send(function: Callable[..., Any]) -> SentFunction:
    """The user's own code goes by value, since a worker may not have their files. Libraries go by name."""
    contents = _Contents()
    try:
        fingerprint = hashlib.sha256(b"\0".join(contents.of(function))).hexdigest()[:20]
        with ExitStack() as stack:
            for name in contents.modules.keys() - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(contents.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, contents.modules[name])
            pickled = cloudpickle.dumps(function)
    except Exception as error:  # whatever the user's objects raise when they are pickled
        raise InputError(
            f"the training function cannot be sent to another process: {error}. Make that object inside the function."
        ) from None
    files = (vars(module).get("__file__") for name, module in contents.modules.items() if "." not in name)
    return SentFunction(fingerprint, pickled, tuple(sorted({str(Path(file).parent) for file in files if file})))


class _Contents:
    """All the code and data that a value refers to. Unlike a pickle, it is the same in every process."""

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}  # the user's, among them
        self._seen: dict[int, Any] = {}  # it keeps each value, so that no other takes its id

    def of(self, value: Any) -> Iterator[bytes]:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes | PathLike):
            yield repr(value).encode()
        elif isinstance(value, set | frozenset):
            yield from sorted(b"".join(self.of(item)) for item in value)
        elif type(value) is tuple or id(value) not in self._seen:
            self._seen[id(value)] = value
            yield type(value).__name__.encode()
            for part in self._parts(value):
                yield from self.of(part)

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (tuple, list) or isinstance(value, type(iter([])) | type(iter({}.items()))):
            return list(value)
        if type(value) is dict:
            return list(value.items())
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, ModuleType):
            return _named_values(vars(value)) if self._is_the_users(value.__name__) else [value.__name__]
        if isinstance(value, type):
            own = [value.__bases__, *_named_values(vars(value))] if self._is_the_users(value.__module__) else []
            return [value.__qualname__, *own]
        with suppress(Exception):  # not everything can be read as an array, or pickled
            if hasattr(value, "__array__") and (array := np.asarray(value)).dtype != object:
                return [array.shape, hashlib.sha256(array.tobytes()).digest()]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        with suppress(Exception):
            return [value.__reduce_ex__(4)]
        return [getattr(value, name, None) for name in _WRAPPED]

    def _parts_of_function(self, function: FunctionType) -> list[Any]:
        enclosed = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                enclosed.append(cell.cell_contents)
        if not self._is_the_users(module := function.__globals__.get("__name__", "__main__")):
            return [module, function.__qualname__, enclosed]
        used = [(name, function.__globals__.get(name)) for name in sorted(_names_in(function.__code__))]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, used]

    def _is_the_users(self, name: str) -> bool:
        """Also notes the module, if it is."""
        if name == "__main__" or (module := sys.modules.get(name)) is None:
            return True
        file, package = Path(vars(module).get("__file__") or ""), name.partition(".")[0]
        is_installed = {"site-packages", "dist-packages"} & set(file.parts)
        if (
            file.suffix != ".py"
            or package in _OURS
            or is_installed
            or file.is_relative_to(sysconfig.get_path("stdlib"))
        ):
            return False
        self.modules[name] = module
        return True


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _named_values(namespace: Mapping[str, Any]) -> list[Any]:
    """Without Python's own entries, which hold paths and line numbers."""
    return [item for item in namespace.items() if not item[0].startswith("__") or isinstance(item[1], FunctionType)]
