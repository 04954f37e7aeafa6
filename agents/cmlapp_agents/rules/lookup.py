"""The exact solver's display, looked up in its table."""

from typing import NamedTuple

from cmlapp_agents.rules.rule import RuleAgent, View
from cmlapp_gym import Market, solve_dp
from cmlapp_gym.kernels.model import Indices, Ints, Model, Scratch
from cmlapp_gym.solvers.exact.table import Table, ranking_row


class Lookup(NamedTuple):
    table: Table

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        for slot, product in enumerate(self.table.rankings[ranking_row(model, self.table, view.downloads, view.step)]):
            ranking[slot] = product
        return view.step + 1


class Solved(RuleAgent):
    def __init__(self, name: str, market: Market, progress: bool) -> None:
        self.solution = solve_dp(market, keep=True, progress=progress)
        assert self.solution.table is not None
        super().__init__(name, market, Lookup(self.solution.table))

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        self.solution.space.require_reachable(counts, steps)
        return super().rankings(counts, steps)

    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        return super()._act_plainly(counts, step) if self.solution.space.reaches(counts, step) else None
