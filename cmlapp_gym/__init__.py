"""A market with position bias and social influence: its environment, its exact optimum and a proven bound."""

from importlib import import_module
from typing import Any

from cmlapp_gym.envs.configured import register_environments
from cmlapp_gym.envs.single import MarketEnv
from cmlapp_gym.envs.tabular import Tabular, tabulate
from cmlapp_gym.errors import InputError, InputWarning, TooLargeError
from cmlapp_gym.market.fields.influence import Influence
from cmlapp_gym.market.generate import random_market, random_shop
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.bound.upper_bound import Bound, upper_bound
from cmlapp_gym.solvers.exact.solution import Solution, solve_dp
from cmlapp_gym.solvers.one_step import Display, best_display, candidate_displays

__version__ = "0.1.0"

__all__ = [
    "Bound",
    "Display",
    "Fit",
    "Influence",
    "InputError",
    "InputWarning",
    "Market",
    "MarketEnv",
    "Solution",
    "Tabular",
    "TooLargeError",
    "best_display",
    "candidate_displays",
    "fit_market",
    "random_market",
    "random_shop",
    "solve_dp",
    "tabulate",
    "upper_bound",
]
_FROM_THE_SHOP = ("Fit", "fit_market")

register_environments()


def __getattr__(name: str) -> Any:
    """The shop's side stands above this package, and loads on first use. ``__init__.pyi`` has its types."""
    if name not in _FROM_THE_SHOP:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("cmlapp_shop.fitting.fit"), name)


def __dir__() -> list[str]:
    return [*globals(), *_FROM_THE_SHOP]
