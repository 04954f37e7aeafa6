"""The agent that plays a strategy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent, Needs
from cmlapp_agents.strategies.held import Held
from cmlapp_agents.strategies.priced import Priced, no_prices
from cmlapp_agents.strategies.strategy import ForAll, Strategy, View, decide
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import entry_for, kernel
from cmlapp_gym.kernels.dynamics import Worlds
from cmlapp_gym.kernels.house_rules import HouseRules, rules_at
from cmlapp_gym.kernels.knowledge import Knowledge, told_model
from cmlapp_gym.kernels.model import Model, Scratch, counts_in_range, fill_attraction, private
from cmlapp_gym.kernels.one_for_all import Mixture
from cmlapp_gym.kernels.streams import STRIDE
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import by_display

_NO_STREAM = np.uint64(0)


class HeldOrPriced(NamedTuple):
    """Most agents play one of these two. As one type, they are compiled once and not twice."""

    is_held: bool
    held: Held
    priced: Priced

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        if self.is_held:
            return decide(self.held, model, view, scratch, ranking)
        return decide(self.priced, model, view, scratch, ranking)


def _as_compiled(strategy: Strategy, market: Market) -> Strategy:
    if market.audience.shares_a_display:
        return ForAll(strategy) if hasattr(strategy, "fill_rewards") else strategy  # type: ignore[arg-type]
    if isinstance(strategy, Held):
        return HeldOrPriced(True, strategy, no_prices(market))
    if isinstance(strategy, Priced):
        return HeldOrPriced(False, Held(np.zeros((1, 0), np.uint32)), strategy)
    return strategy


class CompiledAgent(Agent):
    """Plays a strategy, so that its episodes run in compiled code. One that draws random numbers needs a ``seed``."""

    def __init__(
        self, name: str, market: Market, strategy: Strategy, seed: int | None = None, believed: Market | None = None
    ) -> None:
        super().__init__(name, market)
        self._believed = believed
        self.strategy, self.deterministic = strategy, seed is None
        self.played = _as_compiled(strategy, market)
        self._kind = type(self.played), type(strategy), market.allowed.has_rules
        self._generator = np.random.default_rng(seed or 0)

    @property
    def believed_market(self) -> Market:
        return self._believed or self.market

    def misled(self, truth: Market) -> "CompiledAgent":
        """For episodes in another market of the same products, of which it is told nothing."""
        return CompiledAgent(self.name, truth, self.strategy, None if self.deterministic else 0, self.believed_market)

    def played_in(self, worlds: Worlds) -> Strategy:
        """For compiled episodes. An agent that remembers gives each batch a memory of its own."""
        return self.played

    def mixture(self) -> Mixture | None:
        return self.market.audience.mixture() if isinstance(self.played, ForAll) else None

    def rankings(self, states: States) -> Ints:
        rankings = np.empty((len(states.steps), self.market.capacity), np.int64)
        for segment, seen, rows in by_display(self.market, states):
            rankings[rows] = self._rankings_for(segment, seen, states.among(rows))
        return rankings

    def _rankings_for(self, segment: int, market: Market, states: States) -> Ints:
        stream = _NO_STREAM if self.deterministic else self._generator.integers(2**64, dtype=np.uint64)
        work = private(4 * market.n_products + 3), private(market.n_products + market.capacity, np.uint32)
        out = np.empty((len(states.steps), market.capacity), np.int64)
        state = states.downloads, states.steps, states.known, segment, market.allowed.rules()
        self._entry(states.known is not None)(market.model, self.played, *state, self.mixture(), stream, *work, out)
        return out

    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        market, products = self.market, len(counts)
        if not self.deterministic:
            return None
        work = np.empty(4 * products + 3), np.empty(products + market.capacity, np.uint32)
        out = np.empty((1, market.capacity), np.int64)
        in_range = self._entry(False)(
            market.model, self.played, counts[None], np.array([step]), None, 0, None, None, _NO_STREAM, *work, out
        )
        return out[0] if in_range else None

    def _entry(self, with_knowledge: bool) -> Callable[..., bool]:
        """One for each class of strategy, whose arrays must keep their types."""
        return entry_for(_decide_rows, self._kind, with_knowledge)


class LearningAgent(CompiledAgent):
    needs = Needs(learns=True)


@kernel
def _decide_rows(
    stated: Model,
    strategy: Strategy,
    downloads: Ints,
    steps: Ints,
    known: Knowledge | None,
    segment: int,
    rules: HouseRules | None,
    mixture: Mixture | None,
    counter: np.uint64,
    floats: Floats,
    indices: Indices,
    out: Ints,
) -> bool:
    """False if the first row is out of range. ``floats`` and ``indices`` are scratch."""
    products = len(stated.appeal)
    attraction, margin, ranking = floats[: products + 1], floats[products + 1 : 2 * products + 2], indices[products:]
    scratch = Scratch(indices[:products], floats[2 * products + 2 : 3 * products + 2], floats[3 * products + 2 :])
    attraction[products] = scratch.reward[products] = 0.0
    for place in range(len(indices)):
        indices[place] = min(place, products)  # the products in order, then an empty display
    for row in range(len(downloads)):
        model = told_model(stated, known, row, margin)
        if row == 0 and counts_in_range(model, downloads[row]) < 0:
            return False
        fill_attraction(model, downloads[row], attraction)
        counter += STRIDE
        now = rules_at(rules, downloads[row])
        view = View(downloads[row], attraction, steps[row], counter, known, row, segment, now, mixture)
        decide(strategy, model, view, scratch, ranking)
        for slot in range(len(ranking)):
            out[row, slot] = ranking[slot]
    return True
