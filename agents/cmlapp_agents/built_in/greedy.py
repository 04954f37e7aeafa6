"""The one-step optimum for each customer."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.priced import no_prices
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.support import Support
from cmlapp_gym.solvers.shortlist import solve_one_step

SUPPORT = Support("greedy")


class GreedyAgent(CompiledAgent):
    def _act_plainly(self, counts: Ints, step: int) -> Ints | None:
        model = self.market.model
        ranking, (shown, _, _) = solve_one_step(model, counts, model.margin)
        return ranking if shown >= 0 else None


def make(market: Market, options: Options) -> Agent:
    return GreedyAgent("greedy", market, no_prices(market))
