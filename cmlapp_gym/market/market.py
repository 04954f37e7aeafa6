"""The market: immutable, and validated once."""

import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.kernels.draws import Spreads, first_draws
from cmlapp_gym.kernels.model import NONE, attractions
from cmlapp_gym.kernels.streams import Streams, first_stream
from cmlapp_gym.market import market_file
from cmlapp_gym.market.allowed import AllowedDisplays
from cmlapp_gym.market.audience import Audience, of_products
from cmlapp_gym.market.fields.customers import Customers, described, overriding
from cmlapp_gym.market.fields.declared import DEFAULT, FIELDS, RANGES, checked_fields
from cmlapp_gym.market.fields.influence import Influence, as_table
from cmlapp_gym.market.fields.record import Fields, new_fields, plain
from cmlapp_gym.market.fields.rule_values import BY_NAME, Changed
from cmlapp_gym.market.fields.segment_tables import VALUES
from cmlapp_gym.market.pins_and_caps import NO_RULES, rules_among
from cmlapp_gym.market.tasks import TASKS, id_of, is_an_id
from cmlapp_gym.storage.encoding import TableOptions

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}
DRAWN_FIELDS = ("profit", "appeal", "conversion")
NO_SPREADS = dict.fromkeys(("appeal_spread", "conversion_trials", "profit_spread", "influence_spread", "draw"))
_SPREAD_OF = {"appeal": "appeal_spread", "conversion": "conversion_trials"}


class Market(Fields):
    """N products, c slots and ``horizon`` customers who arrive one at a time.

    At download counts d, a customer picks the product i in slot k with a chance proportional to
    ``visibility_k · (appeal_i + f(d_i))``, or nothing in proportion to ``outside_weight``. A pick becomes
    a sale with chance ``conversion_i``. A sale earns ``profit_i`` and adds 1 to d_i.

    Args:
        appeal: each product's weight, at least 0. Or give its logarithm as ``log_appeal``.
        profit: what a sale earns. It and the other values of products are each a list, or one number for all.
        conversion: the chance that a pick becomes a sale.
        downloads: the counts at the start.
        stock: how many more can be sold, or ``inf``. A sold-out product has weight 0 wherever it is shown.
        appeal_spread: a drawn appeal is log-normal with mean ``appeal``, and this deviation of its logarithm.
        conversion_trials: a drawn conversion is beta with mean ``conversion``, and this for α + β.
        profit_spread: as ``appeal_spread``. The seller always sees the drawn profit.
        draw: ``"none"`` ignores the spreads. Otherwise each episode draws a market, whose appeals and conversions
            are ``"shown"`` to the agent or ``"hidden"``.
        name: unique names; ``p0``, ``p1``, … by default.
        visibility: of each screen position, in screen order; all 1 by default.
        capacity: the slots are the c most visible positions. By default every position, at most N.
        horizon: the number of customers.
        influence: f, as an ``Influence``, a dict of its fields, or text such as ``"linear:0.5"``.
        influence_spread: the deviation of the logarithm of an estimated f. It widens ranges; episodes never draw it.
        outside_weight: the weight of picking nothing; 0 forces a choice.
        display: ``"at-most"`` or ``"exactly"`` c products.
        no_purchase: whether the market goes on (``"continue"``) or ends (``"stop"``) when nothing is picked.
        warnings: sentences that go with the market, as from a fit. Commands repeat them with their advice.
        verdict: on the advice of the fit that wrote the market: ``"act"``, ``"test"`` or ``"none"``. They repeat it.
        segments: kinds of customer, as dicts. Each has a ``name`` and a ``share``, and may have its own ``appeal``,
            ``conversion``, ``outside_weight``, spreads and ``customers``. If all have an appeal, the market needs none.
        personalised: whether the seller sees each customer's segment before choosing the display.
        pin: for each product, the screen position that it always has until it is sold out, or 0. ``pin`` and
            ``category`` may also be dicts, for some products by name.
        category: for each product, a name or ``""``.
        category_cap: the most products of one category on show: one number for all, or a dict by category.
        customers: how they choose, if not by the rule above: a function, or a built-in's name or dict. Wherever
            this is a keyword, None changes nothing, and ``"logit"`` gives the rule above, to every segment too.
    """

    allowed: AllowedDisplays
    audience: Audience

    def __init__(
        self,
        *,
        appeal: ArrayLike | None = None,
        log_appeal: ArrayLike | None = None,
        profit: ArrayLike | None = None,
        conversion: ArrayLike = DEFAULT["conversion"],
        downloads: ArrayLike = DEFAULT["downloads"],
        stock: ArrayLike | None = DEFAULT["stock"],
        appeal_spread: ArrayLike | None = DEFAULT["appeal_spread"],
        conversion_trials: ArrayLike | None = DEFAULT["conversion_trials"],
        profit_spread: ArrayLike | None = DEFAULT["profit_spread"],
        draw: str | None = DEFAULT["draw"],
        name: Sequence[str] | None = None,
        visibility: ArrayLike | None = None,
        capacity: int | None = None,
        horizon: int = DEFAULT["horizon"],
        influence: Influence | Mapping[str, Any] | str = DEFAULT["influence"],
        influence_spread: float | None = DEFAULT["influence_spread"],
        outside_weight: float = DEFAULT["outside_weight"],
        display: str = DEFAULT["display"],
        no_purchase: str = DEFAULT["no_purchase"],
        warnings: Sequence[str] | None = DEFAULT["warnings"],
        verdict: str | None = DEFAULT["verdict"],
        segments: Sequence[Mapping[str, Any]] | None = DEFAULT["segments"],
        personalised: bool | None = DEFAULT["personalised"],
        pin: ArrayLike | Mapping[str, int] | None = DEFAULT["pin"],
        category: Sequence[str] | Mapping[str, str] | None = DEFAULT["category"],
        category_cap: int | Mapping[str, int] | None = DEFAULT["category_cap"],
        customers: Any = DEFAULT["customers"],
    ) -> None:
        fields = new_fields(checked_fields(locals()))
        allowed = AllowedDisplays(fields)
        audience = Audience(fields, allowed)
        vars(self).update(vars(fields), allowed=allowed, audience=audience, model=audience.mean_model())
        if self.customers and self.is_drawn:
            raise InputError(
                "customers= cannot go with draws, since what a seller learns from a visit assumes the logit rule. "
                'Give draw="none", or one draw from market.sample.'
            )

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
        """Read a preset, a task's id, a market file, a catalogue, a pandas or polars frame, or a dict of fields.

        A task's id gives the seller's belief, without the task's customers.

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
        if is_an_id(source):
            source = TASKS[task].market if (task := id_of(source)) else "small"
        if isinstance(source, str) and source in PRESETS:
            source = PRESETS[source]
        elif isinstance(source, str) and source.replace("-", "_").isidentifier() and not Path(source).exists():
            raise InputError(f"{source}: no such file or preset. The presets are {', '.join(PRESETS)}.")
        # A catalogue may add values to the segments, so those are settled as it is read.
        segments = overrides.pop("segments") if overrides.get("segments") is not None else None
        fields = market_file.read_fields(source, TableOptions(columns, encoding, decimal, sheet), segments)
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

    @property
    def believed(self) -> "Market":
        """The same market with logit customers, which is what the built-in agents plan for."""
        names_any = self.customers or any("customers" in table for table in self.segments)
        return self._with_logit_customers if names_any else self

    @cached_property
    def _with_logit_customers(self) -> "Market":
        return self.replace(customers="logit")

    @cached_property
    def _all_customers(self) -> tuple[Customers, ...]:
        """The market's and the segments' own, but for the logit's."""
        given = self.customers, *(table.get("customers") for table in self.segments)
        return tuple(each for each in given if isinstance(each, Customers))

    @cached_property
    def has_other_customers(self) -> bool:
        """Whether any do not follow the logit rule."""
        return bool(self._all_customers)

    @property
    def customer_functions(self) -> list[Customers]:
        """Those that are the user's own."""
        return [each for each in self._all_customers if not each.is_built_in]

    def segment(self, name: str | int) -> "Market":
        """That segment alone, as a plain market."""
        return self.segment_markets[self.audience.index(name)]

    @property
    def segment_markets(self) -> tuple["Market", ...]:
        """Each kind of customer alone. A plain market has one kind."""
        return self._each_segment or (self,)

    @cached_property
    def _each_segment(self) -> tuple["Market", ...]:
        values = ({key: table[key] for key in VALUES if key in table} for table in self.segments)
        return tuple(self.replace(segments=None, **own) for own in values)

    def among(self, products: Ints, **fields: Any) -> "Market":
        """The believed market of only these products. On a screen of the caller's, it has no rules."""
        rules = NO_RULES if "visibility" in fields else rules_among(self, products)
        return self.believed.replace(
            **self._of_products(products) | rules,
            name=None,
            warnings=None,
            verdict=None,
            **{"visibility": self.model.visibility, "capacity": None, **fields},
        )

    def reordered(self, products: Ints) -> "Market":
        """The believed market, with all its products in this order."""
        if (np.diff(products) > 0).all():
            return self.believed
        return self.believed.replace(**self._of_products(products), name=[self.name[product] for product in products])

    def _of_products(self, products: Ints) -> dict[str, Any]:
        kept = {key: getattr(self, key)[products] for key in self._given if key in RANGES}
        kept["category"] = self._given["category"] and [self.category[product] for product in products]
        return kept | {"segments": [of_products(table, products) for table in self.segments]}

    @cached_property
    def is_plain(self) -> bool:
        """Whether ``model`` is all that there is to it."""
        return not (self.is_drawn or self.segments or self.allowed.has_rules or self.has_other_customers)

    @property
    def counts_matter(self) -> bool:
        """Whether a sale may change what later customers do."""
        return self.influenced or bool(self.can_run_out.any()) or self.has_other_customers

    @property
    def influenced(self) -> bool:
        return self.model.influence != NONE

    @property
    def has_stock(self) -> bool:
        """Whether any product's is limited."""
        return len(self.model.sold_out_at) > 0

    @cached_property
    def can_run_out(self) -> Flags:
        """For each product, whether it can sell out while customers are still to come."""
        return (self.stock > 0) & (self.stock < self.horizon)

    def stock_left(self, downloads: Ints) -> Floats:
        """At these counts, whose last axis runs over the products."""
        return np.maximum(self.stock - (downloads - self.downloads), 0)

    def sample(self, seed: int = 0) -> "Market":
        """One market drawn from the spreads: the one that an environment meets after ``reset(seed=seed)``."""
        stream = first_stream(checks.seed_value(seed))
        tables = []
        for number, (table, alone) in enumerate(zip(self.segments, self.segment_markets, strict=False), 1):
            drawn = _first_values(alone, stream ^ np.uint64(number << 32))  # each segment has its own random numbers
            own = {key: drawn[key] for key, spread in _SPREAD_OF.items() if {key, spread} & table.keys()}
            tables.append({key: table[key] for key in table if key not in _SPREAD_OF.values()} | own)
        shared = self.replace(segments=None) if self.segments else self
        return self.replace(**_first_values(shared, stream), **NO_SPREADS, segments=tables)

    @cached_property
    def hides_draw(self) -> bool:
        """Whether each episode draws appeals or conversions that the seller must learn."""
        return self.draw == "hidden" and self.spreads.on_customers

    @cached_property
    def shows_draw(self) -> bool:
        """Whether the seller is told other values in each episode. Drawn profits are always told."""
        if self.draw == "none":
            return False
        return bool(self.spreads.profit.any()) or (self.draw == "shown" and self.spreads.on_customers)

    @cached_property
    def is_drawn(self) -> bool:
        return self.hides_draw or self.shows_draw

    @cached_property
    def spreads(self) -> Spreads:
        uncertain = (self.conversion > 0) & (self.conversion < 1)
        trials = np.where(uncertain, self.conversion_trials, math.inf)
        return Spreads(self.appeal_spread * (self.appeal > 0), trials, self.profit_spread * (self.profit != 0))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a market file that loads as an equal market. It holds a function of customers only by its name."""
        market_file.write_fields(Path(path), self.plain_fields(), overwrite)

    @cached_property
    def attraction(self) -> Floats:
        """Of each product at the starting counts; then 0 for an empty slot."""
        return attractions(self.model, self.downloads)

    def plain_fields(self) -> dict[str, Any]:
        """The constructor's arguments as values that TOML and JSON can hold."""
        fields = {**self._given, "influence": as_table(self.influence)}
        if self.has_stock:
            fields["stock"] = [int(units) if units < math.inf else units for units in self.stock.tolist()]
        return {key: plain(value) for key, value in fields.items() if value is not None}

    @property
    def customers_table(self) -> dict[str, Any] | None:
        """As JSON can hold them. None for the logit's."""
        if any("customers" in table for table in self.segments) and self.has_other_customers:
            each = (alone.customers_table or {"kind": "logit"} for alone in self.segment_markets)
            return {"segments": dict(zip(self.audience.names, each, strict=True))}
        return plain(self.customers)

    @property
    def customers_text(self) -> str:
        return described(self.customers_table)

    def as_json_texts(self) -> dict[str, str]:
        """For a file of results."""
        customers = self.customers_table or {"kind": "logit"}
        return {"market": json.dumps(self.plain_fields()), "customers": json.dumps(customers)}

    def _matters(self, key: str) -> bool:
        return key != "category" or self.category_cap is not None

    def identity_fields(self) -> dict[str, Any]:
        """Those that tell it from another market. Catalogues had categories before there were caps."""
        return {key: value for key, value in self.plain_fields().items() if self._matters(key)}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Market):
            return NotImplemented
        pairs = ((getattr(self, key), getattr(other, key)) for key in self._given if self._matters(key))
        same = (np.array_equal(a, b) if isinstance(a, np.ndarray) else plain(a) == plain(b) for a, b in pairs)
        return self._all_customers == other._all_customers and all(same)

    def __hash__(self) -> int:
        sums = self.profit.sum(), self.appeal.sum(), self.conversion.sum()
        return hash((self.n_products, self.capacity, self.horizon, self.influence, sums))

    def __repr__(self) -> str:
        shape = f"N={self.n_products:,}, c={self.capacity:,}, T={self.horizon:,}"
        more = f", {self.draw} draws" if self.is_drawn else ""
        more += f", {len(self.segments)} segments{', personalised' * self.personalised}" if self.segments else ""
        more += f", with the customers {self.customers_text}" if self.has_other_customers else ""
        return f"<Market {shape}, {self.influence.kind} influence{more}>"

    def __setattr__(self, key: str, value: object = None) -> NoReturn:
        raise AttributeError(f"a Market is immutable; use market.replace({key}=...)")

    __delattr__ = __setattr__

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Market, **self._given), ()

    def __deepcopy__(self, memo: object) -> "Market":
        return self


def _first_values(market: Market, stream: Streams) -> dict[str, Any]:
    truth = first_draws(market.model, market.spreads, stream)
    return {field: getattr(truth, field)[0] for field in DRAWN_FIELDS}


def _require_known(fields: Mapping[str, Any]) -> None:
    for key in fields:
        checks.option("market field", key, FIELDS)


def _override(fields: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    overrides = {key: value for key, value in overrides.items() if not (key == "customers" and value is None)}
    if "customers" in overrides and "segments" not in overrides:
        overrides |= overriding(fields, overrides["customers"])
    if "appeal" in overrides or "log_appeal" in overrides:
        fields = {**fields, "appeal": None, "log_appeal": None}
    by_name = {
        key: Changed(fields.get(key), overrides[key]) for key in BY_NAME if isinstance(overrides.get(key), Mapping)
    }
    return {**fields, **overrides, **by_name}
