"""Which displays a market allows: the best of them by score, the nearest to any ranking, and all of them.

A display is written as a *ranking*: the product in each slot, most visible first, with N for a gap.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.selection import promote

# Comparing every pair of slots vectorises across the worlds, but is quadratic in the slots.
_MOST_SLOTS_TO_PAIR = 16
_ENTRIES_AT_ONCE = 2**21


class Allowed(NamedTuple):
    products: int
    slots: int
    exactly: bool  # whether every slot must be filled

    def by_scores(self, scores: Floats) -> Ints:
        """The ranking that each row of scores selects."""
        rankings = np.empty((len(scores), self.slots), np.int64)
        _select_rows(self, scores, np.arange(self.products, dtype=np.uint32), rankings)
        return rankings

    def repaired(self, rankings: Ints) -> Ints:
        shown = np.empty((self.slots, len(rankings)), np.uint32)
        _repair_rows(self, rankings, np.empty(self.products + 1, np.int64), shown)
        return shown.T.astype(np.int64, order="C")

    def display_count(self, most: int) -> int:
        """Or, if it passes ``most``, some number that does."""
        ways = [1]  # to fill the slots so far, by the number of products used
        for _ in range(self.slots):
            filled = [0, *(count * (self.products - used) for used, count in enumerate(ways))]
            ways = filled if self.exactly else [sum(pair) for pair in zip(filled, [*ways, 0], strict=True)]
            if sum(ways) > most:
                break
        return sum(ways)

    def listed(self, most: int, interchangeable: Flags | None = None) -> Ints | None:
        """Every display in lexicographic order, or None if there are over ``most``.

        With ``interchangeable``, a slot that is just like the one before holds no lower index than that.
        """
        entries, displays = self.entries(np.arange(self.products)), np.empty((1, 0), np.int64)
        for _ in range(self.slots):
            longer = []
            for starts in np.array_split(
                displays, min(len(displays), 1 + displays.size * len(entries) // _ENTRIES_AT_ONCE)
            ):
                may_follow = self._may_follow(starts, entries)
                if interchangeable is not None:
                    may_follow &= self._in_turn(starts, entries, interchangeable)
                row, entry = np.nonzero(may_follow)
                longer.append(np.column_stack([starts[row], entries[entry]]))
                if sum(map(len, longer)) > most:
                    return None
            displays = np.concatenate(longer)
        return displays

    def _in_turn(self, starts: Ints, entries: Ints, interchangeable: Flags) -> Flags:
        """Where slots must be filled, enough higher indices must also be left for the like slots that follow."""
        slot = starts.shape[1]
        rising = entries >= (starts[:, -1:] if interchangeable[slot] else 0)
        if not self.exactly:
            return rising
        to_follow = np.append(interchangeable[slot + 1 :], False).argmin()
        return rising & (self.products - 1 - entries - (starts[:, :, None] > entries).sum(axis=1) >= to_follow)

    def every_order(self, on_sale: Ints, can_run_out: Flags, most: int) -> Ints | None:
        """Rows padded with N, or None if there are over ``most``. An order ends once c of its entries never run out."""
        if self.display_count(most) > most:
            return None
        entries, lasts, orders = self.entries(on_sale), np.append(~can_run_out, True), np.empty((1, 0), np.int64)
        while True:
            may_follow = self._may_follow(orders, entries)
            done = (lasts[orders].sum(axis=1) >= self.slots) | ~may_follow.any(axis=1)
            if done.all():
                return orders
            row, entry = np.nonzero(may_follow & ~done[:, None])
            if len(row) + done.sum() > most:
                return None
            added = np.append(entries[entry], np.full(done.sum(), self.products))
            orders = np.column_stack([orders[np.append(row, np.flatnonzero(done))], added])

    def entries(self, products: Ints) -> Ints:
        """What a slot may hold: these products, and a gap if there may be one."""
        return products if self.exactly else np.append(products, self.products)

    def _may_follow(self, starts: Ints, entries: Ints) -> Flags:
        return (starts[:, :, None] != entries).all(axis=1) | (entries == self.products)


@inline
def least_shown(allowed: Allowed) -> float:
    """A product needs a score above this to get a slot."""
    return -np.inf if allowed.exactly else 0.0


@inline
def select(allowed: Allowed, score: Floats, order: Indices) -> int:
    """Sort the display with the highest scores to the front of ``order``; return its length."""
    return promote(score, order, allowed.slots, least_shown(allowed))


@inline
def write_ranking(order: Indices, shown: int, ranking: Indices | Ints) -> None:
    """Turn ``order[:shown]`` into a ranking."""
    for slot in range(len(ranking)):
        ranking[slot] = order[slot] if slot < shown else len(order)


@kernel
def _select_rows(allowed: Allowed, scores: Floats, order: Indices, rankings: Ints) -> None:
    for row in range(len(scores)):
        write_ranking(order, select(allowed, scores[row], order), rankings[row])


@inline
def repair(allowed: Allowed, actions: Ints, seen: Ints, shown: Indices) -> None:
    """Copy each row of `ranking` actions into a column of ``shown``. ``seen`` is scratch, of N + 1 entries.

    A repeat leaves its slot empty. Under `exactly`, empty slots take the first unused products.
    """
    empty = np.uint32(allowed.products)
    slots, count = shown.shape
    for slot in range(slots):
        for world in range(count):
            shown[slot, world] = actions[world, slot]
    if slots <= _MOST_SLOTS_TO_PAIR and not allowed.exactly:
        for slot in range(1, slots):
            for earlier in range(slot):
                these, those = shown[slot], shown[earlier]
                for world in range(count):
                    these[world] = max(these[world], np.uint32(empty * (these[world] == those[world])))
        return
    for product in range(len(seen)):
        seen[product] = -1
    for world in range(count):
        for slot in range(slots):
            product = shown[slot, world]
            shown[slot, world] = empty if seen[product] == world else product
            seen[product] = world
        if allowed.exactly:
            spare = 0
            for slot in range(slots):
                if shown[slot, world] == empty:
                    while seen[spare] == world:
                        spare += 1
                    shown[slot, world] = spare
                    spare += 1


@kernel
def _repair_rows(allowed: Allowed, actions: Ints, seen: Ints, shown: Indices) -> None:
    repair(allowed, actions, seen, shown)
