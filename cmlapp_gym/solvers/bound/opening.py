"""Tighten the bound by solving the first few sales exactly.

The relaxation bounds the value of every state, not only the first. So backward induction can run over
the states with few sales, and take the relaxation's value wherever it leaves them.
"""

import math

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.kernels.model import new_scratch
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.exact.backup import Level, Piece, back_up, new_cursor
from cmlapp_gym.solvers.exact.induction import NO_RANKINGS, NOTHING_ABOVE
from cmlapp_gym.solvers.exact.state_space import StateSpace

_MOST_SALES = 12
_WORK = 0.2 * SECOND  # little beside the search


def opening_sales(market: Market, steps: int, effort: float) -> int:
    """How many sales can be afforded."""
    products = market.n_products
    most = min(int(_MOST_SALES * effort), steps - 1)
    states = _WORK * min(effort, 4) / (steps * market.audience.step_work)
    return next((sales for sales in range(most, 0, -1) if math.comb(products + sales, sales) <= states), 0)


def solve_opening(market: Market, common: Floats, gains: Floats) -> float:
    """A bound on the start, given that ``common[t] + Σ_i gains[i, t, sales of i]`` bounds every state at step t."""
    products, _, width = gains.shape
    space, steps = StateSpace(market.replace(horizon=width), for_optimum=False), len(common) - 1
    sizes = space.level_sizes.astype(np.int64).tolist()
    top = min(width - 1, len(sizes))
    above = NOTHING_ABOVE
    if top < len(sizes):
        sales = space.counts(top, range(sizes[top]))[0] - market.downloads
        by_step = common + sum(gains[product, :, sales[:, product]] for product in range(products))
        above = by_step[:, ::-1].copy()
    for level in reversed(range(top)):
        values = np.full((sizes[level], steps - level + 1), common[-1])
        scratch = new_cursor(space.numbering, market), new_scratch(market.model)
        piece = Piece(0, len(values), 1, steps - level)
        problem = market.model, None, None, market.audience.mixture()
        back_up(*problem, space.numbering, Level(level, values, above), piece, NO_RANKINGS, True, *scratch)
        above = values
    return float(above[0, -1])
