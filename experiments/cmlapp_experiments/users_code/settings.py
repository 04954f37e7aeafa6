"""What a module holds in this process, which a new import would not give it, as after ``mine.RATE = 0.3``."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from cmlapp_experiments.users_code import pickles

_IMMUTABLE = type(None), bool, int, float, complex, str, bytes, tuple, frozenset


class Setting(NamedTuple):
    fingerprint: str
    pickled: bytes


Settings = dict[tuple[str, str], Setting]  # by owner and name. An owner is a class or function, or "" for the module


def settings_of(module: ModuleType) -> tuple[Settings, set[str]]:
    """Also the top-level packages that they refer to."""
    settings, packages = {}, set()
    for place, value in _values_in(module):
        with suppress(Exception):  # such as a lock or an open file, which the import makes again
            pickled, referred_to = pickles.dumps(value, {})
            settings[place] = Setting(pickles.fingerprint(value, {}), pickled)
            packages |= referred_to
    return settings, packages


def apply(settings: Settings, module: ModuleType) -> None:
    """Only what differs is replaced, since a copy would part from whatever else refers to it."""
    own = dict(_values_in(module))
    for (owner, name), setting in settings.items():
        is_same = False
        with suppress(Exception):
            is_same = pickles.fingerprint(own[owner, name], {}) == setting.fingerprint
        if not is_same:
            setattr(getattr(module, owner) if owner else module, name, pickles.loads(setting.pickled))


def homes_in(modules: Mapping[str, ModuleType]) -> pickles.Homes:
    """Of the objects that can change, and that a pickle would copy."""
    homes: dict[int, tuple[str, str]] = {}
    for name, module in modules.items():
        for key, value in _entries(module):
            if not (isinstance(value, (*_IMMUTABLE, ModuleType)) or _has_its_own_name(value)):
                homes.setdefault(id(value), (name, key))
    return homes


def _has_its_own_name(value: Any) -> bool:
    with suppress(Exception):
        return getattr(sys.modules[value.__module__], value.__name__) is value
    return False


def _values_in(module: ModuleType) -> Iterator[tuple[tuple[str, str], Any]]:
    for name, value in _entries(module):
        is_a_submodule = isinstance(value, ModuleType) and value.__name__ == f"{module.__name__}.{name}"
        if not is_a_submodule:
            yield ("", name), value
        if isinstance(value, type | FunctionType) and (value.__module__, value.__name__) == (module.__name__, name):
            yield from (((name, key), inner) for key, inner in _entries(value))


def _entries(owner: Any) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in vars(owner).items() if not name.startswith("__")]
