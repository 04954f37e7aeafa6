"""A rule: an agent's data as a NamedTuple, with a method that kernels compile. ``act`` and rollouts both call it."""

from typing import NamedTuple, Protocol

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_gym import Market
from cmlapp_gym.kernels.compiler import by_record, inline, kernel
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch, fill_attraction, new_scratch, private
from cmlapp_gym.kernels.one_step import best_ranking, write_ranking
from cmlapp_gym.kernels.streams import STRIDE


class View(NamedTuple):
    """What the seller knows of one world."""

    downloads: Ints  # (N,)
    attraction: Floats  # (N + 1,)
    step: int
    stream: np.uint64  # for a rule that draws random numbers


class Rule(Protocol):
    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        """Replace the world's last display in ``ranking``. Return the step up to which it holds if nothing sells."""


@by_record
def decide(rule: Rule, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
    return rule.decide(model, view, scratch, ranking)


@inline
def show_best(model: Model, attraction: Floats, reward: Floats, scratch: Scratch, ranking: Indices) -> None:
    """The one-step optimum under these rewards, searched from the display in ``ranking``."""
    shown = len(ranking)
    while shown > 0 and ranking[shown - 1] == len(model.appeal):
        shown -= 1
    shown, _, _ = best_ranking(model, attraction, reward, scratch, shown)
    write_ranking(scratch.order, shown, ranking)


class RuleAgent(Agent):
    """Plays a rule, so that its episodes run in compiled code. One that draws random numbers is given a ``seed``."""

    def __init__(self, name: str, market: Market, rule: Rule, seed: int | None = None) -> None:
        super().__init__(name, market)
        self.rule, self.deterministic = rule, seed is None
        self._generator = np.random.default_rng(seed or 0)

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        market, model = self.market, self.market.model
        stream = np.uint64(0) if self.deterministic else self._generator.integers(2**64, dtype=np.uint64)
        ranking = private(market.capacity, np.uint32)
        ranking[:] = market.n_products
        attraction, out = private(market.n_products + 1), np.empty((len(counts), market.capacity), np.int64)
        _decide_rows(model, self.rule, counts, steps, stream, attraction, new_scratch(model), ranking, out)
        return out


@kernel
def _decide_rows(
    model: Model,
    rule: Rule,
    downloads: Ints,
    steps: Ints,
    stream: np.uint64,
    attraction: Floats,
    scratch: Scratch,
    ranking: Indices,
    out: Ints,
) -> None:
    for row in range(len(downloads)):
        fill_attraction(model, downloads[row], attraction)
        stream += STRIDE
        decide(rule, model, View(downloads[row], attraction, steps[row], stream), scratch, ranking)
        for slot in range(len(ranking)):
            out[row, slot] = ranking[slot]
