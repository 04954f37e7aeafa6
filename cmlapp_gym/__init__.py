"""A market with position bias and social influence: its environment, its exact optimum and a proven bound.

To see what the market is, read ``definition/market.py``. The names below load on first use, so that the definition
needs no compiler, and an environment nothing of the shop's side. ``__init__.pyi`` has their types.
"""

from importlib import import_module
from typing import Any

from cmlapp_gym.market.tasks import register_environments

__version__ = "0.1.0"

_MODULE_OF = {
    "ApproximateSolution": "cmlapp_gym.solvers.adp.solution",
    "Bound": "cmlapp_gym.solvers.bound.upper_bound",
    "Display": "cmlapp_gym.solvers.one_step",
    "Fit": "cmlapp_shop.fitting.fit",
    "Influence": "cmlapp_gym.market.fields.influence",
    "InputError": "cmlapp_gym.errors",
    "InputWarning": "cmlapp_gym.errors",
    "Market": "cmlapp_gym.market.market",
    "MarketEnv": "cmlapp_gym.envs.single",
    "NextCustomer": "cmlapp_gym.solvers.asking",
    "Solution": "cmlapp_gym.solvers.exact.solution",
    "Tabular": "cmlapp_gym.envs.tabular",
    "TooLargeError": "cmlapp_gym.errors",
    "best_display": "cmlapp_gym.solvers.one_step",
    "best_rankings": "cmlapp_gym.solvers.asking",
    "candidate_displays": "cmlapp_gym.solvers.one_step",
    "fit_market": "cmlapp_shop.fitting.fit",
    "next_customer": "cmlapp_gym.solvers.asking",
    "random_market": "cmlapp_gym.market.generate",
    "random_shop": "cmlapp_gym.market.generate",
    "solve_adp": "cmlapp_gym.solvers.adp.solution",
    "solve_dp": "cmlapp_gym.solvers.exact.solution",
    "tabulate": "cmlapp_gym.envs.tabular",
    "upper_bound": "cmlapp_gym.solvers.bound.upper_bound",
}
_SUBMODULES = ("customers", "jax")
__all__ = list(_MODULE_OF)

register_environments()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_MODULE_OF[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
