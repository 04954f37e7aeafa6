"""The social influence function f, and the ways to spell it."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.kernels import model
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.kernels.compiler import uncompiled

# Each kind's code in the kernels, and its parameters in the order that text gives them.
KINDS = {
    "none": (model.NONE, ()),
    "linear": (model.LINEAR, ("strength",)),
    "power": (model.POWER, ("strength", "exponent")),
    "log": (model.LOG, ("strength",)),
    "table": (model.TABLE, ("values",)),
}
_PARAMETERS = ("strength", "exponent", "values")
_SPELLINGS = "none, linear:0.5, power:0.7,0.5, log:2 or table:0,1,1.5"


@dataclass(frozen=True)
class Influence:
    """What a count d adds to a product's appeal.

    ``none``: 0. ``linear``: strength·d. ``power``: strength·d^exponent. ``log``: strength·ln(1 + d).
    ``table``: values[d], the last value holding from there on. The strength defaults to 1.
    """

    kind: str = "none"
    strength: float | None = None
    exponent: float | None = None
    values: Sequence[float] | None = None

    def __post_init__(self) -> None:
        _, needed = KINDS[checks.option("influence kind", self.kind, KINDS)]
        if "strength" in needed and self.strength is None:
            object.__setattr__(self, "strength", 1.0)
        for parameter in _PARAMETERS:
            value = getattr(self, parameter)
            if (value is None) == (parameter in needed):
                verb = "needs its" if value is None else "takes no"
                raise InputError(f"{self.kind} influence {verb} {parameter}")
            if value is not None:
                object.__setattr__(self, parameter, _checked(parameter, value))

    def __call__(self, downloads: ArrayLike) -> Any:
        """f at a count, or at each of an array of counts."""
        if self.values is not None:
            return np.take(self.values, np.asarray(downloads, np.int64), mode="clip")
        formula = uncompiled(model.influence_formula)
        with np.errstate(over="ignore"):
            return formula(*_coefficients(self), np.asarray(downloads, np.float64))

    def __str__(self) -> str:
        parameters = np.ravel([getattr(self, parameter) for parameter in KINDS[self.kind][1]])
        return f"{self.kind}:{','.join(f'{value:g}' for value in parameters)}".rstrip(":")


def scaled(influence: Influence, factor: float) -> Influence:
    if influence.values is not None:
        return replace(influence, values=[factor * value for value in influence.values])
    return replace(influence, strength=factor * influence.strength) if influence.strength else influence


def _coefficients(influence: Influence) -> tuple[int, float, float]:
    vanishes = not (influence.strength or any(influence.values or ()))
    return (model.NONE if vanishes else KINDS[influence.kind][0], influence.strength or 0.0, influence.exponent or 1.0)


class KernelInfluence(NamedTuple):
    kind: int  # NONE if it is 0 everywhere
    strength: float
    exponent: float
    table: Floats  # its first values
    count_limit: int  # the highest at which it is within the limit on weights


@lru_cache(maxsize=32)
def for_kernels(influence: Influence) -> KernelInfluence:
    counts = range(checks.LARGEST_COUNT + checks.LONGEST_HORIZON + 1)
    within = (
        len(counts)
        if influence(counts[-1]) <= checks.LARGEST_WEIGHT
        else bisect_right(counts, checks.LARGEST_WEIGHT, key=influence)
    )
    table = influence(np.arange(len(influence.values) if influence.values else 2**12))
    return KernelInfluence(*_coefficients(influence), table=table, count_limit=within - 1)


def as_table(influence: Influence) -> dict[str, Any]:
    """The ``[influence]`` table of a market file."""
    return {key: getattr(influence, key) for key in ("kind", *KINDS[influence.kind][1])}


def parse_influence(given: Any) -> Influence:
    """Read an ``Influence``, a table of its fields, or text such as ``power:0.7,0.5``."""
    if isinstance(given, Influence):
        return given
    if isinstance(given, str):
        given = _from_text(given)
    if not isinstance(given, Mapping):
        raise InputError(f"influence must be a table or text such as {_SPELLINGS}; not {brief(given)}")
    for key in given:
        checks.option("influence key", key, ("kind", *_PARAMETERS))
    if given and "kind" not in given:
        raise InputError(f"influence needs its kind: one of {', '.join(KINDS)}")
    return Influence(**given)


def _from_text(text: str) -> dict[str, Any]:
    kind, _, rest = text.partition(":")
    kind = checks.option("influence kind", kind.strip(), KINDS)
    needed = KINDS[kind][1]
    try:
        values = [float(part) for part in rest.replace(":", ",").split(",")] if rest.strip() else []
    except ValueError:
        values = None
    if values is not None and kind == "table":
        return {"kind": kind, "values": values}
    if values is None or len(values) > len(needed):
        raise InputError(f"influence is {brief(text)}, but must be written like {_SPELLINGS}")
    return {"kind": kind, **dict(zip(needed, values, strict=False))}


def _checked(parameter: str, value: Any) -> Any:
    field = f"influence {parameter}"
    if parameter == "strength":
        return checks.number(field, value, checks.WEIGHT)
    if parameter == "exponent":
        return checks.number(field, value, checks.Range(1e-6, 100))
    values = checks.numbers(field, value, checks.WEIGHT)
    if not len(values):
        raise InputError(f"{field} is empty")
    if len(falls := np.flatnonzero(np.diff(values) < 0)):
        at = falls[0]
        raise InputError(f"{field} must never fall, but go from {values[at]:g} to {values[at + 1]:g}")
    return tuple(values.tolist())
