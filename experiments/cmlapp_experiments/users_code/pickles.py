"""cloudpickle, which sends a script's functions and classes whole, and those of a module by name."""

import dataclasses
import io
import pickle
import sys
from collections.abc import Mapping
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from cmlapp_experiments.users_code.files import digest, imports_in

Homes = Mapping[int, tuple[str, str]]  # by an object's id: the module that holds it, and its name there


class _Pickler(cloudpickle.Pickler):
    """An object that has a home goes by name, so that the function and that module go on sharing it."""

    def __init__(self, value: Any, homes: Homes) -> None:
        super().__init__(file := io.BytesIO())
        self._homes, self.packages = homes, set[str]()
        self.dump(value)
        self.content = file.getvalue()

    def persistent_id(self, value: Any) -> Any:
        if home := self._homes.get(id(value)):
            self.packages.add(home[0].partition(".")[0])
        return home

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self.packages.update(imports_in(value))
        module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        self.packages.add(str(module).partition(".")[0])

        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and isinstance(value, type) and "_flax_dataclass" in vars(value):
            fields = {field.name: dict(field.metadata) for field in dataclasses.fields(value)}
            return _flax_class, (value.__name__, value.__bases__, fields), *reduced[2:]
        return reduced


def _flax_class(name: str, bases: tuple[type, ...], fields: dict[str, Any]) -> type:
    """cloudpickle would make it empty and fill it later. By then flax has told JAX that it has no fields of its own."""
    body = {key: dataclasses.field(kw_only=True, metadata=metadata) for key, metadata in fields.items()}
    empty = type(bases[0])(name, bases, {"__annotations__": dict.fromkeys(fields, Any), **body})
    return import_module("flax.struct").dataclass(empty)


class _Fingerprinter(_Pickler):
    """The same pickle, less what differs from one process to the next. It is never loaded."""

    def persistent_id(self, value: Any) -> Any:
        if type(value) in (set, frozenset):
            return sorted(fingerprint(member, self._homes) for member in value)
        if type(value) is str:  # a pickle would tell whether equal texts are one object
            return int.from_bytes(b"." + value.encode(errors="surrogatepass"))
        return super().persistent_id(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # without its file and lines, which a notebook's cell changes at each run
            arguments = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
            return str, (value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, arguments)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or len(reduced) < 3:  # it goes by name
            return reduced
        (attributes, slots), name = reduced[2], value.__qualname__
        if isinstance(value, type):  # without the random id that cloudpickle gives it
            for made_by_python in ("__slotnames__", "__doc__"):  # a dataclass's text has its defaults' addresses
                attributes.pop(made_by_python, None)
            return str, (name, value.__bases__), (attributes, vars(value).get("_member_map_"))
        slots.pop("_cloudpickle_submodules")  # those that happen to be loaded
        if _is_of_a_module(value):  # whose globals are looked at one by one
            slots.pop("__globals__")
        return str, (name, value.__code__), (attributes, slots)


def _is_of_a_module(function: FunctionType) -> bool:
    name = function.__globals__.get("__name__", "__main__")
    is_whole = name == "__main__" or name in cloudpickle.list_registry_pickle_by_value()
    return not is_whole and getattr(sys.modules.get(name), "__dict__", None) is function.__globals__


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, home: tuple[str, str]) -> Any:
        return getattr(import_module(home[0]), home[1])


def dumps(value: Any, homes: Homes) -> tuple[bytes, set[str]]:
    """Also the top-level packages that it refers to."""
    pickler = _Pickler(value, homes)
    return pickler.content, pickler.packages


def loads(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


def fingerprint(value: Any, homes: Homes) -> str:
    return digest(_Fingerprinter(value, homes).content)
