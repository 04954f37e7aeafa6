"""The states that a market can reach: how many there are, and their numbering."""

import math
from functools import cached_property

import numpy as np

from cmlapp_gym.errors import InputError, TooLargeError
from cmlapp_gym.kernels.model import Floats, Ints, attractions
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.memory import require_memory
from cmlapp_gym.solvers.exact.numbering import list_states, rank_states

MOST_WORK = 1e11  # backups times products
MOST_LAYERS = 10**6
_LARGEST_LAYER = 2**32  # distances in rank are held in 32 bits


class StateSpace:
    """Layer t holds the vectors of added sales that sum to at most t.

    Without influence the optimum ignores the counts, so ``for_optimum`` then has one state a layer.
    """

    def __init__(self, market: Market, *, for_optimum: bool) -> None:
        self.market = market
        self.dimensions = 0 if for_optimum and not market.counts_matter else market.n_products

    def layer_size(self, step: int) -> int:
        return math.comb(self.dimensions + step, step)

    @cached_property
    def backups(self) -> int:
        return math.comb(self.dimensions + self.market.horizon, self.dimensions + 1)

    @cached_property
    def _digits(self) -> float:
        """log₁₀ of the backups, which is quick even where the count has millions of digits."""
        n, t = self.dimensions, self.market.horizon
        return (math.lgamma(n + t + 1) - math.lgamma(n + 2) - math.lgamma(t)) / math.log(10)

    @property
    def work(self) -> float:
        """Backups times products, which the running time follows."""
        if self._digits > 15 or self.market.horizon > MOST_LAYERS:
            return math.inf
        return self.backups * self.market.n_products

    @property
    def within_limits(self) -> bool:
        return self.work <= MOST_WORK and self.layer_size(self.market.horizon - 1) < _LARGEST_LAYER

    def require_room(self, keep: bool, advice: str) -> None:
        market = self.market
        count = f"about 10^{self._digits:,.0f}" if self._digits > 15 else f"{self.backups:,}"
        problem = f"{market.n_products:,} products over {market.horizon:,} customers take {count} backups"
        if not self.within_limits:
            raise TooLargeError(
                f"too large to solve exactly: {problem}. The limits are {MOST_WORK / market.n_products:,.0f} "
                f"backups at this many products, and {MOST_LAYERS:,} customers. {advice}"
            )
        needed = self.backups * (8 + 4 * market.capacity) if keep else 16 * self.layer_size(market.horizon - 1)
        require_memory(needed, f"too large to solve exactly: {problem}, which", advice)

    @cached_property
    def binomial(self) -> Ints:
        """C(s + j − 1, j) at [j, s], by Pascal's rule along the shorter side."""
        if not self.dimensions:
            return np.zeros((0, 0), np.int64)
        table = np.ones((self.dimensions + 1, self.market.horizon + 1), np.int64)
        table[:, 0] = 0
        inner = min(table[:, 1:], table[:, 1:].T, key=len)
        for row in range(1, len(inner)):
            inner[row] = inner[row - 1].cumsum()
        return table

    @cached_property
    def attraction_after(self) -> Floats:
        """By added sales, then product."""
        added = np.arange(self.market.horizon if self.dimensions else 1)
        return attractions(self.market.model, self.market.downloads + added[:, None])

    def downloads(self, ranks: range) -> Ints:
        """The counts in consecutive states."""
        counts = np.empty((len(ranks), self.dimensions), np.int64)
        sums = np.zeros(self.dimensions, np.int64)
        list_states(self.binomial, self.market.model.downloads, ranks.start, sums, counts)
        return counts

    def reaches(self, counts: Ints, steps: Ints | int) -> bool:
        added = counts - self.market.downloads
        return not (self.dimensions and (added.min(initial=0) < 0 or (added.sum(axis=-1, dtype=float) > steps).any()))

    def require_reachable(self, counts: Ints, steps: Ints) -> None:
        if not self.reaches(counts, steps):
            raise InputError(
                "these downloads cannot be reached by this step: "
                "counts start from the market's, and each customer adds at most one"
            )

    def ranks(self, counts: Ints, steps: Ints) -> Ints:
        self.require_reachable(counts, steps)
        ranks = np.empty(len(counts), np.int64)
        rank_states(self.binomial, self.market.model.downloads, counts, ranks)
        return ranks
