"""Each field of a market, declared once. The constructor, files, flags and sweeps all read these tables."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.checks import COUNT, WEIGHT, Range
from cmlapp_gym.errors import InputError, TooLargeError, brief
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.fields.customers import Customers, parse_customers
from cmlapp_gym.market.fields.influence import parse_influence
from cmlapp_gym.market.fields.rule_values import BY_NAME, caps, for_each_product
from cmlapp_gym.market.fields.segment_tables import VALUES, Tables, mean_by_share, segment_tables

ONE_OR_EACH, ON_OR_OFF = "A[,B,…]", ""


class Field(NamedTuple):
    check: Range | Callable[[str, Any], Any]  # the numbers allowed; or from its name and a value to the checked value
    default: Any = None
    format: int = 1  # of the first market files that could hold it
    flag: tuple[str, str] | None = None  # how a value is spelt and what it means, if flags and sweeps can set it

    @property
    def optional(self) -> bool:
        """At its default it is left out of files and digests, which so keep an older format. None stands for that."""
        return self.format > 1


def _choice(*known: str) -> Callable[[str, Any], str]:
    return partial(checks.option, known=known)


def _yes_or_no(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {brief(value)}, but must be true or false")
    return bool(value)


_SPREAD = Range(0, 10)
_DEVIATION = "The standard deviation of a drawn {}'s logarithm."
PRODUCT_FIELDS = {
    "name": Field(lambda _, names: checks.names(names)),
    "appeal": Field(WEIGHT),
    "log_appeal": Field(Range(-230, 230)),
    "profit": Field(Range(-1e50, 1e50, 1e-50)),
    "conversion": Field(Range(0, 1, 1e-50), 1.0),
    "downloads": Field(COUNT, 0),
    "stock": Field(COUNT._replace(endless=True), math.inf, 2, (ONE_OR_EACH, "The units left to sell, or inf.")),
    "appeal_spread": Field(_SPREAD, 0.0, 2, (ONE_OR_EACH, _DEVIATION.format("appeal"))),
    "conversion_trials": Field(
        Range(1e-3, 1e15, endless=True), math.inf, 2, (ONE_OR_EACH, "The picks that a conversion is worth, or inf.")
    ),
    "profit_spread": Field(_SPREAD, 0.0, 2, (ONE_OR_EACH, _DEVIATION.format("profit"))),
    "pin": Field(
        Range(0, checks.MOST_PRODUCTS, whole=True), 0, 3, ("NAME=POSITION", "Keep a product in a position; 0 frees it.")
    ),
    "category": Field(checks.sentences, "", 3, ("NAME=CATEGORY", "Put a product in a category.")),
}
SETTINGS = {
    "horizon": Field(Range(1, checks.LONGEST_HORIZON, whole=True), 1, flag=("N", "The number of customers.")),
    "visibility": Field(
        partial(checks.numbers, allowed=Range(0, 1e50, 1e-50)), flag=("A,B,…", "Of each position, in screen order.")
    ),
    "capacity": Field(COUNT._replace(low=1), flag=("N", "The number of slots.")),
    "outside_weight": Field(WEIGHT, 1.0, flag=("WEIGHT", "The weight of picking nothing; 0 forces a choice.")),
    "display": Field(_choice("at-most", "exactly"), "at-most", flag=("RULE", "at-most or exactly a product a slot.")),
    "no_purchase": Field(
        _choice("continue", "stop"), "continue", flag=("RULE", "continue or stop after a customer who picks nothing.")
    ),
    "draw": Field(
        _choice("none", "shown", "hidden"),
        "none",
        2,
        ("RULE", "none; or each episode draws a market, shown or hidden."),
    ),
    "influence": Field(
        lambda _, given: parse_influence(given),
        "none",
        flag=("SPEC", "none, linear:0.5, power:0.7,0.5, log:2 or table:0,1,1.5."),
    ),
    "influence_spread": Field(_SPREAD, 0.0, 2),
    "warnings": Field(checks.sentences, (), 2),
    "verdict": Field(_choice("act", "test", "none"), None, 3),
    "personalised": Field(_yes_or_no, False, 3, (ON_OR_OFF, "Whether the seller sees each customer's segment.")),
    "category_cap": Field(caps, None, 3, ("[CATEGORY=]N", "The most on show of every category, or of one.")),
    "segments": Field(lambda _, given: segment_tables(given), (), 3),
    "customers": Field(lambda _, given: parse_customers(given), None, 4),
}
FIELDS = PRODUCT_FIELDS | SETTINGS
DEFAULT = {name: field.default for name, field in FIELDS.items()}
RANGES = {name: field.check for name, field in PRODUCT_FIELDS.items() if isinstance(field.check, Range)}
OVERRIDES = tuple(name for name, field in (SETTINGS | PRODUCT_FIELDS).items() if field.flag)


def checked_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every field but ``log_appeal``. It is None if optional and at its default, or if that depends on others."""
    segments = segment_tables(() if given["segments"] is None else given["segments"])
    if segments and given["appeal"] is None and given["log_appeal"] is None:
        appeal = _mean_appeal(segments)
    else:
        appeal = _appeals(given["appeal"], given["log_appeal"])
    if given["profit"] is None:
        raise InputError("profit is missing")
    others = (name for name in FIELDS if name not in ("appeal", "log_appeal", "segments", *BY_NAME))
    fields = {"appeal": appeal, **{name: _checked(name, given[name], len(appeal)) for name in others}}
    fields |= {name: _by_name(name, given[name], fields["name"], len(appeal)) for name in BY_NAME}
    if not segments:
        return fields | {"personalised": None, "segments": None}
    if fields["draw"]:
        raise InputError("segments cannot go together with draw: what is learned of each kind of customer is not kept")
    _require_few_values(len(segments), len(appeal))
    return fields | {"segments": tuple(_checked_segment(table, len(appeal)) for table in segments)}


def default_names(products: int) -> tuple[str, ...]:
    return tuple(f"p{index}" for index in range(products))


def _by_name(field: str, given: Any, names: Sequence[str] | None, products: int) -> Any:
    if given is None or given is DEFAULT[field]:
        return None
    values = for_each_product(field, given, names or default_names(products))
    values = _value(field, [values] * products if isinstance(values, str) else values, products)
    if field == "category":
        values = tuple(name if name.strip() else "" for name in values)
    return values if any(values) else None


def _require_few_values(segments: int, products: int) -> None:
    if segments * products > checks.MOST_PRODUCTS:
        raise TooLargeError(
            f"{segments} segments of {products:,} products pass the limit of {checks.MOST_PRODUCTS:,} appeals in all"
        )


def _mean_appeal(segments: Tables) -> Floats:
    if without := [table["name"] for table in segments if "appeal" not in table]:
        raise InputError(f"segment {brief(without[0])} has no appeal, so the market needs its own")
    products = len(_appeals(segments[0]["appeal"], None))
    _require_few_values(len(segments), products)
    appeals = [_checked_segment(table, products)["appeal"] for table in segments]
    mean = mean_by_share([table["share"] for table in segments], appeals)
    return mean * (mean >= WEIGHT.smallest)


def _checked_segment(table: Mapping[str, Any], products: int) -> dict[str, Any]:
    try:
        own = {key: _value(key, value, products) if key in VALUES else value for key, value in table.items()}
    except InputError as error:
        raise type(error)(f"segment {brief(table['name'])}: {error}") from None
    return {key: "logit" if value is None else value for key, value in own.items()}  # which overrides the market's too


def _appeals(appeal: Any, log_appeal: Any) -> Floats:
    if (appeal is None) == (log_appeal is None):
        raise InputError("give either appeal or log_appeal" + ("" if appeal is None else ", not both"))
    name, values = ("log_appeal", log_appeal) if appeal is None else ("appeal", appeal)
    array = checks.numbers(name, values, RANGES[name])
    if not len(array):
        raise InputError(f"{name} is empty, but a market needs a product")
    return np.exp(array) if appeal is None else array


def _checked(name: str, value: Any, products: int) -> Any:
    field = FIELDS[name]
    if (value is None and (field.optional or field.default is None)) or (field.optional and value is field.default):
        return None
    value = _value(name, value, products)
    return None if field.optional and np.all(value == field.default) else value


def _value(name: str, value: Any, products: int) -> Any:
    field = FIELDS[name]
    if not isinstance(field.check, Range):
        value = field.check(name, value)
    elif name in SETTINGS:
        value = checks.number(name, value, field.check)
    elif isinstance(value, Real | str):
        value = np.full(products, checks.number(name, value, field.check))
    else:
        value = checks.numbers(name, value, field.check)
    if isinstance(value, Customers):
        value.require_products(products)
    if name in PRODUCT_FIELDS and len(value) != products:
        raise InputError(f"{name} has {len(value):,} entries, but appeal has {products:,}")
    return value


def screen_of(visibility: Floats | None, capacity: int | None, products: int) -> tuple[Floats, int]:
    """The visibility of each position, and the number of slots."""
    screen = np.ones(products) if visibility is None else visibility
    if not len(screen):
        raise InputError("visibility is empty, but a market needs a position")
    most = min(products, len(screen))
    if capacity and capacity > most:
        limit = "products" if most == products else "positions in visibility"
        raise InputError(f"capacity is {brief(capacity)}, but the number of {limit} is {most:,}")
    return (screen[: capacity or most] if visibility is None else screen), capacity or most
