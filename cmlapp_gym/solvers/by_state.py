"""What users may ask a solution about its states, whether it is exact or approximate."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.arguments import checked_states, display_rows, numeric_array
from cmlapp_gym.market.drawn import with_values_of
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.one_step import Display, describe_display, describe_to_other_customers


class ByState(ABC):
    @property
    @abstractmethod
    def market(self) -> Market: ...

    @abstractmethod
    def values(self, states: States) -> Floats:
        """For checked states. Without their segments, it is the mean over those."""

    @abstractmethod
    def best_rankings(self, states: States) -> Ints: ...

    @abstractmethod
    def values_of(self, states: States, shown: Ints) -> Floats:
        """If these tidy rankings are shown first."""

    def value_at(self, downloads: ArrayLike, step: ArrayLike, *, misses: ArrayLike = 0, segment: Any = None) -> Any:
        """The most expected profit still to come at these counts, after ``step`` customers.

        Where conversions are hidden, ``misses`` are each product's picks that did not sell. In a personalised market,
        it is the value once the arriving ``segment`` is seen, or without one the mean over them.

        ``value_at``, ``display_at`` and ``value_of`` also take a row of counts for each of many states, with one step,
        segment or row of misses for all or one for each. The answer is then an array.
        """
        market = self.market
        unseen = market.personalised and segment is None
        states, single = checked_states(market, downloads, step, misses, 0 if unseen else segment)
        values = self.values(states._replace(segments=None) if unseen else states)
        return values.item() if single else values

    def display_at(self, downloads: ArrayLike, step: ArrayLike, *, misses: ArrayLike = 0, segment: Any = None) -> Any:
        """The ``Display`` that attains ``value_at``, or a list of them. A personalised market needs the ``segment``."""
        states, single = checked_states(self.market, downloads, step, misses, segment)
        rankings = self.best_rankings(states)
        displays = self._described(states, rankings, segment)
        return displays[0] if single else displays

    def _described(self, states: States, rankings: Ints, segment: Any) -> list[Display]:
        market = self.market
        if market.has_other_customers:
            return describe_to_other_customers(market, states, rankings, segment)
        segments = [None] * len(rankings) if segment is None else market.audience.indices(segment, len(rankings))
        return [
            describe_display(with_values_of(market, states.known, row), ranking, states.downloads[row], segments[row])
            for row, ranking in enumerate(rankings)
        ]

    def value_of(
        self, ranking: ArrayLike, downloads: ArrayLike, step: ArrayLike, *, misses: ArrayLike = 0, segment: Any = None
    ) -> Any:
        """The most expected profit still to come if this `ranking` action is shown now, and the best after it.

        For many states, give one ranking for all or a row for each.
        """
        states, single = checked_states(self.market, downloads, step, misses, segment)
        rankings = numeric_array("the ranking", ranking)
        if rankings.ndim == 1:
            rankings = np.tile(rankings, (len(states.steps), 1))
        values = self.values_of(states, display_rows(self.market, rankings, states.downloads))
        return values.item() if single else values
