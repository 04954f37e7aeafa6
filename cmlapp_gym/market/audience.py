"""Who a market's customers are. Code that treats every kind alike asks here, and a plain market has one kind."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError, TooLargeError, brief, unknown
from cmlapp_gym.kernels.arrays import Flags, Indices, Ints
from cmlapp_gym.kernels.arrivals import Segments
from cmlapp_gym.kernels.model import Model
from cmlapp_gym.kernels.one_for_all import Mixture, new_mixture
from cmlapp_gym.market.allowed import AllowedDisplays
from cmlapp_gym.market.enumeration import every_display
from cmlapp_gym.market.fields.record import Fields
from cmlapp_gym.market.fields.segment_tables import mean_by_share
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.work import BACKUP, SECOND, TRIED_IN_A_SLOT, WEIGHED_SLOT

MOST_DISPLAYS_TO_TRY = 20_000
_MOST_SLOTS_TO_TRY = 32
_PASSES_OF_A_CLIMB = 3
_PASSES_UNDER_RULES = 4  # a plain backup mostly only confirms the last display
_MOST_SEARCH_WORK = 200 * SECOND

Segment = str | int | None  # as users give one: by its name or its index


class Audience:
    def __init__(self, market: Fields, allowed: AllowedDisplays) -> None:
        self._market, self._allowed, tables = market, allowed, market.segments
        self.names = tuple(table["name"] for table in tables)
        self.shares = np.array([table["share"] for table in tables] or [1.0])
        self.personalised = market.personalised
        self.shares_a_display = bool(tables) and not market.personalised
        self.displays = len(tables) if market.personalised else 1  # how many a state has
        self.values: Segments | None = None
        if tables:
            appeal, conversion, outside_weight = (
                np.array([table.get(key, getattr(market, key)) for table in tables])
                for key in ("appeal", "conversion", "outside_weight")
            )
            margin = np.pad(conversion * market.profit, ((0, 0), (0, 1)))
            self.values = Segments(self.shares, appeal, conversion, margin, outside_weight, market.personalised)
        if self.shares_a_display and self._search_work > _MOST_SEARCH_WORK:
            raise TooLargeError(
                f"one display for {len(tables)} segments is beyond the search with {market.n_products:,} products in "
                f"{market.capacity:,} slots. Give a smaller capacity, or personalise."
            )

    def mean_model(self) -> Model:
        """With the mean customer's values. With segments it only guides guesses, and no result rests on it."""
        model = self._market.model
        if self.values is None:
            return model
        means = {
            key: mean_by_share(self.shares, getattr(self.values, key))
            for key in ("appeal", "conversion", "margin", "outside_weight")
        }
        return model._replace(**means | {"outside_weight": float(means["outside_weight"])})  # type: ignore[arg-type]

    @cached_property
    def differs(self) -> bool:
        values = self.values
        return values is not None and any(
            np.ptp(array, axis=0).any() for array in (values.appeal, values.conversion, values.outside_weight)
        )

    def index(self, segment: Any) -> int:
        """Of a segment that a user gives by its name or index."""
        if not self.names:
            raise InputError(f"the segment {brief(segment)} was given, but this market has no segments")
        if isinstance(segment, str) and segment in self.names:
            return self.names.index(segment)
        if isinstance(segment, int | np.integer) and not isinstance(segment, bool) and 0 <= segment < len(self.names):
            return int(segment)
        raise unknown("segment", segment, self.names)

    def seen(self, segment: Any, rows: int) -> Ints | None:
        """``States.segments``, from one segment for all rows or one for each."""
        if segment is None and self.personalised:
            names = ", ".join(map(brief, self.names[:5]))
            raise InputError(f"this market is personalised, so give the arriving customer's segment, such as {names}")
        if segment is None:
            return None
        indices = self.indices(segment, rows)
        return indices if self.personalised else None

    def indices(self, segment: Any, rows: int) -> Ints:
        is_an_array = isinstance(segment, np.ndarray) and segment.ndim == 1
        if is_an_array and segment.dtype.kind in "iu" and ((segment >= 0) & (segment < len(self.names))).all():
            indices = segment.astype(np.int64)
        else:
            given = segment.tolist() if isinstance(segment, np.ndarray) else segment
            each = list(map(self.index, given)) if isinstance(given, list | tuple) else np.full(rows, self.index(given))
            indices = np.array(each, np.int64)
        if len(indices) != rows:
            raise InputError(f"there are {len(indices):,} segments for {rows:,} rows of downloads")
        return indices

    def each(self, states: States) -> States:
        """Every state once for each of its displays."""
        if not self.personalised:
            return states
        repeated = states.among(np.arange(len(states.steps)).repeat(self.displays))
        return repeated._replace(segments=np.tile(np.arange(self.displays), len(states.steps)))

    def mixture(self) -> Mixture | None:
        """With scratch for one thread."""
        return self.values and new_mixture(self.values, self._displays_to_try, self._interchangeable)

    @property
    def steps_are_proven(self) -> bool:
        """Whether the one-step optimum is exact in every state."""
        return not (self.shares_a_display and self.differs) or len(self._displays_to_try) > 0

    @property
    def step_work(self) -> float:
        """Of the one-step optimum for every kind of customer."""
        market, n_segments = self._market, len(self.shares)
        if not self.shares_a_display:
            return n_segments * market.n_products * BACKUP * (_PASSES_UNDER_RULES if self._allowed.has_rules else 1)
        if len(self._displays_to_try):
            return n_segments * len(self._displays_to_try) * (market.capacity + 2) * WEIGHED_SLOT
        return self._search_work

    @property
    def _search_work(self) -> float:
        market, n_segments = self._market, len(self.shares)
        return (
            (n_segments + 2)
            * _PASSES_OF_A_CLIMB
            * market.capacity
            * (market.n_products + 50)
            * n_segments
            * TRIED_IN_A_SLOT
        )

    @cached_property
    def _interchangeable(self) -> Flags:
        market = self._market
        free = ~np.isin(market.positions, market.pin)
        return np.append(False, (np.diff(market.model.visibility) == 0) & free[1:] & free[:-1])

    @cached_property
    def _displays_to_try(self) -> Indices:
        """Those that differ to a customer, or none if they are too many. The emptier come first, and so win a tie."""
        market = self._market
        may_be_few = self.shares_a_display and market.capacity <= _MOST_SLOTS_TO_TRY
        listed = (
            every_display(self._allowed, MOST_DISPLAYS_TO_TRY, np.isinf(market.stock), self._interchangeable)
            if may_be_few
            else None
        )
        if listed is None:
            return np.empty((0, market.capacity), np.uint32)
        return listed[np.argsort((listed < market.n_products).sum(axis=1), kind="stable")].astype(np.uint32)


def of_products(table: Mapping[str, Any], products: Ints) -> dict[str, Any]:
    """A segment's table, for only these products."""
    return {key: value[products] if isinstance(value, np.ndarray) else value for key, value in table.items()}
