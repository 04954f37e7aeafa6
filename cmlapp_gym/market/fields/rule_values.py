"""The values of a shop's own rules, each by itself. ``pins_and_caps.py`` checks that they can hold together."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, brief, unknown

BY_NAME = {"pin": 0, "category": ""}  # these may be given for some products only, and this is a blank
_CAP = checks.Range(0, checks.MOST_PRODUCTS, whole=True, endless=True)


class Changed(NamedTuple):
    """A field's values, and others for some products by name."""

    values: Any
    changes: Mapping[str, Any]


def for_each_product(field: str, given: Any, names: Sequence[str]) -> Any:
    """A list with no blank in it, if that is what was given."""
    blank = BY_NAME[field]
    if isinstance(given, Mapping):
        given = Changed(None, given)
    if not isinstance(given, Changed):
        has_blanks = isinstance(given, list | tuple)
        return [blank if value is None else value for value in given] if has_blanks else given
    values = for_each_product(field, blank if given.values is None else given.values, names)
    values = [values] * len(names) if isinstance(values, Real | str) else list(values)
    index = dict(zip(names, range(len(values)), strict=False))
    for name, value in given.changes.items():
        if name not in index:
            raise no_such(f"product for a {field}", name, names)
        values[index[name]] = blank if value is None else value
    return values


def no_such(what: str, given: Any, known: Sequence[str]) -> InputError:
    """Of names that may be too many to list."""
    cause = str(unknown(what, given, known[:10_000]))
    return InputError(cause if len(known) <= 20 else cause.partition(" Choose from: ")[0])


def caps(field: str, given: Any) -> int | dict[str, int] | None:
    """None where there is no limit."""
    if not isinstance(given, Mapping):
        cap = checks.number(field, given, _CAP)
        return None if cap == math.inf else int(cap)
    names = checks.names(list(given), lambda _: f"a category in {field}")
    each = {name: checks.number(f"the cap of {brief(name)}", given[name], _CAP) for name in names}
    return {name: int(cap) for name, cap in each.items() if cap < math.inf} or None
