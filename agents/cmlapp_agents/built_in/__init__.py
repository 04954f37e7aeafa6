"""The built-in agents. Each is a module of its name, whose ``make(market, options)`` builds it."""

import pkgutil
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.elsewhere import Believer, PerDrawAgent
from cmlapp_gym import Market
from cmlapp_gym.market.support import Support, traits_of

AGENT_NAMES = tuple(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))
EFFORT_FOR_A_DRAW = 0.05


class Options(NamedTuple):
    seed: int = 0  # for the ``act`` of an agent that draws random numbers
    effort: float = 1.0  # for an agent that searches
    progress: bool = False


def make_built_in(name: str, market: Market, options: Options) -> Agent:
    if market.has_other_customers and not support_of(name).is_told_the_customers:
        return Believer(make_built_in(name, market.believed, options), market)
    if market.shows_draw and support_of(name).remade:
        for_one_draw = options._replace(effort=options.effort * EFFORT_FOR_A_DRAW, progress=False)
        return PerDrawAgent(market, partial(make_built_in, name, options=for_one_draw))
    return _module(name).make(market, options)


def support_of(name: str) -> Support:
    return _module(name).SUPPORT


def suited_names(market: Market) -> list[str]:
    """Without the agents that are meant for another kind of market, or that must be asked for."""

    def suits(support: Support) -> bool:
        if support.only_when_asked:
            return False
        return support.meant_for is None or bool(support.meant_for & traits_of(market) and not support.obstacle(market))

    return [name for name in AGENT_NAMES if suits(support_of(name))]


def _module(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name.replace('-', '_')}")
