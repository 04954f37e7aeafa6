"""Prices as the one flat vector that an optimiser moves."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.relaxation import Relaxation

_RAREST = 1e-3  # a segment's share, as far as it sets a unit


class Variables:
    """In units in which each moves the bound by about as much as any other."""

    def __init__(self, relaxation: Relaxation, layout: Prices, unit: float) -> None:
        self._layout = layout
        customers = np.outer(relaxation.shares.clip(_RAREST), np.diff(layout.edges))
        by_block = unit / np.sqrt(customers)
        self._scales = (
            by_block.repeat(layout.pick[0, 0].size),
            by_block.repeat(layout.slot[0, 0].size),
            (by_block * relaxation.floor[:, None]).repeat(len(layout.members)),
        )
        self._scale = np.concatenate(self._scales)
        self.start = _flat(layout) / self._scale
        # The price of a constraint that always binds may take either sign.
        market = relaxation.market
        always_filled = market.allowed.exactly
        signed = [True, always_filled, always_filled and market.capacity == market.n_products]
        self.lowest = np.repeat(np.where(signed, -np.inf, 0), list(map(len, self._scales)))

    def prices(self, point: Floats) -> Prices:
        layout = self._layout
        pick, slot, product = np.split(point * self._scale, np.cumsum(list(map(len, self._scales)))[:-1])
        return layout._replace(
            pick=pick.reshape(layout.pick.shape),
            slot=slot.reshape(layout.slot.shape),
            product=product.reshape(layout.product.shape),
        )

    def gradient(self, by_prices: Prices) -> Floats:
        return _flat(by_prices) * self._scale


def _flat(prices: Prices) -> Floats:
    return np.concatenate([prices.pick, prices.slot, prices.product], axis=None)
