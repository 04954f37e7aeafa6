"""The exact solver's display, looked up."""

from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.rules.rule import RuleAgent, View
from cmlapp_gym import Market, solve_dp
from cmlapp_gym.kernels.model import Indices, Ints, Model, Scratch
from cmlapp_gym.solvers.exact.numbering import rank_of


class Lookup(NamedTuple):
    rankings: Indices  # (backups, c)
    starts: Ints  # (T + 1,) each layer's first row
    binomial: Ints

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        row = self.starts[view.step] + rank_of(self.binomial, view.downloads, model.downloads)
        for slot in range(len(ranking)):
            ranking[slot] = self.rankings[row, slot]
        return view.step + 1


class Optimal(RuleAgent):
    def __init__(self, market: Market, progress: bool) -> None:
        self.solution = solve_dp(market, keep=True, progress=progress)
        table = self.solution.table
        assert table is not None
        self._space = table.space
        super().__init__("optimal", market, Lookup(table.rankings, table.starts, table.space.binomial))

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        self._space.require_reachable(counts, steps)
        return super().rankings(counts, steps)

    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        return super()._act_plainly(counts, step) if self._space.reaches(counts, step) else None


def make(market: Market, options: Options) -> Agent:
    return Optimal(market, options.progress)
