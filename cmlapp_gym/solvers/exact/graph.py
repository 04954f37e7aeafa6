"""Every vector of counts that a small market can reach, and where a customer leads from it."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import Outcomes
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.exact.state_space import StateSpace


class StateGraph:
    """A *node* is a vector of sales, and of misses where conversions are hidden. Node 0 is the start.

    Nodes go by their sums, so those that can be met at a step come first. A state is a node, a step and, if the seller
    sees who comes, a segment.
    """

    def __init__(self, market: Market) -> None:
        space = StateSpace(market, for_optimum=False)
        sizes = space.level_sizes.astype(np.int64)
        levels = [space.counts(level, range(size)) for level, size in enumerate(sizes.tolist())]
        self.market, self._ends, self._numbering = market, sizes.cumsum(), space.numbering
        self.downloads, self.misses = map(np.concatenate, zip(*levels, strict=True))
        # (nodes, N) after a sale of each product; then N more after a miss, if that teaches anything
        self.successors = _successors(space, np.hstack([self.downloads - market.downloads, self.misses]))

    def nodes_at(self, step: int) -> int:
        return int(self._ends[min(step, len(self._ends) - 1)])

    def nodes_of(self, downloads: Ints) -> Ints:
        """For rows of counts that can be reached, where nothing is hidden."""
        sums = (downloads - self.market.downloads)[:, self._numbering.products].cumsum(axis=1)
        return self._numbering.terms[np.arange(sums.shape[1]), sums].sum(axis=1)

    def states(self, nodes: Ints, step: int | Ints) -> States:
        """One for each node; or if personalised, one for each segment at each node in turn."""
        misses = self.misses[nodes] if self.market.hides_draw else 0
        return self.market.audience.each(
            states_at(self.market, self.downloads[nodes], np.full(len(nodes), step), misses)
        )

    def moves(self, outcomes: Outcomes) -> tuple[Floats, Floats]:
        """The chances of the outcomes that lead to a successor, on the last axis; and that of staying at the node."""
        sale, miss = outcomes
        moving = np.concatenate([sale, miss], axis=-1) if self.market.hides_draw else sale
        if self.market.no_purchase == "continue":
            return moving, np.maximum(1 - moving.sum(axis=-1), 0)
        return moving, miss.sum(axis=-1) * (not self.market.hides_draw)


def _successors(space: StateSpace, counts: Ints) -> Ints:
    """A node's number is a sum of terms, one for each prefix sum. One more count moves all terms from its own on."""
    numbering, nodes = space.numbering, np.arange(len(counts))[:, None]
    followed, dimensions = counts[:, numbering.products], np.arange(space.dimensions)
    sums = followed.cumsum(axis=1)
    strides = numbering.terms[dimensions, sums + 1] - numbering.terms[dimensions, sums]
    ahead = nodes + strides[:, ::-1].cumsum(axis=1)[:, ::-1]
    successors = np.tile(nodes, counts.shape[1])
    successors[:, numbering.products] = np.where((followed < numbering.caps) & (ahead < len(counts)), ahead, nodes)
    return successors
