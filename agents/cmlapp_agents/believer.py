"""Agents among customers who do not follow the logit rule."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.exact.solution import shared_solution

_TRAITS = (
    "deterministic",
    "is_ours",
    "takes_batches",
    "largest_batch",
    "reads_last_visit",
    "remembers",
    "known_options",
)


class Believer(Agent):
    """Decides as it would in the market that it was made for, and meets the true customers."""

    def __init__(self, agent: Agent, market: Market) -> None:
        super().__init__(agent.name, market)
        self._agent = agent
        vars(self).update({trait: getattr(agent, trait) for trait in _TRAITS})

    def for_episodes(self, seed: int) -> Agent:
        agent = self._agent
        if isinstance(agent, CompiledAgent) and not (agent.deterministic or agent.remembers):
            # It is asked from Python here, so its random numbers are its own.
            return Believer(CompiledAgent(agent.name, agent.market, agent.strategy, seed), self.market)
        return Believer(agent.for_episodes(seed), self.market)

    def rankings(self, states: States) -> Ints:
        return self._agent.rankings(states)

    def random_display(self, states: States) -> RandomDisplay:
        return self._agent.random_display(states)


class TrueOptimum(Agent):
    """The best policy for the true customers, which no built-in agent knows."""

    def __init__(self, market: Market, progress: bool = False) -> None:
        super().__init__("true-optimum", market)
        self.solution = shared_solution(market, progress)

    def rankings(self, states: States) -> Ints:
        return self.solution.best_rankings(states)
