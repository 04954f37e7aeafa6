"""A market's checked fields as a plain record, with nothing that it can do."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.allowed import Allowed
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.model import NEVER, Model
from cmlapp_gym.market.fields.customers import Customers
from cmlapp_gym.market.fields.declared import DEFAULT, PRODUCT_FIELDS, default_names, screen_of
from cmlapp_gym.market.fields.influence import Influence, for_kernels

_TEXTS = ("name", "category")  # their defaults are made only when asked for


class Fields:
    """Defaults are filled in, and arrays are read-only. ``Market`` says what each field means."""

    appeal: Floats
    profit: Floats
    conversion: Floats
    downloads: Ints
    stock: Floats
    appeal_spread: Floats
    conversion_trials: Floats
    profit_spread: Floats
    draw: str
    visibility: Floats
    capacity: int
    horizon: int
    influence: Influence
    influence_spread: float
    outside_weight: float
    display: str
    no_purchase: str
    warnings: tuple[str, ...]
    verdict: str | None
    segments: tuple[Mapping[str, Any], ...]
    personalised: bool
    pin: Ints
    category_cap: int | Mapping[str, int] | None
    customers: Customers | None  # None for the logit's
    n_products: int
    positions: Ints  # the screen position of each slot, from 1, most visible first
    model: Model  # the fields as kernels take them
    _given: dict[str, Any]  # the arguments, checked, with None where a default depends on other fields

    @cached_property
    def name(self) -> tuple[str, ...]:
        return self._given["name"] or default_names(self.n_products)

    @cached_property
    def category(self) -> tuple[str, ...]:
        return self._given["category"] or ("",) * self.n_products


def new_fields(given: dict[str, Any]) -> Fields:
    """From the result of ``checked_fields``."""
    products = len(given["appeal"])
    screen, slots = screen_of(given["visibility"], given["capacity"], products)
    positions = np.argsort(-screen, kind="stable")[:slots] + 1
    values = {key: _or_default(key, value, products) for key, value in given.items() if key not in _TEXTS}
    values |= {"visibility": screen, "capacity": slots, "n_products": products, "positions": positions}
    fields = Fields()
    vars(fields).update({key: _read_only(value) for key, value in values.items()}, _given=given)
    highest = int(fields.downloads.max()) + fields.horizon
    if not fields.influence(highest) <= checks.LARGEST_WEIGHT:
        raise InputError(f"influence passes the limit of {checks.LARGEST_WEIGHT:g} by a count of {highest:,}")
    fields.model = _model_of(fields, given)
    return fields


def _model_of(fields: Fields, given: Mapping[str, Any]) -> Model:
    """Kernels compile anew for a read-only array, so they get the ``given`` ones."""
    influence = for_kernels(fields.influence)
    return Model(
        appeal=given["appeal"],
        profit=given["profit"],
        conversion=given["conversion"],
        margin=np.append(fields.conversion * fields.profit, 0.0),
        outside_weight=fields.outside_weight,
        downloads=given["downloads"],
        sold_out_at=_sold_out_at(fields.downloads, given["stock"]),
        visibility=fields.visibility[fields.positions - 1],
        influence=influence.kind,
        strength=influence.strength,
        exponent=influence.exponent,
        table=influence.table,
        count_limit=influence.count_limit,
        horizon=fields.horizon,
        allowed=Allowed(products=fields.n_products, slots=fields.capacity, exactly=fields.display == "exactly"),
        stops=fields.no_purchase == "stop",
    )


def _or_default(key: str, value: Any, products: int) -> Any:
    if value is not None:
        return value
    return np.broadcast_to(DEFAULT[key], products) if key in PRODUCT_FIELDS else DEFAULT[key]


def _sold_out_at(downloads: Ints, stock: Floats | None) -> Ints:
    return np.empty(0, np.int64) if stock is None else downloads + np.minimum(stock, NEVER).astype(np.int64)


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, dict):
        return MappingProxyType({key: _read_only(entry) for key, entry in value.items()})
    elif _is_tables(value):
        return tuple(map(_read_only, value))
    return value


def plain(value: Any) -> Any:
    """A field's value as TOML and JSON can hold it."""
    if isinstance(value, Customers):
        return value.description
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if _is_tables(value):
        return list(map(plain, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def _is_tables(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) > 0 and isinstance(value[0], Mapping)
