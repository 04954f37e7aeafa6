"""From a name, a folder or a user's own policy to an agent."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_agents.agent import Agent, matching_products
from cmlapp_agents.built_in import AGENT_NAMES, Options, make_built_in
from cmlapp_agents.own import OwnAgent
from cmlapp_agents.training.trained import load_agent
from cmlapp_gym import InputError, Market
from cmlapp_gym.errors import unknown
from cmlapp_gym.fields import checks
from cmlapp_gym.kernels.model import Ints
from cmlapp_gym.market.arguments import display_rows, require_same_shape


def make_agent(agent: Any, market: Any, *, seed: int = 0, effort: float = 1.0, progress: bool = False) -> Agent:
    """An agent for ``market``, which is as for ``Market.load``.

    ``agent`` is a built-in agent's name, such as greedy, planner or optimal;
    the folder of a trained agent; a function ``(downloads, step) -> ranking``; or an object with such an
    ``act`` method. ``seed`` is for the random agent's ``act``, and ``effort`` for the planner's search.
    """
    market = Market.load(market)
    if isinstance(agent, Agent) and type(agent).act is Agent.act:  # a user's subclass is a user's agent
        if agent.market == market:
            return agent
        require_same_shape(agent.name, agent.market, market)
        if market.horizon > agent.market.horizon:
            raise InputError(f"{agent.name} was made for {agent.market.horizon:,} customers, not {market.horizon:,}")
        return _Visitor(agent, market)
    if not isinstance(agent, str | PathLike):
        return OwnAgent(agent, market)
    if agent in AGENT_NAMES:
        return make_built_in(str(agent), market, Options(checks.seed_value(seed), effort, progress))
    if agent == "no-influence":
        raise InputError("no-influence is not an agent: it is `optimal` in this market with --influence none")
    if not Path(agent).is_dir():
        raise InputError(f"{unknown('agent', str(agent), AGENT_NAMES)} Or give the folder of a trained agent.")
    return load_agent(Path(agent), market)


class _Visitor(Agent):
    """An agent that decides as in its own market, and plays in another. Products match by name if they can."""

    def __init__(self, agent: Agent, market: Market) -> None:
        super().__init__(agent.name, market)
        self._agent, self.deterministic = agent, agent.deterministic
        self._index_here = np.append(matching_products(agent.market, market), market.n_products)

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        rankings = self._agent.act(counts[:, self._index_here[:-1]], steps)
        return display_rows(self.market, self._index_here[rankings], len(counts))
