"""A uniformly random full display of what is in stock, for each customer, as far as the rules let it."""

from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import View, fill_up
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Indices
from cmlapp_gym.kernels.house_rules import admit, free_slot, open_display
from cmlapp_gym.kernels.model import Model, Scratch, in_stock
from cmlapp_gym.kernels.streams import STRIDE, scramble, two_uniforms
from cmlapp_gym.market.support import Support

SUPPORT = Support("random")


class Shuffle(NamedTuple):
    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        order, counter = scratch.order, scramble(~view.stream)  # apart from the customers' numbers
        place, filled = 0, open_display(view.rules, len(order), ranking)
        while filled < len(ranking) and place < len(order):
            counter += STRIDE
            other = place + int(two_uniforms(counter)[0] * (len(order) - place))
            order[place], order[other] = order[other], order[place]
            if in_stock(model, order[place], view.downloads[order[place]]) and admit(view.rules, order[place]):
                ranking[filled], filled = order[place], free_slot(view.rules, filled + 1)
            place += 1
        fill_up(model, view, ranking, filled)
        return view.step + 1


def make(market: Market, options: Options) -> Agent:
    return CompiledAgent("random", market, Shuffle(), options.seed)
