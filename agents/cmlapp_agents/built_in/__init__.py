"""The built-in agents. Each is a module of its name, whose ``make(market, options)`` builds it.

Where agents are told other values in each episode, one is made for each, unless its module sets ``FOR_ANY_DRAW``.
"""

import pkgutil
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.tailored import Tailored
from cmlapp_gym import Market

AGENT_NAMES = tuple(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))
EFFORT_FOR_A_DRAW = 0.05


class Options(NamedTuple):
    seed: int = 0  # for the ``act`` of an agent that draws random numbers
    effort: float = 1.0  # for an agent that searches
    progress: bool = False


def make_built_in(name: str, market: Market, options: Options) -> Agent:
    module = _module(name)
    if market.told_varies and not getattr(module, "FOR_ANY_DRAW", False):
        for_one_draw = options._replace(effort=options.effort * EFFORT_FOR_A_DRAW, progress=False)
        return Tailored(name, market, partial(make_built_in, name, options=for_one_draw))
    return module.make(market, options)


def suited_names(market: Market) -> list[str]:
    """A module's ``suits(market)``, if it has one, says where the agent is more than another's twin."""
    return [name for name in AGENT_NAMES if getattr(_module(name), "suits", lambda _: True)(market)]


def _module(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name.replace('-', '_')}")
