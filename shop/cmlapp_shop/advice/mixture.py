"""What a shop earns if each customer meets one of many displays at random."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Model, influence_formula, stock_of


class _Customers(NamedTuple):
    share: Floats  # (S,)
    appeal: Floats  # (S, N)
    conversion: Floats  # (S, N)
    outside_weight: Floats  # (S,)
    visibility: Floats  # by screen position


class _Path(NamedTuple):
    sales: Floats  # all but the rates are (N + 1,), with an entry for a gap
    influence: Floats
    attraction: Floats  # to one segment
    exposure: Floats  # its visibility over the choice denominator, summed over that segment's displays
    rates: Floats  # (S, N) of sales, for each customer


def mixture_value(market: Market, displays: Sequence[Ints], lengths: Floats) -> Floats:
    """On the mean path, in blocks of these lengths, if each customer meets one of their segment's displays at random.

    For each segment, it is the profit if all customers were of that kind, while the sales are those of all.
    """
    shares, products = market.audience.shares, market.n_products
    model, segments = market.model, market.audience.values
    appeal, conversion, outside_weight = (
        np.array(getattr(segments, key) if segments else [getattr(model, key)])
        for key in ("appeal", "conversion", "outside_weight")
    )
    customers = _Customers(shares, appeal, conversion, outside_weight, np.array(market.visibility))
    starts = np.cumsum([0, *map(len, displays)])
    sales, influence, attraction, exposure = np.zeros((4, products + 1))
    path = _Path(sales, influence, attraction, exposure, rates=np.zeros((len(shares), products)))
    value = np.zeros(len(shares))
    _follow_mixture(model, customers, np.concatenate(displays).astype(np.uint32), starts, lengths, path, value)
    return value


@kernel
def _follow_mixture(
    model: Model, customers: _Customers, displays: Indices, starts: Ints, lengths: Floats, path: _Path, value: Floats
) -> None:
    """By the midpoint rule. The influence is a formula, as a fit gives it."""
    for length in lengths:
        for product in range(len(model.profit)):
            ahead = path.sales[product] + (length - 1) / 2 * _mean_rate(customers, path, product)
            count = model.downloads[product] + min(ahead, stock_of(model, product))
            path.influence[product] = influence_formula(model.influence, model.strength, model.exponent, count)
        for segment in range(len(value)):
            _set_rates(model, customers, segment, displays[starts[segment] : starts[segment + 1]], path)
        for product, profit in enumerate(model.profit):
            wanted = length * _mean_rate(customers, path, product)
            sold = min(wanted, stock_of(model, product) - path.sales[product])
            path.sales[product] += sold
            for segment in range(len(value)):
                value[segment] += length * path.rates[segment, product] * sold / max(wanted, 1e-300) * profit


@inline
def _mean_rate(customers: _Customers, path: _Path, product: int) -> float:
    rate = 0.0
    for segment, share in enumerate(customers.share):
        rate += share * path.rates[segment, product]
    return rate


@inline
def _set_rates(model: Model, customers: _Customers, segment: int, displays: Indices, path: _Path) -> None:
    for product, appeal in enumerate(customers.appeal[segment]):
        in_stock = path.sales[product] < stock_of(model, product)
        path.attraction[product], path.exposure[product] = (appeal + path.influence[product]) * in_stock, 0.0
    for row in range(len(displays)):
        weights = 0.0
        for position, visibility in enumerate(customers.visibility):
            weights += weight_of(visibility, path.attraction[displays[row, position]])
        z = 1 / denominator(customers.outside_weight[segment], weights) if weights else 0.0
        for position, visibility in enumerate(customers.visibility):
            path.exposure[displays[row, position]] += visibility * z
    for product, conversion in enumerate(customers.conversion[segment]):
        path.rates[segment, product] = conversion * path.attraction[product] * path.exposure[product] / len(displays)
