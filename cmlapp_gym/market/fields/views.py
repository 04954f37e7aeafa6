"""A field's checked value as others get it: read-only for users, and plain for TOML and JSON."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np


def read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, dict):
        return MappingProxyType({key: read_only(entry) for key, entry in value.items()})
    elif _is_tables(value):
        return tuple(map(read_only, value))
    return value


def plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if _is_tables(value):
        return list(map(plain, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def _is_tables(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) > 0 and isinstance(value[0], Mapping)
