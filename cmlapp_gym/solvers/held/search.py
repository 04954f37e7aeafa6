"""Search for the best order to hold. Without stock, an order is a display.

Where products sell out, many orders earn the same in the end. The search then takes the one that earns it soonest.
"""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.work import PATH_STEP, SECOND
from cmlapp_gym.solvers.held.mean_path import MOST_PATHS, first_waits, play, step_blocks
from cmlapp_gym.solvers.held.starts import first_orders
from cmlapp_gym.solvers.ties import TIE, best_first, first_best

_GROWTH = 0.3  # of the blocks of steps
_WORK = 0.32 * SECOND  # over all the orders tried. The planner and the bound both wait for it
_USUAL_PASSES = 12  # over the places, from all starts together
_MOST_BUDGETS = 25  # segments lengthen each path, and personalising gives more places to try
_IMPATIENCE = 1e-4  # by this share, profit counts less at the end of the horizon than at its start


class HeldSearch:
    """A local search that replaces, swaps or inserts one product at a time."""

    def __init__(self, market: Market, effort: float) -> None:
        n_segments, displays = len(market.audience.shares), market.audience.displays
        self._budget = _WORK * min(n_segments * displays, _MOST_BUDGETS)
        self._market, self._work_left = market, effort * self._budget
        self._lengths = step_blocks(market, market.horizon, _GROWTH)
        self.shortlist, self._starts = first_orders(market)
        self._entries = market.allowed.entries(self.shortlist)
        self._discount = _IMPATIENCE / market.horizon if market.can_run_out.any() else 0.0
        places = self._starts.shape[1]
        selling_out = max(0, places - displays * market.capacity)  # each cuts one more block
        blocks = len(self._lengths) + selling_out
        self._cost_of_a_place = 2 * max(1, len(self._entries)) * n_segments * market.capacity * blocks * PATH_STEP
        paths = int(np.clip(self._work_left / (_USUAL_PASSES * places * self._cost_of_a_place), 1, MOST_PATHS))
        self._waits = first_waits(paths, market.capacity)
        self._cost_of_a_place = paths * self._cost_of_a_place

    def best(self) -> Ints:
        found = np.array([self._climb(start) for start in self.ranked(self._starts)])
        return self.ranked(found)[0]

    def around(self, order: Ints) -> Ints:
        """The order and its neighbours, as far as they can be afforded."""
        places = min(len(order), int(self._budget / 4 / self._cost_of_a_place))
        return np.unique(np.vstack([order, *(self._neighbours(order, place) for place in range(places))]), axis=0)

    def ranked(self, orders: Ints) -> Ints:
        """Best first."""
        return orders[best_first(self.values(orders))]

    def values(self, orders: Ints) -> Floats:
        market = self._market
        shop = market.model, market.allowed.rules(), market.audience.values
        return play(*shop, self._lengths, self._waits, orders, discount=self._discount)[0]

    def _climb(self, order: Ints) -> Ints:
        value, place, unchanged = self.values(order[None])[0], 0, 0
        while unchanged < len(order) and self._work_left >= self._cost_of_a_place:
            self._work_left -= self._cost_of_a_place
            values = self.values(rivals := self._neighbours(order, place))
            place, unchanged = (place + 1) % len(order), unchanged + 1
            if values[best := first_best(values)] > value + TIE * abs(value):
                order, value, unchanged = rivals[best], values[best], 0
        return order

    def _neighbours(self, order: Ints, place: int) -> Ints:
        by_display = order.reshape(self._market.audience.displays, -1)
        display, place = divmod(place, by_display.shape[1])
        changed = self._changes(by_display[display], place)
        if self._market.allowed.has_rules:
            kept = self._market.allowed.keep_the_caps(changed) | self._market.can_run_out.any()
            changed = np.vstack([changed[kept], by_display[display]])
        rivals = np.tile(by_display, (len(changed), 1, 1))
        rivals[:, display] = changed
        return rivals.reshape(len(changed), -1)

    def _changes(self, order: Ints, place: int) -> Ints:
        """Each entry put in the place: in exchange for what is there, or pushing that aside."""
        entries = self._entries
        is_entry = (order == entries[:, None]) & (order < self._market.n_products)
        exchanged = np.where(is_entry, order[place], order)
        exchanged[:, place] = entries
        is_entry[~is_entry.any(axis=1), -1] = True  # the last one makes room
        rest = np.broadcast_to(order, is_entry.shape)[~is_entry].reshape(len(entries), len(order) - 1)
        return np.vstack([exchanged, np.insert(rest, place, entries, axis=1)])
