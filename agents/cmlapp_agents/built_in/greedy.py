"""The one-step optimum for each customer."""

from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import View, show_best
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.model import Model, Scratch
from cmlapp_gym.market.support import Support
from cmlapp_gym.solvers.shortlist import solve_one_step

SUPPORT = Support("greedy")


class Greedy(NamedTuple):
    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        show_best(model, view, model.margin, scratch, ranking)
        return model.horizon

    def fill_rewards(self, model: Model, view: View, reward: Floats) -> int:
        for product, margin in enumerate(model.margin):
            reward[product] = margin
        return model.horizon


class GreedyAgent(CompiledAgent):
    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        model = self.market.model
        ranking, (shown, _, _) = solve_one_step(model, counts, model.margin)
        return ranking if shown >= 0 else None


def make(market: Market, options: Options) -> Agent:
    return GreedyAgent("greedy", market, Greedy())
