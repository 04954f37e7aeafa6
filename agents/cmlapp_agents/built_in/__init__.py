"""The built-in agents. Each is a module of its name, whose ``make(market, options)`` builds it."""

import pkgutil
from importlib import import_module
from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_gym import Market

AGENT_NAMES = tuple(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))


class Options(NamedTuple):
    seed: int = 0  # for the ``act`` of an agent that draws random numbers
    effort: float = 1.0  # for an agent that searches
    progress: bool = False


def make_built_in(name: str, market: Market, options: Options) -> Agent:
    return import_module(f"{__name__}.{name.replace('-', '_')}").make(market, options)
