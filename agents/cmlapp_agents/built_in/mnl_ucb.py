"""The bandit literature's baseline: upper confidence bounds on a logit's weights, learned from nothing.

It follows Agrawal, Avadhanula, Goyal and Zeevi, "MNL-Bandit: A Dynamic Learning Approach to Assortment Selection", with
positions as in Grant and Leslie, "Learning to Rank under Multinomial Logit Choice". A display is held until a customer
picks nothing, which ends an *epoch*. In an epoch, a product's picks have the mean θ·a / w₀, whatever else is shown. So
v = a / w₀ is estimated by its picks over n, the sum of its θ over the epochs. Each epoch shows the one-step optimum of

    v + √(v·L / n) + L / n,    with L = scale · ln(√N · epochs + 1).

A conversion gets the same bonus, with the picks for n. The agent is told the profits and the visibilities. It ignores
the market's appeals, conversions and influence.
"""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cmlapp_agents.agent import Agent, Needs
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import View, show_best
from cmlapp_gym import InputError, Market
from cmlapp_gym.envs.simulator import Simulator
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.dynamics import Worlds
from cmlapp_gym.kernels.model import Model, Scratch, in_stock
from cmlapp_gym.market.states import LastVisit, States
from cmlapp_gym.market.support import Support, Trait

SUPPORT = Support(
    "mnl-ucb",
    {
        Trait.FORCED_CHOICE: "it learns when a customer picks nothing, so it needs an outside_weight above 0.",
        Trait.SEGMENTS | Trait.ONE_DISPLAY_OF_MANY: "it learns one logit, so it takes no segments.",
    },
    meant_for=Trait.HIDDEN,
)
SCALE = 0.3  # ours, from `benchmarks/quality.py ucb_scale`. The first paper's proof has 48
_NEXT_TO_NOTHING = 1e-3  # the evidence that stands in for none, so that the bonus is large but finite


class Tally(NamedTuple):
    """By world, and then by product."""

    steps: Ints  # the visits that have been counted
    epochs: Ints
    exposure: Floats  # n
    picks: Floats
    sales: Floats


class UpperBounds(NamedTuple):
    scale: float
    tally: Tally
    attraction: Floats  # (N + 1,) scratch for the optimistic ones
    shown: Indices  # (c, worlds). These three are each world's last visit
    picked: Ints
    sold: Flags

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        tally, world = self.tally, view.world
        _count_last_visit(self, model, world, view.step)
        picked = self.picked[world]
        if view.step > 0 and picked >= 0 and in_stock(model, picked, view.downloads[picked]):
            for slot in range(len(ranking)):
                ranking[slot] = self.shown[slot, world]
            return view.step + 1
        confidence = self.scale * math.log1p(math.sqrt(len(view.downloads)) * (tally.epochs[world] + 1))
        for product, count in enumerate(view.downloads):
            picks = tally.picks[world, product]
            weight = _upper_bound(picks, tally.exposure[world, product], confidence)
            conversion = min(1.0, _upper_bound(tally.sales[world, product], picks, confidence))
            is_left = in_stock(model, product, count)
            self.attraction[product] = weight * model.outside_weight / model.visibility[0] if is_left else 0.0
            scratch.reward[product] = conversion * model.profit[product]
        hoped = View(view.downloads, self.attraction, view.step, view.stream, None, world, 0, view.rules, None)
        show_best(model, hoped, scratch.reward, scratch, ranking)
        return view.step + 1


@inline
def _upper_bound(count: float, evidence: float, confidence: float) -> float:
    evidence = max(evidence, _NEXT_TO_NOTHING)
    mean, room = count / evidence, confidence / evidence
    return mean + math.sqrt(mean * room) + room


@inline
def _count_last_visit(strategy: UpperBounds, model: Model, world: int, step: int) -> None:
    """Once, however often it is asked. Exposure is in units of the best slot's, so that their scale does not matter."""
    tally, picked = strategy.tally, strategy.picked[world]
    if step == 0:
        tally.epochs[world] = 0
        for product in range(len(model.appeal)):
            tally.exposure[world, product] = tally.picks[world, product] = tally.sales[world, product] = 0.0
    elif step != tally.steps[world] and picked >= 0:
        tally.picks[world, picked] += 1
        tally.sales[world, picked] += strategy.sold[world]
    elif step != tally.steps[world]:
        tally.epochs[world] += 1
        for slot, visibility in enumerate(model.visibility):
            if strategy.shown[slot, world] < len(model.appeal):
                tally.exposure[world, strategy.shown[slot, world]] += visibility / model.visibility[0]
    tally.steps[world] = step


class MnlUcb(CompiledAgent):
    strategy: UpperBounds
    needs = Needs(reads_last_visit=True, remembers=True)

    def __init__(self, market: Market, scale: float = SCALE) -> None:
        SUPPORT.require(market)
        no_worlds = _watching(scale, _new_tally(0, market.n_products), _no_visit(0, market))
        super().__init__("mnl-ucb", market, no_worlds, seed=0)
        self._by_environment: WeakKeyDictionary[Simulator, MnlUcb] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return MnlUcb, (self.market, self.strategy.scale)

    def for_episodes(self, seed: int) -> "MnlUcb":
        return self.misled(self.market)

    def misled(self, truth: Market) -> "MnlUcb":
        return MnlUcb(truth, self.strategy.scale)

    def played_in(self, worlds: Worlds) -> UpperBounds:
        return _watching(self.strategy.scale, _new_tally(*worlds.downloads.shape), LastVisit.of(worlds))

    def rankings(self, states: States) -> Ints:
        rows, tally = len(states.steps), self.strategy.tally
        if states.last is None and states.steps.any():
            raise InputError(
                "mnl-ucb goes by every visit so far, which the counts do not tell. Use act_in at each step."
            )
        if len(tally.steps) != rows:
            tally = _new_tally(rows, self.market.n_products)
        self.strategy = self.played = _watching(self.strategy.scale, tally, states.last or _no_visit(rows, self.market))
        return super().rankings(states)

    def actions_in(self, simulator: Simulator) -> Any:
        """With a memory for each environment."""
        if simulator not in self._by_environment:
            self._by_environment[simulator] = self.for_episodes(0)
        return Agent.actions_in(self._by_environment[simulator], simulator)


def _watching(scale: float, tally: Tally, last: LastVisit) -> UpperBounds:
    """Arrays that are in the kernels' order are not copied, so it follows the worlds that they belong to."""
    attraction = np.zeros(tally.picks.shape[1] + 1)
    return UpperBounds(scale, tally, attraction, np.ascontiguousarray(last.shown.T), last.picked, last.sold)


def _new_tally(worlds: int, products: int) -> Tally:
    return Tally(*np.zeros((2, worlds), np.int64), *np.zeros((3, worlds, products)))


def _no_visit(worlds: int, market: Market) -> LastVisit:
    nothing = np.full((worlds, market.capacity), market.n_products, np.uint32)
    return LastVisit(nothing, np.full(worlds, -1), np.zeros(worlds, bool))


def make(market: Market, options: Options) -> Agent:
    return MnlUcb(market)
