"""Check values against the model's rules and our limits, and name the one that fails."""

import inspect
import math
from collections.abc import Callable, Iterable, Sized
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, TooLargeError, brief, unknown

MOST_PRODUCTS = 10_000_000
LONGEST_HORIZON = 10**12
LARGEST_COUNT = 10**15
LARGEST_WEIGHT = 1e100


class Range(NamedTuple):
    low: float
    high: float
    smallest: float = 0.0  # of the sizes other than 0
    whole: bool = False
    endless: bool = False  # whether inf is allowed too, for which None also stands

    def __str__(self) -> str:
        endless = ", or inf" if self.endless else ""
        if self.whole:
            return f"a whole number from {int(self.low):,} to {int(self.high):,}{endless}"
        tiny = f" (and 0 or at least {self.smallest:g} in size)" if self.smallest else ""
        return f"a number from {self.low:g} to {self.high:g}{tiny}{endless}"


# Within these, no product of a weight, a reward and a horizon leaves the range of a float.
WEIGHT = Range(0, LARGEST_WEIGHT, 1 / LARGEST_WEIGHT)
COUNT = Range(0, LARGEST_COUNT, whole=True)

Where = Callable[[int], str]


def numbers(field: str, values: Any, allowed: Range, where: Where | None = None) -> NDArray[Any]:
    """``values`` as a new flat array. ``where`` names the place of an index in a message."""
    where = where or (lambda index: f"{field}[{index}]")
    array = _floats(field, values, where, allowed.endless)
    good = (array >= allowed.low) & ((array <= allowed.high) | (allowed.endless & (array == math.inf)))
    good &= (array == 0) | (np.abs(array) >= allowed.smallest)
    if allowed.whole:
        good &= array == np.floor(array)
    if not good.all():
        index = int(good.argmin())
        raise InputError(f"{where(index)} is {array[index]:.15g}, but must be {allowed}")
    return array.astype(np.int64) if allowed.whole and not allowed.endless else array


def number(field: str, value: Any, allowed: Range) -> Any:
    """One value, as an int if the range is whole and otherwise as a float."""
    return numbers(field, [value], allowed, lambda _: field)[0].item()


def whole(field: str, value: Any, low: int, high: int = LARGEST_COUNT) -> int:
    return number(field, value, Range(low, high, whole=True))


def seed_value(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {brief(seed)}, but must be a whole number from 0")
    return int(seed)


def effort_value(effort: Any) -> float:
    return number("effort", effort, Range(0, 100))


def option(field: str, value: Any, known: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise unknown(field, value, known)
    return str(value)


def takes(function: Any, arguments: int, *keywords: str, if_unknown: bool = True) -> bool:
    """Whether it can be called with so many arguments, and these keywords. Some functions do not say."""
    try:
        inspect.signature(getattr(function, "forward", function)).bind(*range(arguments), **dict.fromkeys(keywords))
    except ValueError:
        return if_unknown
    except TypeError:
        return False
    return True


def names(values: Any, where: Where | None = None) -> tuple[str, ...]:
    """Product names: text, not blank, and unique."""
    where = where or (lambda index: f"name[{index}]")
    first_use: dict[str, int] = {}
    for index, name in enumerate(_sequence("name", values)):
        if not isinstance(name, str) or not name.strip() or not _encodes(name):
            raise InputError(f"{where(index)} is {brief(name)}, but must be text that is not blank")
        if first_use.setdefault(str(name), index) != index:
            raise InputError(f"{where(index)} repeats the name {brief(name)} of {where(first_use[name])}")
    return tuple(first_use)


def sentences(field: str, values: Any) -> tuple[str, ...]:
    for index, text in enumerate(_sequence(field, values)):
        if not isinstance(text, str):
            raise InputError(f"{field}[{index}] is {brief(text)}, but must be text")
    return tuple(text.encode(errors="replace").decode() for text in values)


def _encodes(name: str) -> bool:
    return name.isascii() or not any("\ud800" <= letter <= "\udfff" for letter in name)


def _sequence(field: str, values: Any) -> Any:
    is_list = isinstance(values, Sized) and not isinstance(values, str | bytes | dict | set | frozenset)
    if not is_list or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{field} must be a flat list, not {brief(values)}")
    if len(values) > MOST_PRODUCTS:
        raise TooLargeError(f"{field} has {len(values):,} entries, and the limit is {MOST_PRODUCTS:,}")
    return values


def _floats(field: str, values: Any, where: Where, endless: bool) -> NDArray[np.float64]:
    values = _sequence(field, values)
    if hasattr(values, "__array__"):
        values = np.asarray(values)
        if values.dtype.kind in "iuf":
            return values.astype(np.float64)
    elif set(map(type, values)) <= {float}:
        return np.array(values, np.float64)
    array = np.empty(len(values))
    for index, value in enumerate(values):
        value = math.inf if value is None and endless else value
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            raise InputError(f"{where(index)} is {brief(value)}, but must be a number")
        try:
            array[index] = float(value)
        except OverflowError:
            array[index] = math.inf
    return array
