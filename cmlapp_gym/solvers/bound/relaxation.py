"""The market with the constraints between its products priced, so that each product stands alone.

docs/solvers.md derives the plain case. The range of z is cut into bands around its expected value. Within one, λ is
constant and μ_k is linear, so both maxima over z lie at the ends of bands. With one band, a product could act as if it
were alone on the shelf in the worlds where it is lucky. The other cases stay valid as follows:

`exactly`: each slot holds just one product, so μ takes any sign; and ν too if c = N. The least weight that the other
    slots can hold joins w₀ in the limit on z.
forced choice: as that, under `exactly`. If the rest of the shelf may weigh nothing, z has no limit, and only the
    ceiling is used.
`stop`: the market ends with chance w₀·z, so the maximum in Λ_t also loses that share of the income to come, and a shown
    product that share of v_i. That loss favours a small z, so z gets a lower limit: the heaviest shelf that t sales can
    build. A product off the shelf loses v_i at that least rate.
many visibilities: only some carry a toll, as ``shelf.py`` explains.
segments: each has prices of its own. The income, and each product's gain in a step, are means over them by share.
"""

import math
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.blocks import centres
from cmlapp_gym.solvers.bound.ceiling import ceiling
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.recursion import Products, Tolls
from cmlapp_gym.solvers.bound.shelf import can_stop, shelf_of


class Income(NamedTuple):
    to_come: Floats  # (blocks + 1,) from each block on
    customers: Floats  # (S, blocks, L, 2) how many it is collected from, with z at each end of each band


class Relaxation:
    """The first ``steps`` customers of a market. Those after them are bounded by the ceiling."""

    def __init__(self, market: Market, steps: int) -> None:
        self.market, self.steps = market, steps
        self.shelf, self.slots = shelf_of(market, steps)
        self.floor, self.stops, self.shares = self.shelf.floor, can_stop(market), market.audience.shares
        self._each = market.segment_markets
        self.outside_weight = np.array([alone.outside_weight for alone in self._each])
        self.tail = ceiling(market, steps) if steps < market.horizon else 0.0

    def lowest_z(self) -> Floats:
        """Under `stop`, for each segment at each step."""
        return 1 / self.shelf.rest[:, -1]

    def products(self, members: Ints, edges: Ints, endless: bool = False) -> Products:
        """In the bins of added sales that have these edges. If ``endless``, a product may sell on past its stock."""
        cuts = self._edges_within_stock(members, edges)
        in_stock = np.diff(cuts) > 0
        least = self._attractions(members, cuts[:, :-1])
        most = self._attractions(members, np.maximum(cuts[:, 1:] - 1, 0))
        least[..., -1] *= cuts[:, -1] == edges[-1]  # it may sell out within the last bin
        bins = np.minimum(in_stock.sum(axis=1) + 1, in_stock.shape[1])
        widths = np.maximum(np.diff(cuts), 1.0)
        return Products(
            np.array([alone.model.margin[members] for alone in self._each]),
            np.array([alone.conversion[members] for alone in self._each]),
            least * in_stock,
            most * (in_stock | endless),
            widths,
            bins,
        )

    def middles(self, members: Ints, edges: Ints) -> Products:
        """The same, with the attraction at the middle of each bin. Nothing lies beyond a product's last one."""
        products, cuts = self.products(members, edges), self._edges_within_stock(members, edges)
        attraction = self._attractions(members, centres(cuts).round().clip(0)) * (np.diff(cuts) > 0)
        widths = np.where(np.arange(1, len(edges)) < products.bins[:, None], products.widths, np.inf)
        return products._replace(least=attraction, most=attraction, widths=widths)

    def _edges_within_stock(self, members: Ints, edges: Ints) -> Floats:
        return np.minimum(edges, self.market.stock[members, None])

    def _attractions(self, members: Ints, sales: Floats) -> Floats:
        influence = self.market.influence(self.market.downloads[members, None] + sales)
        return np.array([alone.appeal[members, None] + influence for alone in self._each])

    def tolls(self, prices: Prices) -> Tolls:
        """What the products pay."""
        slope = (prices.slot[..., 1, :] - prices.slot[..., 0, :]) / np.diff(prices.ends)
        base = prices.slot[..., 0, :] - slope * prices.ends[..., :1]
        return Tolls(
            *map(np.ascontiguousarray, (prices.bands, prices.pick, base, slope, prices.product.swapaxes(1, 2)))
        )

    def income(self, prices: Prices, temperature: float = 0.0) -> Income:
        """The most that the tolls can collect; softened, at a temperature above 0."""
        z, by_block = prices.ends, prices.pick.shape[:2]
        each = prices.pick[..., None] * self.picking(z) + prices.slot @ self.slots
        each += z * prices.product.sum(axis=-1)[..., None, None]
        hazard = self.shelf.exit_weight[:, None, None, None] * z
        income = Income(np.full(len(prices.edges), self.tail), np.empty(z.shape))
        by_end = (array.reshape(*by_block, -1) for array in (each, hazard, income.customers))
        _collect(self.shares, np.diff(prices.edges), temperature, income.to_come, *by_end)
        return income

    def picking(self, z: Floats) -> Floats:
        """The chance of a pick, at each end of each band."""
        return 1 - self.outside_weight[:, None, None, None] * z


@kernel
def _collect(
    shares: Floats, lengths: Ints, temperature: float, to_come: Floats, each: Floats, hazard: Floats, customers: Floats
) -> None:
    """Back from the last block, take the best end of a band. Under `stop`, its z also risks the income to come."""
    ends = each.shape[2]
    for block in range(len(lengths) - 1, -1, -1):
        to_come[block] = to_come[block + 1]
        for segment, share in enumerate(shares):
            best, total, earned, odds = -np.inf, 0.0, each[segment, block], customers[segment, block]
            for end in range(ends):
                earned[end] -= hazard[segment, block, end] * to_come[block + 1]
                best = max(best, earned[end])
            for end in range(ends):
                odds[end] = math.exp((earned[end] - best) / temperature) if earned[end] < best else 1.0
                total += odds[end]
            for end in range(ends):
                odds[end] /= total
            to_come[block] += share * lengths[block] * (best + temperature * math.log(total))
    alive = 1.0
    for block in range(len(lengths)):
        ending = 0.0
        for segment, share in enumerate(shares):
            for end in range(ends):
                customers[segment, block, end] *= share * alive * lengths[block]
                ending += customers[segment, block, end] * hazard[segment, block, end]
        alive -= ending
