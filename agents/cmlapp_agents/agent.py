"""What an agent is."""

from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym import InputError, Market
from cmlapp_gym.envs.simulator import Simulator
from cmlapp_gym.kernels.model import Ints
from cmlapp_gym.market.arguments import display_rows, is_plain_state, require_same_shape, state_rows


class Agent:
    """A policy for one market. ``make_agent`` returns these."""

    deterministic = True
    recurrent = False  # whether it must be asked about every step of an episode, in turn

    def __init__(self, name: str, market: Market) -> None:
        self.name, self.market = name, market

    def act(self, downloads: ArrayLike, step: ArrayLike) -> Ints:
        """The `ranking` action at these counts after ``step`` customers; or a row of them for a batch."""
        if type(step) is int and 0 <= step < self.market.horizon and is_plain_state(self.market, downloads):
            ranking = self._act_plainly(downloads, step)  # type: ignore[arg-type]
            if ranking is not None:
                return ranking
        counts, steps, single = state_rows(self.market, downloads, step)
        rankings = self.rankings(counts, steps)
        return rankings[0] if single else rankings

    def act_in(self, env: Any) -> Any:
        """What this agent would do now in an environment, single or vector, as an action of that environment."""
        inner = env.unwrapped
        if isinstance(inner, gym.Env):
            return self._actions(inner.get_wrapper_attr("simulator"))[0]
        simulators = [inner.simulator] if hasattr(inner, "simulator") else inner.get_attr("simulator")
        return np.concatenate([self._actions(simulator) for simulator in simulators])

    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        """A quick way for one state whose counts may still be out of range; None to go the usual way."""
        return None

    def for_episodes(self, seed: int) -> Self:
        """The agent to play one batch of episodes: a copy, if it has a memory or random numbers of its own."""
        return self

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        """Tidy rankings for rows of checked states."""
        raise NotImplementedError

    def _actions(self, simulator: Simulator) -> Any:
        require_same_shape(self.name, self.market, simulator.market)
        counts, steps = simulator.states()
        rankings = display_rows(simulator.market, self.act(counts, steps), len(counts))
        return simulator.interface.actions_for(rankings, counts)

    def __repr__(self) -> str:
        return f"<Agent {self.name!r} for {self.market!r}>"


def matching_products(own: Market, other: Market) -> Ints:
    """The index in ``other`` of each of our products: by name if both have the same names, else in order."""
    if set(own.name) != set(other.name):
        return np.arange(own.n_products)
    index = {name: number for number, name in enumerate(other.name)}
    return np.array([index[name] for name in own.name])


def require_fitting(name: str, own: Market, other: Market) -> None:
    """A network knows its products by their places."""
    require_same_shape(name, own, other)
    if (np.diff(matching_products(own, other)) < 0).any():
        raise InputError(f"{name} was trained on these products in another order")
