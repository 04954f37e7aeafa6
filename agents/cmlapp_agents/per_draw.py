"""An agent that is made anew for each drawn market, from what its seller is told."""

from collections.abc import Callable

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.drawn import as_told, first_told, knowledge_at
from cmlapp_gym.market.states import States

_KEPT_BYTES = 3e8


class PerDrawAgent(Agent):
    largest_batch = 1

    def __init__(self, name: str, market: Market, make: Callable[[Market], Agent]) -> None:
        super().__init__(name, market)
        self._make, self._made = make, dict[Market, Agent]()
        stated = as_told(market, knowledge_at(market, market.downloads[None]))
        self.at_the_means = make(stated)  # so that a refusal comes at once
        self.deterministic, self.learns = self.at_the_means.deterministic, self.at_the_means.learns
        self._most_kept = _KEPT_BYTES / (
            _size(getattr(self.at_the_means, "strategy", ())) + 200 * market.n_products + 5000
        )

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
            self._made[told] = self.at_the_means if told == self.at_the_means.market else self._make(told)
        return self._made[told]


def _size(record: object) -> int:
    return sum(map(_size, record)) if isinstance(record, tuple) else getattr(record, "nbytes", 0)
