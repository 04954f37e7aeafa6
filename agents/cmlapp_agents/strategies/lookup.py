"""The exact solver's display, looked up in its table."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent, Needs
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import View
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Indices, Ints
from cmlapp_gym.kernels.knowledge import counts_of
from cmlapp_gym.kernels.model import Model, Scratch
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.exact.solution import shared_solution
from cmlapp_gym.solvers.exact.table import ValueTable, ranking_row


class Lookup(NamedTuple):
    table: ValueTable

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        row = ranking_row(model, self.table, counts_of(view.known, view.world, view.downloads), view.step)
        for slot in range(len(ranking)):
            ranking[slot] = self.table.rankings[row, view.segment * len(ranking) + slot]
        return view.step + 1


class TrueOptimum(Agent):
    """The best policy for the true customers, which no built-in agent knows."""

    def __init__(self, market: Market, progress: bool = False) -> None:
        super().__init__("true-optimum", market)
        self.solution = shared_solution(market, progress)

    def rankings(self, states: States) -> Ints:
        return self.solution.best_rankings(states)


class Solved(CompiledAgent):
    def __init__(self, name: str, market: Market, progress: bool) -> None:
        self.solution = shared_solution(market, progress)
        assert self.solution.table is not None
        super().__init__(name, market, Lookup(self.solution.table))
        self.needs = Needs(learns=market.hides_draw)

    def rankings(self, states: States) -> Ints:
        self.solution.space.require_reachable(states)
        return super().rankings(states)

    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        reached = self.solution.space.reaches(States(counts, np.array(step)))
        return super()._act_plainly(counts, step) if reached else None
