"""Thompson sampling: greedy on a draw from the posterior, anew for each customer."""

import math
from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent, LearningAgent
from cmlapp_agents.strategies.priced import no_prices
from cmlapp_agents.strategies.strategy import View, show_best
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Indices
from cmlapp_gym.kernels.model import Model, Scratch, in_stock, influence_at
from cmlapp_gym.kernels.streams import beta, branch, log_normal
from cmlapp_gym.market.support import Support, Trait

SUPPORT = Support("thompson", meant_for=Trait.HIDDEN)


class Thompson(NamedTuple):
    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        known, world = view.known, view.world
        for product, count in enumerate(view.downloads):
            if in_stock(model, product, count):
                spread = math.sqrt(known.appeal_variance[world, product])
                appeal = log_normal(branch(view.stream, 2 * product), known.appeal[world, product], spread)
                view.attraction[product] = appeal + influence_at(model, count)
            belief = known.conversion[world, product], known.conversion_trials[world, product]
            scratch.reward[product] = beta(branch(view.stream, 2 * product + 1), *belief) * model.profit[product]
        show_best(model, view, scratch.reward, scratch, ranking)
        return view.step + 1


def make(market: Market, options: Options) -> Agent:
    if not market.hides_draw:
        return CompiledAgent("thompson", market, no_prices(market))
    return LearningAgent("thompson", market, Thompson(), options.seed)
