"""The displays that a market allows, for rows of states. Everything that shows a display asks here, or its kernels."""

from functools import cached_property

import numpy as np

from cmlapp_gym.kernels.allowed import Allowed, repair, select, write_ranking
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import step_kernel
from cmlapp_gym.kernels.house_rules import FREE, PINNED, HouseRules, rules_at
from cmlapp_gym.kernels.model import private
from cmlapp_gym.market.fields.record import Fields
from cmlapp_gym.market.pins_and_caps import house_rules


class AllowedDisplays:
    def __init__(self, market: Fields) -> None:
        self.market, self._shelf = market, market.model.allowed
        self.exactly, self.stated = self._shelf.exactly, house_rules(market)
        self.has_rules = self.stated is not None

    def rules(self, counts: Ints | None = None) -> HouseRules | None:
        """With scratch for one thread. They follow ``counts`` as it changes."""
        if self.stated is None:
            return None
        queue = private(self._shelf.products, np.uint32)
        queue[:] = np.arange(len(queue))
        rules = self.stated._replace(room=private(len(self.stated.caps), np.int64), queue=queue)
        return rules if counts is None else rules._replace(counts=counts)

    def by_scores(self, scores: Floats, downloads: Ints) -> Ints:
        """The ranking that each row of scores selects."""
        rankings = np.empty((len(scores), self._shelf.slots), np.int64)
        order = np.arange(self._shelf.products, dtype=np.uint32)
        _select_rows(self._shelf, self.rules(), self._rows(downloads, len(scores)), scores, order, rankings)
        return rankings

    def repaired(self, rankings: Ints, downloads: Ints) -> Ints:
        return self.in_columns(rankings, downloads).T.astype(np.int64, order="C")

    def in_columns(self, rankings: Ints, downloads: Ints) -> Indices:
        """The same, as the kernels hold displays."""
        shown = np.empty((self._shelf.slots, len(rankings)), np.uint32)
        seen = np.empty(self._shelf.products + 1, np.int64)
        _repair_rows(self._shelf, self.rules(), self._rows(downloads, len(rankings)), rankings, seen, shown)
        return shown

    def entries(self, products: Ints) -> Ints:
        """What a free slot may hold: these products unless they are pinned, and a gap if there may be one."""
        products = products[self.market.pin[products] == 0]
        return products if self.exactly else np.append(products, self._shelf.products)

    def by_slot(self, in_stock: Flags) -> Flags:
        """(rows, c, N + 1) what each slot may hold beside the pins, of the entries that are ``in_stock``."""
        if self.stated is None:
            return np.broadcast_to(in_stock[:, None], (len(in_stock), self._shelf.slots, in_stock.shape[1]))
        pinned = self.stated.pinned
        in_force = in_stock[:, pinned] & (pinned < self._shelf.products)
        fitting = in_stock & (np.array(list(map(self.room, in_force)))[:, self.stated.category] > 0)
        return np.where(in_force[..., None], np.arange(in_stock.shape[1]) == pinned[:, None], fitting[:, None])

    def room(self, in_force: Flags) -> Ints:
        """By category, what the pins of these slots leave of the caps."""
        assert self.stated
        return self.stated.caps - np.bincount(self.stated.pinned_category[in_force], minlength=len(self.stated.caps))

    @cached_property
    def pinned_at_first(self) -> Flags:
        """By slot."""
        if self.stated is None:
            return np.zeros(self._shelf.slots, bool)
        return np.append(self.market.stock > 0, False)[self.stated.pinned]

    def keep_the_caps(self, orders: Ints) -> Flags:
        """For each row of products for the free slots, whether none is passed over at the start."""
        if self.stated is None:
            return np.ones(len(orders), bool)
        category = np.where(np.append(self.market.stock > 0, False), self.stated.category, FREE)[orders]
        return np.all(places_within(category) < self.room(self.pinned_at_first)[category], axis=1)

    def crowded_out(self, scores: Floats, spare: int) -> Flags:
        """The products that are pinned, or trail so many more of their category than its cap."""
        if self.stated is None:
            return np.zeros(len(scores), bool)
        order, crowded = np.argsort(-scores, kind="stable"), np.empty(len(scores), bool)
        category = self.stated.category[order]
        crowded[order] = (places_within(category[None])[0] >= self.stated.caps[category] + spare) | (category == PINNED)
        return crowded

    def _rows(self, downloads: Ints, count: int) -> Ints:
        """As a kernel takes them. Only rules look at the counts."""
        if self.stated is None:
            return np.empty((count, 0), np.int64)
        return np.require(np.broadcast_to(downloads, (count, self._shelf.products)), np.int64, ["C", "W"])


def places_within(keys: np.ndarray) -> Ints:
    """For each entry of each row, how many earlier ones there are equal to it."""
    order = np.argsort(keys, axis=1, kind="stable")
    opens = np.diff(np.take_along_axis(keys, order, axis=1).astype(np.int64), axis=1, prepend=-1) != 0
    steps, places = np.arange(keys.shape[1]), np.empty(keys.shape, np.int64)
    np.put_along_axis(places, order, steps - np.maximum.accumulate(steps * opens, axis=1), axis=1)
    return places


@step_kernel
def _select_rows(
    allowed: Allowed, rules: HouseRules | None, downloads: Ints, scores: Floats, order: Indices, rankings: Ints
) -> None:
    for row in range(len(scores)):
        write_ranking(order, select(allowed, rules_at(rules, downloads[row]), scores[row], order), rankings[row])


@step_kernel
def _repair_rows(
    allowed: Allowed, rules: HouseRules | None, downloads: Ints, actions: Ints, seen: Ints, shown: Indices
) -> None:
    repair(allowed, rules, downloads, actions, seen, shown)
