"""How customers really choose, where that is not the logit rule: a built-in kind, or a user's function."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.definition import customers as built_in
from cmlapp_gym.definition.market import Customers as Function
from cmlapp_gym.definition.market import on_sale
from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.other_customers import CASCADE, FAD, SEASON, BuiltIn, new_built_in

_SCALE = checks.Range(1e-6, 1e15)
_STEP = checks.Range(-1e15, 1e15)
# Each kind's parameters, with an example of each.
KINDS: dict[str, dict[str, Any]] = {
    "logit": {},
    "cascade": {},
    "season": {"peaks": [2, 5, 14, 17], "width": 5},
    "fad": {"peak": 1.5},
}
_TOLERANCE = 1e-6  # of a sum of chances, which may come as float32
STATES_TO_TELL = 32


class Customers:
    """Two are equal if they are one function, or built-in ones with the same parameters."""

    def __init__(self, function: Function, description: dict[str, Any]) -> None:
        self.function = function
        self.description = description  # as JSON can hold it: a built-in's dict, or the function's name
        self.is_built_in = "kind" in description
        self.compiled = _for_kernels(description) if self.is_built_in else None

    def require_products(self, products: int) -> None:
        if self.is_built_in and len(peaks := self.description.get("peaks", range(products))) != products:
            raise InputError(f"the customers have {len(peaks):,} peaks, but the market has {products:,} products")

    def chances(self, market: Any, ranking: Ints, downloads: Ints, step: Ints) -> Floats:
        """Checked. The function gets copies, so it can alter nothing of ours."""
        if not len(ranking):
            return np.zeros(ranking.shape)
        if self.is_built_in:
            return self.function(market, ranking, downloads, step)
        answer = self.function(market, ranking.copy("K"), downloads.copy(), step.copy())
        if cause := _fault_in(chances := _as_floats(answer), ranking, market.n_products):
            fault, row = cause
            state = f"at step {step[row]:,}, with the downloads {brief(downloads[row].tolist())}"
            given = f": {brief(chances[row].tolist())}" if chances.shape == ranking.shape else ""
            raise InputError(
                f"the customers {self} gave {fault}, {state} and the ranking {ranking[row].tolist()}{given}"
            )
        return chances

    def answers(self, market: Any) -> list[float] | None:
        """Of a user's function, a number for each of some seeded states. They tell two of one name apart."""
        if self.is_built_in:
            return None
        rng, products = np.random.default_rng(0), market.n_products
        steps = np.linspace(0, market.horizon - 1, STATES_TO_TELL).astype(np.int64)
        sales = rng.multinomial(rng.integers(steps + 1), rng.dirichlet(np.full(products, 0.5), len(steps)))
        downloads = market.downloads + np.minimum(sales, market.stock).astype(np.int64)
        rankings = on_sale(market, rng.random(sales.shape).argsort(kind="stable")[:, : market.capacity], downloads)
        return (self.chances(market, rankings, downloads, steps) * rng.random(rankings.shape)).sum(axis=1).tolist()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Customers):
            return NotImplemented
        return self.description == other.description if self.is_built_in else self.function is other.function

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        return described(self.description)

    def __reduce__(self) -> tuple[Any, ...]:
        """A lambda must reach other processes too."""
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.function), self.description)


def _for_kernels(description: Mapping[str, Any]) -> BuiltIn:
    kind = {"cascade": CASCADE, "season": SEASON, "fad": FAD}[description["kind"]]
    peaks = description.get("peaks") or [description.get("peak", 1.0)]
    return new_built_in(kind, np.array(peaks), description.get("width", 1.0))


def _unpickled(function: bytes, description: dict[str, Any]) -> Customers:
    import cloudpickle

    return Customers(cloudpickle.loads(function), description)


def described(description: Mapping[str, Any] | None) -> str:
    """As ``--customers`` takes them."""
    if description and (len(description) > 1 or "segments" in description):
        return json.dumps(description)
    return str(*description.values()) if description else "logit"


def parse_customers(given: Any) -> Customers | None:
    """From a function, or a built-in's name or dict. None stands for the logit, which the kernels know."""
    if isinstance(given, Customers):
        return given
    if callable(given):
        if not checks.takes(given, 4):
            raise InputError(f"the customers {_name_of(given)} must take (market, ranking, downloads, step)")
        return Customers(given, {"function": _name_of(given)})
    table = {"kind": given} if isinstance(given, str) else given
    if isinstance(table, Mapping) and "function" in table:
        raise InputError(
            f"the customers are the function {brief(table['function'])}, and a file never imports code. Give that "
            "function as customers= (--customers module:name), or give logit for the seller's belief. If segments "
            "have several functions, give segments= with them."
        )
    if not isinstance(table, Mapping) or "kind" not in table:
        raise InputError(
            f"customers must be a function, or one of {', '.join(KINDS)} by its name or as a dict with a kind; "
            f"not {brief(given)}"
        )
    kind = checks.option("kind of customers", table["kind"], KINDS)
    if table.keys() != {"kind", *KINDS[kind]}:
        needed = " and ".join(KINDS[kind]) or "no parameters"
        raise InputError(f"the customers {kind} take {needed}, as in {json.dumps({'kind': kind, **KINDS[kind]})}")
    if kind == "logit":
        return None
    parameters = {key: _checked(key, table[key]) for key in KINDS[kind]}
    description = {"kind": kind} | {key: np.asarray(value).tolist() for key, value in parameters.items()}
    return Customers(partial(getattr(built_in, kind), **parameters), description)


def overriding(fields: Mapping[str, Any], given: Any) -> dict[str, Any]:
    """The fields that the keyword ``customers=given`` changes. A segment keeps its own, with two exceptions.

    The logit replaces them all. And a function that a file has recorded for some segments goes just where its name is.
    """
    tables = fields.get("segments")
    if not (isinstance(tables, list | tuple) and all(isinstance(table, Mapping) for table in tables)):
        return {"customers": given}
    if isinstance(given, str | Mapping) and given in ("logit", {"kind": "logit"}):
        return {"customers": given, "segments": [{**table, "customers": None} for table in tables]}
    recorded = {"function": _name_of(given)} if callable(given) else None
    if not (recorded and any(table.get("customers") == recorded for table in tables)):
        return {"customers": given}

    def filled(table: Mapping[str, Any]) -> dict[str, Any]:
        return {"customers": given if table.get("customers") == recorded else table.get("customers")}

    return filled(fields) | {"segments": [{**table, **filled(table)} for table in tables]}


def _checked(key: str, value: Any) -> Any:
    name = f"the customers' {key}"
    return checks.numbers(name, value, _STEP) if key == "peaks" else checks.number(name, value, _SCALE)


def _name_of(function: Any) -> str:
    named = function.func if isinstance(function, partial) else function
    named = named if hasattr(named, "__qualname__") else type(named)
    return f"{named.__module__}:{named.__qualname__}"


def _as_floats(answer: Any) -> Floats:
    """A copy, since the function may go on to change what it returned. An array of None, if it is no numbers."""
    try:
        array = np.asarray(answer)
    except (TypeError, ValueError):
        return np.array(None)
    return array.astype(np.float64) if array.dtype.kind in "biuf" else np.array(None)


def _fault_in(chances: Floats, ranking: Ints, empty: int) -> tuple[str, int] | None:
    """In words, with its row."""
    if chances.dtype == object:
        return "something that is no array of numbers", 0
    if chances.shape != ranking.shape:
        return f"chances of shape {chances.shape} for {ranking.shape}", 0
    sums = chances.sum(axis=1, keepdims=True)
    for fault, where in (
        ("a NaN", np.isnan(sums)),
        ("a negative chance", chances < 0),
        ("a chance for an empty or sold-out slot", (ranking == empty) & (chances != 0)),
        ("chances that sum to over 1", sums > 1 + _TOLERANCE),
    ):
        if where.any():
            return fault, int(where.any(axis=1).argmax())
    return None
