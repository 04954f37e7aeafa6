"""Tighten the bound by solving the first few sales exactly.

The relaxation bounds the value of every state, not only the first. So backward induction can run over
the states with few sales, and take the relaxation's value wherever it leaves them, which is the *frontier*.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.model import new_scratch
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.exact.backup import Level, Piece, back_up, new_cursor
from cmlapp_gym.solvers.exact.induction import NO_RANKINGS, NOTHING_ABOVE
from cmlapp_gym.solvers.exact.state_space import StateSpace

_MOST_SALES = 12
_WORK = 0.2 * SECOND  # little beside the search


class Envelope(NamedTuple):
    """What one set of prices proves: ``common[t] + Σ_i gains[i, t, sales of i]`` bounds the value at step t.

    That holds in every state that can be reached. Any other, as after a sale of what never sells, has the chance 0.
    """

    common: Floats  # (steps + 1,)
    gains: Floats  # (N, steps + 1, sales + 1)
    rounding: float  # the most that it may have cost. It is not finite if the recursion overflowed

    def at(self, sales: Ints) -> Floats:
        """(rows, steps + 1) for these rows of added sales."""
        return self.common + sum(own[:, counts].T for own, counts in zip(self.gains, sales.T, strict=True))


def opening_sales(market: Market, steps: int, effort: float) -> int:
    """How many sales can be afforded."""
    products = market.n_products
    most = min(int(_MOST_SALES * effort), steps - 1)
    states = _WORK * min(effort, 4) / (steps * market.audience.step_work)
    return next((sales for sales in range(most, 0, -1) if math.comb(products + sales, sales) <= states), 0)


class Opening:
    """The states with under so many ``sales``, over the first ``steps`` customers."""

    def __init__(self, market: Market, steps: int, sales: int) -> None:
        self.market, self.steps, self.sales = market, steps, sales
        self._space = StateSpace(market.replace(horizon=sales + 1), for_optimum=False)
        self._sizes = self._space.level_sizes.astype(np.int64).tolist()
        self.has_a_frontier = sales < len(self._sizes)  # or else everything sells out before it

    def level(self, sales: int) -> Ints:
        """(rows, N) the added sales of each state that has so many in all."""
        return self._space.counts(sales, range(self._sizes[sales]))[0] - self.market.downloads

    def bound(self, envelopes: Sequence[Envelope], rankings: list[Indices] | None = None) -> float:
        """On the start, with the least of the envelopes at each state of the frontier.

        The best displays go into ``rankings``: for each level (rows, steps from the last, displays end to end).
        """
        market, space, above = self.market, self._space, NOTHING_ABOVE
        if self.has_a_frontier:
            frontier = self.level(self.sales)
            above = reduce(np.minimum, (each.at(frontier) for each in envelopes))[:, ::-1].copy()
        for level in reversed(range(min(self.sales, len(self._sizes)))):
            rows, columns, kept = self._sizes[level], self.steps - level, NO_RANKINGS
            if rankings is not None:
                kept = np.empty((rows, columns, market.audience.displays * market.capacity), np.uint32)
                rankings.insert(0, kept)
            values = np.full((rows, columns + 1), envelopes[0].common[-1])
            scratch = new_cursor(space.numbering, market), new_scratch(market.model)
            problem = market.model, None, None, market.audience.mixture(), space.numbering
            back_up(*problem, Level(level, values, above), Piece(0, rows, 1, columns), kept, True, *scratch)
            above = values
        return float(above[0, -1]) + float(np.max([each.rounding for each in envelopes]))
