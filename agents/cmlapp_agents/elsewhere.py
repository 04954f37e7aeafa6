"""Agents in a market other than the one that they were made for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cmlapp_agents.agent import Agent, Needs, Wrapper, matching_products, require_fitting, segment_for
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import InputError, Market
from cmlapp_gym.envs.simulator import Simulator
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import display_rows, require_same_shape
from cmlapp_gym.market.drawn import as_told, first_told, knowledge_at
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States

_KEPT_BYTES = 3e8  # of the agents of earlier draws


class Believer(Wrapper):
    """Meets other customers than those that it goes by. It has whatever methods the inner agent has of its own."""

    def for_episodes(self, seed: int) -> Agent:
        inner = self.inner
        if isinstance(inner, CompiledAgent) and not (inner.deterministic or inner.needs.remembers):
            # It is asked from Python here, so its random numbers are its own.
            return self.around(CompiledAgent(inner.name, inner.market, inner.strategy, seed))
        return super().for_episodes(seed)

    def random_display(self, states: States) -> RandomDisplay:
        return self.inner.random_display(states)

    def actions_in(self, simulator: Simulator) -> Any:
        return self.inner.actions_in(simulator)

    def __getattr__(self, name: str) -> Any:
        return getattr(super().__getattribute__("inner"), name)


class InAnotherMarket(Wrapper):
    """Decides as in its own market, and plays in another of that shape. Products match by name if they can."""

    def __init__(self, inner: Agent, market: Market) -> None:
        require_same_shape(inner.name, inner.market, market)
        if market.horizon > inner.market.horizon:
            raise InputError(f"{inner.name} was made for {inner.market.horizon:,} customers, not {market.horizon:,}")
        super().__init__(inner, market, learns=False, known_options=0)
        if inner.needs.is_ours:  # even one that is made for each draw is only one agent here
            self.needs = self.needs._replace(largest_batch=Needs().largest_batch)
        if inner.needs.learns:  # from the visits here, starting from its own spreads
            require_fitting(inner.name, inner.market, market)
            self.deterministic = False
        self._index_here = np.append(matching_products(inner.market, market), market.n_products)

    @property
    def believed_market(self) -> Market:
        return self.inner.market if self.inner.needs.learns else self.market

    def for_episodes(self, seed: int) -> Agent:
        return self.around(self.inner.inner) if isinstance(self.inner, PerDrawAgent) else super().for_episodes(seed)

    def rankings(self, states: States) -> Ints:
        inner, products = self.inner, self._index_here[:-1]
        if inner.needs.learns and states.known:
            rankings = inner.rankings(states)
        elif inner.needs.reads_last_visit:
            segments = segment_for(inner, self.market, states).get("segment")
            rankings = inner.rankings(states.of_products(products)._replace(known=None, segments=segments))
        else:
            rankings = inner.act(states.downloads[:, products], states.steps, **segment_for(inner, self.market, states))
        return display_rows(self.market, self._index_here[rankings], states.downloads)


class PerDrawAgent(Wrapper):
    """Is made anew for each drawn market, from what its seller is told. The inner agent is that of the means."""

    def __init__(self, market: Market, make: Callable[[Market], Agent]) -> None:
        at_the_means = make(as_told(market, knowledge_at(market, market.downloads[None])))  # so a refusal comes at once
        super().__init__(at_the_means, market, largest_batch=1)
        self._make, self._made = make, dict[Market, Agent]()
        self._most_kept = _KEPT_BYTES / (_size(getattr(at_the_means, "strategy", ())) + 200 * market.n_products + 5000)

    def for_episodes(self, seed: int) -> Agent:
        """They must all be in the first one's market."""
        return self._for(first_told(self.market, seed))

    def rankings(self, states: States) -> Ints:
        assert states.known
        seen = states if states.known.hidden else states._replace(known=None)
        agents = (self._for(as_told(self.market, states.known, row)) for row in range(len(states.steps)))
        return np.concatenate([agent.rankings(seen.among([row])) for row, agent in enumerate(agents)])

    def _for(self, told: Market) -> Agent:
        if told not in self._made:
            if len(self._made) > self._most_kept:
                self._made.clear()
            self._made[told] = self.inner if told == self.inner.market else self._make(told)
        return self._made[told]


def _size(record: object) -> int:
    return sum(map(_size, record)) if isinstance(record, tuple) else getattr(record, "nbytes", 0)
