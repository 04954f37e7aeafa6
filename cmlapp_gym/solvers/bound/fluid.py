"""The linear programme of a market in which attractions never change, and stock need only hold in expectation.

With z the reciprocal of the choice denominator, x[i, k] is the mean of z over the customers who find product i in
slot k. Only its prices are used, and no bound rests on their being exact.

The *fluid bound*: call θ_k·z a shown product's exposure. Its m-th sale takes an exposure of 1 / (q_i·a_i(m)) on
average. As attraction never falls before the stock ends, no number of sales comes at a higher rate than ā_i, the
harmonic mean of a_i over the whole stock. So for any price π_i ≥ 0 on a unit of stock, every policy earns at most

    Σ_i π_i·stock_i + T · (the one-step optimum with attractions ā and profits r − π)

Without influence or positions, that is the choice-based linear programme of revenue management.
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
    pick: Floats  # (S,) the price of a pick, for each segment
    slot: Floats  # (S, K) the tolls, as multiples of z
    product: Floats  # (S, N) likewise
    stock: Floats  # (N,) the price of a unit


def fluid_bound(market: Market) -> float:
    """Pay any price for each unit of stock, and charge it on each sale: no policy can lose by that."""
    each = market.segment_markets
    if len(each) == 1:
        attractions = mean_attraction(market, market.horizon)[None]
    else:  # one segment might buy only the last units, so no mean holds for it
        last = market.downloads + np.clip(market.stock - 1, 0, market.horizon)
        attractions = np.array([alone.appeal + market.influence(last) for alone in each]) * (market.stock > 0)
    fluid = solve_fluid(market, attractions)
    prices = fluid.stock if fluid else np.zeros(market.n_products)
    earned = [_steady_value(*pair, prices) for pair in zip(each, attractions, strict=True)]
    return float(market.horizon * (market.audience.shares @ earned) + prices @ np.minimum(market.stock, market.horizon))


def _steady_value(market: Market, attraction: Floats, prices: Floats) -> float:
    model, nothing = market.model, np.zeros(0, np.int64)
    gaps = model.allowed._replace(exactly=False)
    steady = model._replace(appeal=attraction, influence=TABLE, table=np.zeros(1), sold_out_at=nothing, allowed=gaps)
    return solve_one_step(steady, model.downloads, model.margin - np.append(market.conversion * prices, 0))[1][1]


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
    """``attraction`` has a row for each segment. None if nothing is worth selling, or the solver fails."""
    from scipy import sparse  # slow to import
    from scipy.optimize import linprog

    visibility, slots = priced_slots(market)
    each, shares = market.segment_markets, market.audience.shares
    margin = np.array([alone.model.margin[:-1] for alone in each])
    wanted = (margin > 0) & (attraction * visibility[0] > 0)
    sellable = np.flatnonzero(wanted.any(axis=0))
    if not len(sellable):
        return None
    listed = sellable[np.argsort(-margin.max(axis=0)[sellable], kind="stable")[: _MOST_PRODUCTS // len(each)]]
    unit_weight, unit_profit = visibility[0] * np.median(attraction.max(axis=0)[listed]), margin[:, listed[0]].max()
    limited = np.flatnonzero(market.stock[listed] < market.horizon)
    by_slot = sparse.kron(np.ones((1, len(listed))), sparse.eye(len(visibility)))
    by_product = sparse.kron(sparse.eye(len(listed)), np.ones((1, len(visibility))), "csr")
    shelves, sales, costs = [], [], []
    for alone, share, weights in zip(each, shares, attraction[:, listed, None] * visibility / unit_weight, strict=True):
        shelf = [  # a segment's last variable is its z
            [weights.reshape(1, -1), [[alone.outside_weight / unit_weight]]],
            [by_slot, -np.sum(slots, axis=1, keepdims=True)],
            [by_product, -np.ones((len(listed), 1))],
        ]
        shelves.append(sparse.bmat(shelf))
        sold = by_product.multiply((share * alone.conversion[listed, None] * weights).ravel()).tocsr()[limited]
        sales += [sold, sparse.csr_matrix((len(limited), 1))]
        costs.append(np.append(-share * alone.model.margin[listed, None] / unit_profit * weights, 0))
    on_shelves = np.tile(np.eye(1, 1 + len(visibility) + len(listed))[0], len(each))
    limits = np.append(on_shelves, market.stock[listed][limited] / market.horizon)
    result = linprog(np.concatenate(costs), sparse.vstack([sparse.block_diag(shelves), sparse.hstack(sales)]), limits)
    if not result.success:
        return None

    by_shelf, by_limited = np.split(np.maximum(-result.ineqlin.marginals, 0) * unit_profit, [len(on_shelves)])
    by_customer = by_shelf.reshape(len(each), -1) / np.where(shares, shares, 1)[:, None]
    pick, slot, by_listed = np.hsplit(by_customer, [1, 1 + len(visibility)])
    # A product outside the programme is priced until no slot is worth its toll.
    least_score = np.min(slot[:, visibility > 0] * unit_weight / visibility[visibility > 0], axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        deterring = (margin - pick - least_score / attraction) / [alone.conversion for alone in each]
    product, stock = np.zeros(margin.shape), np.where(wanted, deterring, 0).max(axis=0)
    stock[listed], stock[listed[limited]], product[:, listed] = 0.0, by_limited, by_listed * unit_weight
    sellers = listed[by_product @ result.x.reshape(len(each), -1)[:, :-1].sum(axis=0) > 0]
    return Fluid(sellers, pick[:, 0], slot * unit_weight, product, stock.clip(0) * market.can_run_out)
