"""The market: immutable, and validated once."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.fields import checks
from cmlapp_gym.fields.influence import Influence, as_table, compiled, parse_influence
from cmlapp_gym.files import market_file
from cmlapp_gym.files.table import TableOptions
from cmlapp_gym.kernels.model import NEVER, NONE, Floats, Ints, Model, attractions

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}


class Market:
    """N products, c slots and ``horizon`` customers who arrive one at a time.

    At download counts d, a customer picks the product i in slot k with a chance proportional to
    ``visibility_k · (appeal_i + f(d_i))``, or nothing in proportion to ``outside_weight``. A pick becomes
    a sale with chance ``conversion_i``. A sale earns ``profit_i`` and adds 1 to d_i.

    Args:
        appeal: each product's weight, at least 0. Or give its logarithm as ``log_appeal``.
        profit: what a sale earns. Like the next three, a list or one number for all.
        conversion: the chance that a pick becomes a sale.
        downloads: the counts at the start.
        stock: how many more can be sold, or ``inf``. A sold-out product has weight 0 wherever it is shown.
        name: unique names; ``p0``, ``p1``, … by default.
        visibility: of each screen position, in screen order; all 1 by default.
        capacity: the slots are the c most visible positions. By default every position, at most N.
        horizon: the number of customers.
        influence: f, as an ``Influence``, a dict of its fields, or text such as ``"linear:0.5"``.
        outside_weight: the weight of picking nothing; 0 forces a choice.
        display: ``"at-most"`` or ``"exactly"`` c products.
        no_purchase: whether the market goes on (``"continue"``) or ends (``"stop"``) when nothing is picked.
    """

    appeal: Floats
    profit: Floats
    conversion: Floats
    downloads: Ints
    stock: Floats
    visibility: Floats
    capacity: int
    horizon: int
    influence: Influence
    outside_weight: float
    display: str
    no_purchase: str
    n_products: int
    positions: Ints  # the screen position of each slot, from 1, most visible first
    _given: dict[str, Any]  # the arguments, checked, with None where a default depends on other fields
    model: Model  # the market as kernels take it

    def __init__(
        self,
        *,
        appeal: ArrayLike | None = None,
        log_appeal: ArrayLike | None = None,
        profit: ArrayLike | None = None,
        conversion: ArrayLike = 1.0,
        downloads: ArrayLike = 0,
        stock: ArrayLike | None = math.inf,
        name: Sequence[str] | None = None,
        visibility: ArrayLike | None = None,
        capacity: int | None = None,
        horizon: int = 1,
        influence: Influence | Mapping[str, Any] | str = "none",
        outside_weight: float = 1.0,
        display: str = "at-most",
        no_purchase: str = "continue",
    ) -> None:
        appeal = _appeal(appeal, log_appeal)
        products = len(appeal)
        given: dict[str, Any] = {
            "appeal": appeal,
            "profit": _per_product("profit", profit, products),
            "conversion": _per_product("conversion", conversion, products),
            "downloads": _per_product("downloads", downloads, products),
            "horizon": checks.whole("horizon", horizon, 1, checks.LONGEST_HORIZON),
            "influence": parse_influence(influence),
            "outside_weight": checks.number("outside_weight", outside_weight, checks.WEIGHT),
            "display": checks.option("display", display, ("at-most", "exactly")),
            "no_purchase": checks.option("no_purchase", no_purchase, ("continue", "stop")),
        }
        later = {"stock": _unless_default("stock", stock, products)}
        screen, slots = _screen(visibility, capacity, products)
        positions = np.argsort(-screen, kind="stable")[:slots] + 1
        vars(self).update(given, visibility=screen, capacity=slots, n_products=products, positions=positions)
        given["visibility"] = None if visibility is None else screen
        given["capacity"] = None if capacity is None else slots
        given["name"] = None if name is None else _same_length("name", checks.names(name), products)

        highest = int(self.downloads.max()) + self.horizon
        if not self.influence(highest) <= checks.LARGEST_WEIGHT:
            raise InputError(f"influence passes the limit of {checks.LARGEST_WEIGHT:g} by a count of {highest:,}")
        model = Model(
            self.appeal,
            self.profit,
            self.conversion,
            np.append(self.conversion * self.profit, 0.0),
            self.downloads,
            _sold_out_at(self.downloads, later["stock"]),
            screen[positions - 1],
            *compiled(self.influence),
            self.outside_weight,
            self.horizon,
            display == "exactly",
            no_purchase == "stop",
        )
        # Kernels compile once for each kind of array, so theirs all stay writable. Users get views that are not.
        fields = {**given, "visibility": screen, "capacity": slots, "n_products": products, "positions": positions}
        del fields["name"]
        for key, value in later.items():
            fields[key] = np.broadcast_to(checks.LATER_FIELDS[key], products) if value is None else value
        vars(self).update({key: _read_only(value) for key, value in fields.items()}, _given=given | later, model=model)

    @classmethod
    def load(
        cls,
        source: "Market | str | PathLike[str] | Any",
        *,
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        **overrides: Any,
    ) -> "Market":
        """Read a preset, a market file, a catalogue, a pandas or polars frame, or a dict of fields.

        Other keywords override the market's fields. The named ones are for catalogues: ``columns`` maps
        our field names to their headers, as in ``{"profit": "Margin"}``, and the rest settle what a file
        leaves open: its text ``encoding``, its ``decimal`` mark and the ``sheet`` of a workbook.
        """
        _require_known(overrides)
        if isinstance(source, Market):
            return source.replace(**overrides)
        if isinstance(source, Mapping):
            _require_known(source)
            return cls(**_override(source, overrides))
        if isinstance(source, str) and source in PRESETS:
            source = PRESETS[source]
        elif isinstance(source, str) and source.isidentifier() and not Path(source).exists():
            raise InputError(f"{source}: no such file or preset. The presets are {', '.join(PRESETS)}.")
        fields = market_file.read_fields(source, TableOptions(columns, encoding, decimal, sheet))
        try:
            return cls(**_override(fields, overrides))
        except InputError as error:
            if isinstance(source, str | PathLike):
                raise type(error)(f"{Path(source).name}: {error}") from None
            raise

    def replace(self, **fields: Any) -> "Market":
        """A copy with some fields changed."""
        _require_known(fields)
        return Market(**_override(self._given, fields)) if fields else self

    def among(self, products: Ints, **fields: Any) -> "Market":
        """The market of only these products."""
        own = {key: getattr(self, key)[products] for key in self._given if key in checks.PRODUCT_FIELDS}
        return self.replace(**own, name=None, **{"visibility": self.model.visibility, "capacity": None, **fields})

    @property
    def counts_matter(self) -> bool:
        """Whether a sale changes what later customers do."""
        return self.influenced or bool(self.can_run_out.any())

    @property
    def influenced(self) -> bool:
        return self.model.influence != NONE

    @property
    def has_stock(self) -> bool:
        """Whether any product's is limited."""
        return len(self.model.sold_out_at) > 0

    @cached_property
    def can_run_out(self) -> NDArray[np.bool_]:
        """For each product, whether it can sell out while customers are still to come."""
        return (self.stock > 0) & (self.stock < self.horizon)

    def stock_left(self, downloads: Ints) -> Floats:
        """At these counts, whose last axis runs over the products."""
        return np.maximum(self.stock - (downloads - self.downloads), 0)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a market file that loads as an equal market."""
        market_file.write_fields(Path(path), self.plain_fields(), overwrite)

    @cached_property
    def name(self) -> tuple[str, ...]:
        return self._given["name"] or tuple(f"p{index}" for index in range(self.n_products))

    @cached_property
    def attraction(self) -> Floats:
        """Of each product at the starting counts; then 0 for an empty slot."""
        return attractions(self.model, self.downloads)

    def plain_fields(self) -> dict[str, Any]:
        """The constructor's arguments as values that TOML and JSON can hold."""
        fields = {**self._given, "influence": as_table(self.influence)}
        if self.has_stock:
            fields["stock"] = [int(units) if units < math.inf else units for units in self.stock.tolist()]
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in fields.items()
            if value is not None
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Market):
            return NotImplemented
        pairs = ((getattr(self, key), getattr(other, key)) for key in self._given)
        return all(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs)

    def __hash__(self) -> int:
        return hash((self.n_products, self.capacity, self.horizon, self.influence, self.profit.sum()))

    def __repr__(self) -> str:
        shape = f"N={self.n_products:,}, c={self.capacity:,}, T={self.horizon:,}"
        return f"<Market {shape}, {self.influence.kind} influence>"

    def __setattr__(self, key: str, value: object = None) -> NoReturn:
        raise AttributeError(f"a Market is immutable; use market.replace({key}=...)")

    __delattr__ = __setattr__

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Market, **self._given), ()

    def __deepcopy__(self, memo: object) -> "Market":
        return self


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def _require_known(fields: Mapping[str, Any]) -> None:
    for key in fields:
        checks.option("market field", key, market_file.FIELDS)


def _override(fields: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    if "appeal" in overrides or "log_appeal" in overrides:
        fields = {**fields, "appeal": None, "log_appeal": None}
    return {**fields, **overrides}


def _appeal(appeal: Any, log_appeal: Any) -> Floats:
    if (appeal is None) == (log_appeal is None):
        raise InputError("give either appeal or log_appeal" + ("" if appeal is None else ", not both"))
    field, values = ("log_appeal", log_appeal) if appeal is None else ("appeal", appeal)
    array = checks.numbers(field, values, checks.PRODUCT_FIELDS[field])
    if not len(array):
        raise InputError(f"{field} is empty, but a market needs a product")
    return np.exp(array) if appeal is None else array


def _per_product(field: str, values: Any, products: int) -> NDArray[Any]:
    if values is None:
        raise InputError(f"{field} is missing")
    allowed = checks.PRODUCT_FIELDS[field]
    if isinstance(values, Real | str):
        return np.full(products, checks.number(field, values, allowed))
    return _same_length(field, checks.numbers(field, values, allowed), products)


def _unless_default(field: str, values: Any, products: int) -> Floats | None:
    default = checks.LATER_FIELDS[field]
    if values is None or (isinstance(values, float) and values == default):
        return None
    array = _per_product(field, values, products)
    return None if (array == default).all() else array


def _sold_out_at(downloads: Ints, stock: Floats | None) -> Ints:
    return np.empty(0, np.int64) if stock is None else downloads + np.minimum(stock, NEVER).astype(np.int64)


def _same_length(field: str, values: Any, products: int) -> Any:
    if len(values) != products:
        raise InputError(f"{field} has {len(values):,} entries, but appeal has {products:,}")
    return values


def _screen(visibility: Any, capacity: Any, products: int) -> tuple[Floats, int]:
    """The visibility of each position, and the number of slots."""
    screen = np.ones(products) if visibility is None else checks.numbers("visibility", visibility, checks.VISIBILITY)
    if not len(screen):
        raise InputError("visibility is empty, but a market needs a position")
    most = min(products, len(screen))
    slots = most if capacity is None else checks.whole("capacity", capacity, 1)
    if slots > most:
        limit = "products" if most == products else "positions in visibility"
        raise InputError(f"capacity is {brief(capacity)}, but the number of {limit} is {most:,}")
    return (screen[:slots] if visibility is None else screen), slots
