from cmlapp_gym.envs.single import MarketEnv
from cmlapp_gym.envs.tabular import Tabular, tabulate
from cmlapp_gym.errors import InputError, InputWarning, TooLargeError
from cmlapp_gym.market.fields.influence import Influence
from cmlapp_gym.market.generate import random_market, random_shop
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.adp.solution import ApproximateSolution, solve_adp
from cmlapp_gym.solvers.asking import NextCustomer, best_rankings, next_customer
from cmlapp_gym.solvers.bound.upper_bound import Bound, upper_bound
from cmlapp_gym.solvers.exact.solution import Solution, solve_dp
from cmlapp_gym.solvers.one_step import Display, best_display, candidate_displays
from cmlapp_shop.fitting.fit import Fit, fit_market

__version__: str

__all__ = [
    "ApproximateSolution",
    "Bound",
    "Display",
    "Fit",
    "Influence",
    "InputError",
    "InputWarning",
    "Market",
    "MarketEnv",
    "NextCustomer",
    "Solution",
    "Tabular",
    "TooLargeError",
    "best_display",
    "best_rankings",
    "candidate_displays",
    "fit_market",
    "next_customer",
    "random_market",
    "random_shop",
    "solve_adp",
    "solve_dp",
    "tabulate",
    "upper_bound",
]
