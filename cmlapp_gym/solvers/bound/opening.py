"""Tighten the bound by solving the first few sales exactly.

The relaxation bounds the value of every state, not only the first. So backward induction can run over
the states with few sales, and take the relaxation's value wherever it leaves them.
"""

import math

import numpy as np

from cmlapp_gym.kernels.model import Floats, new_scratch
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.exact.backup import back_up, new_cursor
from cmlapp_gym.solvers.exact.state_space import StateSpace

_MOST_SALES = 6
_WORK = 5e7  # states times products times steps


def opening_sales(market: Market, steps: int, effort: float) -> int:
    """How many sales can be afforded."""
    products = market.n_products
    most = min(int(_MOST_SALES * effort), steps - 1)
    fits = (k for k in range(most, 0, -1) if math.comb(products + k, k) * products * steps <= _WORK * min(effort, 4))
    return next(fits, 0)


def solve_opening(market: Market, common: Floats, own: Floats) -> float:
    """A bound on the start, given that ``common[t] + Σ_i own[i, t, sales of i]`` bounds every state at step t."""
    products, _, width = own.shape
    space, model = StateSpace(market.replace(horizon=width), for_optimum=False), market.model
    sales = space.downloads(range(space.layer_size(width - 1))) - market.downloads
    exact = np.full(space.layer_size(width - 2) if width > 1 else 0, common[-1])
    tables = (model, space.binomial, space.attraction_after)
    no_rankings = np.empty((0, market.capacity), np.uint32)

    def values(step: int) -> Floats:
        return np.append(exact, common[step] + own[np.arange(products), step, sales[len(exact) :]].sum(axis=1))

    for step in range(len(common) - 1 if len(exact) else 0, 0, -1):
        back_up(*tables, values(step), 0, exact, no_rankings, True, new_cursor(products), new_scratch(model))
    return float(values(0)[0])
