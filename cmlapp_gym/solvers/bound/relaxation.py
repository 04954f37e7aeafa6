"""The market with the constraints between its products priced, so that each product stands alone."""

import numpy as np

from cmlapp_gym.kernels.model import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import Advance
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.solvers.bound.ceiling import ceiling
from cmlapp_gym.solvers.bound.opening import solve_opening
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.recursion import Products, Tolls, certify

_MOST_PRICED_SLOTS = 10


class Relaxation:
    """The first ``steps`` customers of a market. Those after them are bounded by the ceiling."""

    def __init__(self, market: Market, steps: int) -> None:
        self.market, self.steps = market, steps
        self.visibility, self.dimmest, self.slots = priced_slots(market)
        self.floor = denominator_floor(market)
        self.stops = market.no_purchase == "stop" and market.outside_weight > 0
        self.tail = ceiling(market, steps) if steps < market.horizon else 0.0

    def products(self, members: Ints, sales: Floats | Ints) -> Products:
        market = self.market
        return Products(
            market.model.margin[members],
            market.conversion[members],
            market.appeal[members, None] + market.influence(market.downloads[members, None] + sales),
            self.visibility,
            self.dimmest,
            self.floor,
            market.outside_weight if self.stops else 0.0,
        )

    def income(self, prices: Prices) -> Floats:
        """(blocks, L, 2) the most that one step's tolls can collect, with z at each end of each band."""
        z = prices.ends
        from_picks = prices.pick[:, :, None] * (1 - self.market.outside_weight * z)
        return from_picks + prices.slot @ self.slots + z * prices.product.sum(axis=1)[:, None, None]

    def tolls(self, prices: Prices, income: Floats) -> tuple[Tolls, Floats]:
        """What the products pay; and what the bound gets back from each block on, given its income a step."""
        slope = (prices.slot[:, :, 1] - prices.slot[:, :, 0]) / np.diff(prices.ends)
        base = prices.slot[:, :, 0] - slope * prices.ends[..., :1]
        if self.stops:  # only a pick brings the next customer, and the income from them
            to_come = np.append(income, self.tail)
            pick = prices.pick - to_come[1:, None]
        else:
            to_come = np.append(np.diff(prices.edges) * income, self.tail)[::-1].cumsum()[::-1]
            pick = prices.pick
        arrays = (prices.bands, pick, base, slope, prices.product.T)
        return Tolls(*map(np.ascontiguousarray, arrays)), to_come

    def bound(self, prices: Prices, exact_sales: int, threads: Threads, advance: Advance) -> float:
        """The bound that any prices prove, by the exact recursion of every product. ``advance`` sums to 1."""
        market = self.market
        prices = prices.on_blocks(np.arange(self.steps + 1))
        tolls, to_come = self.tolls(prices, self.income(prices).max(axis=(1, 2)))
        own_tolls = dict(zip(prices.members.tolist(), tolls.product, strict=True))
        free, sales = np.zeros(self.steps), np.arange(self.steps)
        gains = np.zeros((market.n_products, self.steps + 1, exact_sales + 1))

        def solve(piece: range) -> None:
            work = np.empty((len(self.visibility) + 3, self.steps + 1))
            products = self.products(np.array(piece), sales)
            own = tolls._replace(product=np.array([own_tolls.get(product, free) for product in piece]))
            for index, product in enumerate(piece):
                certify(products, own, index, work, gains[product])

        pieces = list(spans(market.n_products, max(1, 2**19 // self.steps**2)))
        for _ in threads.map(solve, pieces):
            advance(1 / len(pieces))
        size = gains[:, 0, 0].sum() + np.abs(prices.pick).sum() + np.sum(np.abs(prices.slot) @ self.slots)
        return solve_opening(market, to_come, gains) + float(1e-12 * (size + abs(self.tail)))  # for rounding


def denominator_floor(market: Market) -> float:
    """The least that the outside weight and the other slots add to a shown product's weight."""
    if market.display == "at-most":
        return market.outside_weight
    # The c − 1 least attractive products, the most attractive of them in the least visible slot.
    lowest = np.sort(market.attraction[:-1])[: market.capacity - 1]
    return market.outside_weight + float(np.sum(market.model.visibility[1:] * lowest))


def priced_slots(market: Market) -> tuple[Floats, Floats, Floats]:
    """The visibilities that carry a price; and for each, the least and the number that it stands for.

    A slot between two of them pays the price on the line between theirs. A product's gain there is the
    same mixture of its gains at the two, so only those need checking.
    """
    visibility = market.model.visibility
    knots = np.unique(visibility)[::-1]
    if len(knots) > _MOST_PRICED_SLOTS:
        knots = knots[np.unique(np.geomspace(1, len(knots), _MOST_PRICED_SLOTS).round().astype(int)) - 1]
    shares = [np.interp(-visibility, -knots, hat) for hat in np.eye(len(knots))]
    dimmest = [visibility[share > 0].min() for share in shares]
    return knots.copy(), np.array(dimmest), np.array([share.sum() for share in shares])
