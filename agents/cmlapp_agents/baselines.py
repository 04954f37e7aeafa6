"""The agents that need neither training nor planning, and the one that plays the exact optimum."""

import numpy as np

from cmlapp_agents.agent import RuleAgent
from cmlapp_agents.kernels import rules
from cmlapp_agents.kernels.rules import Rule
from cmlapp_gym import Market, best_display, solve_dp
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.kernels.model import Floats, Ints


def greedy(market: Market) -> Rule:
    """The one-step optimum for each customer."""
    return Rule(rules.GREEDY)


def static(market: Market) -> Rule:
    """Greedy's first display, for ever."""
    ranking = best_display(market).ranking
    return _fixed(np.pad(ranking, (0, market.capacity - len(ranking)), constant_values=market.n_products))


def popularity(market: Market) -> Rule:
    """By download count, down the screen."""
    return Rule(rules.POPULARITY, slots=np.argsort(market.positions))


def quality(market: Market) -> Rule:
    """By conversion times profit."""
    return _sorted_by(market, market.conversion * market.profit)


def independent_ctr(market: Market) -> Rule:
    """By appeal times conversion times profit, as if products did not compete for clicks."""
    return _sorted_by(market, market.appeal * market.conversion * market.profit)


def random(market: Market) -> Rule:
    """A uniformly random full display for each customer."""
    return Rule(rules.RANDOM)


BASELINES = {
    "greedy": greedy,
    "static": static,
    "popularity": popularity,
    "quality": quality,
    "independent-ctr": independent_ctr,
    "random": random,
}


class OptimalAgent(RuleAgent):
    """Looks up the exact solver's display."""

    def __init__(self, market: Market, progress: bool = False) -> None:
        self.solution = solve_dp(market, keep=True, progress=progress)
        table = self.solution.table
        assert table is not None
        self._space = table.space
        super().__init__("optimal", market, Rule(rules.TABLE, table.rankings, table.starts, table.space.binomial))

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        self._space.require_reachable(counts, steps)
        return super().rankings(counts, steps)


def _sorted_by(market: Market, scores: Floats) -> Rule:
    scaled = scores / (np.abs(scores).max() or 1)
    return _fixed(Interface(market, "scores", "downloads").rankings(scaled[None], market.downloads[None])[0])


def _fixed(ranking: Ints) -> Rule:
    return Rule(rules.FIXED, rankings=ranking[None].astype(np.uint32))
