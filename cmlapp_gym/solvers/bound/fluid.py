"""The linear programme of a market in which attractions never change, and stock need only hold in expectation.

With z the reciprocal of the choice denominator, x[i, k] is the mean of z over the customers who find product i in
slot k. Only its prices are used, and no bound rests on their being exact.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.model import TABLE
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.work import ARRAY_ENTRY, SECOND
from cmlapp_gym.solvers.blocks import block_edges
from cmlapp_gym.solvers.bound.shelf import priced_slots
from cmlapp_gym.solvers.shortlist import solve_one_step

_MOST_PRODUCTS = 1500
_WORK = 0.04 * SECOND  # this bound is the quick one, at any size


class Fluid(NamedTuple):
    sellers: Ints  # the products that it shows
    pick: float  # the price of a pick
    slot: Floats  # (K,) the tolls, as multiples of z
    product: Floats  # (N,) likewise
    stock: Floats  # (N,) the price of a unit


def fluid_bound(market: Market) -> float:
    """Pay any price for each unit of stock, and charge it on each sale: no policy can lose by that."""
    attraction, model = mean_attraction(market, market.horizon), market.model
    fluid = solve_fluid(market, attraction)
    prices, nothing = fluid.stock if fluid else np.zeros(market.n_products), np.zeros(0, np.int64)
    gaps = model.allowed._replace(exactly=False)
    steady = model._replace(appeal=attraction, influence=TABLE, table=np.zeros(1), sold_out_at=nothing, allowed=gaps)
    _, (_, each, _) = solve_one_step(steady, model.downloads, model.margin - np.append(market.conversion * prices, 0))
    return float(market.horizon * each + prices @ np.minimum(market.stock, market.horizon))


def mean_attraction(market: Market, sales: int) -> Floats:
    """At least the harmonic mean over so many sales, or over the stock. No fewer come at a higher rate."""
    growth = max(0.005, np.log(sales + 1) * market.n_products * ARRAY_ENTRY / _WORK)
    units, waiting = np.minimum(market.stock, sales), np.zeros(market.n_products)
    for start, stop in pairwise(block_edges(int(units.max()), growth)):
        in_bin = np.clip(units - start, 0, stop - start)
        attraction = market.appeal + market.influence(np.maximum(market.downloads + start + in_bin - 1, 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            waiting += np.where(in_bin, in_bin / attraction, 0)
    return units / np.where(units, waiting, 1)


def solve_fluid(market: Market, attraction: Floats) -> Fluid | None:
    """None if nothing is worth selling, or the numbers are beyond the solver."""
    from scipy import sparse  # slow to import
    from scipy.optimize import linprog

    visibility, shares = priced_slots(market)
    margin = market.model.margin[:-1]
    sellable = np.flatnonzero((margin > 0) & (attraction * visibility[0] > 0))
    if not len(sellable):
        return None
    listed = sellable[np.argsort(-margin[sellable], kind="stable")[:_MOST_PRODUCTS]]
    unit_weight, unit_profit = visibility[0] * np.median(attraction[listed]), margin[listed[0]]
    weights = np.outer(attraction[listed], visibility) / unit_weight
    limited = np.flatnonzero(market.stock[listed] < market.horizon)
    by_slot = sparse.kron(np.ones((1, len(listed))), sparse.eye(len(visibility)))
    by_product = sparse.kron(sparse.eye(len(listed)), np.ones((1, len(visibility))), "csr")
    sales = by_product.multiply((market.conversion[listed, None] * weights).ravel()).tocsr()[limited]
    constraints = [  # the last variable is z
        [weights.reshape(1, -1), [[market.outside_weight / unit_weight]]],
        [by_slot, -np.sum(shares, axis=1, keepdims=True)],
        [by_product, -np.ones((len(listed), 1))],
        [sales, None],
    ]
    limits = np.r_[1, np.zeros(len(visibility) + len(listed)), market.stock[listed][limited] / market.horizon]
    result = linprog(np.append(-margin[listed, None] / unit_profit * weights, 0), sparse.bmat(constraints), limits)
    if not result.success:
        return None

    prices = np.maximum(-result.ineqlin.marginals, 0) * unit_profit
    (pick,), slot, by_listed, by_limited = np.split(prices, np.cumsum([1, len(visibility), len(listed)]))
    product, stock = np.zeros((2, market.n_products))
    # A product outside the programme is priced until no slot is worth its toll.
    least_score = np.min(slot[visibility > 0] * unit_weight / visibility[visibility > 0])
    stock[sellable] = (margin[sellable] - pick - least_score / attraction[sellable]) / market.conversion[sellable]
    stock[listed], stock[listed[limited]], product[listed] = 0.0, by_limited, by_listed * unit_weight
    sellers = listed[by_product @ result.x[:-1] > 0]
    return Fluid(sellers, pick, slot * unit_weight, product, stock.clip(0) * market.can_run_out)
