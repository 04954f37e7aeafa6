"""Every display that a market allows, and every order to hold, where they are few."""

from typing import Any

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Ints
from cmlapp_gym.kernels.house_rules import FREE
from cmlapp_gym.market.allowed import AllowedDisplays

MOST_INDICES = 100_000
_ENTRIES_AT_ONCE = 2**21


class _Limits:
    """What the rules ask for good, if the products that are not ``lasting`` may sell out."""

    def __init__(self, allowed: AllowedDisplays, lasting: Flags, all_count: bool) -> None:
        market, gap, rules = allowed.market, allowed.market.n_products, allowed.stated
        self.gap, self.pinned = gap, np.full(market.capacity, gap) if rules is None else rules.pinned.astype(np.int64)
        self.held = np.append(lasting, False)[self.pinned]  # by slot
        self._counted = np.append(lasting | all_count, False)
        self._category, self._room = np.full(gap + 1, FREE), None
        if rules is not None:
            self._category, self._room = rules.category.astype(np.int64), allowed.room(self.held)
            self._category[self.pinned] = np.where(self.held, FREE, rules.pinned_category)

    def may_follow(self, starts: Ints, entries: Ints, must_fit: Flags | bool = True) -> Flags:
        """(starts, entries) with no repeat, and within the caps where it ``must_fit``."""
        unused = (starts[:, :, None] != entries).all(axis=1) | (entries == self.gap)
        if self._room is None:
            return unused
        category = self._category[entries]
        taken = (np.where(self._counted, self._category, FREE)[starts][:, :, None] == category).sum(axis=1)
        return unused & ((taken < self._room[category]) | np.logical_not(must_fit))


def numbered_displays(market: Any) -> Ints | None:
    """Row a is the `index` action a."""
    return every_display(market.allowed, MOST_INDICES, market.stock >= market.horizon)


def every_display(
    allowed: AllowedDisplays, most: int, lasting: Flags, interchangeable: Flags | None = None
) -> Ints | None:
    """Those of any state, in lexicographic order; or None if there are over ``most``.

    What is sold out is as good as a gap, so only slots that must be filled need it past a cap or away from its pin.
    With ``interchangeable``, a slot that is just like the one before holds no lower index than that.
    """
    market, exactly = allowed.market, allowed.exactly
    limits, displays = _Limits(allowed, lasting, all_count=not exactly), np.empty((1, 0), np.int64)
    free = np.union1d(allowed.entries(np.arange(market.n_products)), np.flatnonzero(~lasting & exactly))
    for pinned, held in zip(limits.pinned, limits.held, strict=True):
        if held:
            entries = np.array([pinned])
        elif pinned < limits.gap:  # until it sells out
            entries = np.union1d(free, [pinned])
        else:
            entries = free
        must_fit, longer = np.append(lasting | (not exactly), True)[entries], []
        for starts in np.array_split(
            displays, min(len(displays), 1 + displays.size * len(entries) // _ENTRIES_AT_ONCE)
        ):
            may_follow = limits.may_follow(starts, entries, must_fit)
            if interchangeable is not None:
                may_follow &= _in_rising_order(allowed, starts, entries, interchangeable)
            row, entry = np.nonzero(may_follow)
            longer.append(np.column_stack([starts[row], entries[entry]]))
            if sum(map(len, longer)) > most:
                return None
        displays = np.concatenate(longer)
    return displays


def _in_rising_order(allowed: AllowedDisplays, starts: Ints, entries: Ints, interchangeable: Flags) -> Flags:
    """Where slots must be filled, enough higher indices must also be left for the like slots that follow."""
    slot = starts.shape[1]
    rising = entries >= (starts[:, -1:] if interchangeable[slot] else 0)
    if not allowed.exactly:
        return rising
    to_follow = np.append(interchangeable[slot + 1 :], False).argmin()
    return rising & (allowed.market.n_products - 1 - entries - (starts[:, :, None] > entries).sum(axis=1) >= to_follow)


def every_order(allowed: AllowedDisplays, most: int) -> Ints | None:
    """Rows padded with N, or None if there are over ``most``. An order ends once what lasts fills the free slots."""
    market = allowed.market
    lasting = market.stock >= market.horizon
    limits, orders = _Limits(allowed, lasting, all_count=False), np.empty((1, 0), np.int64)
    entries, lasts = allowed.entries(np.flatnonzero(market.stock)), np.append(lasting, True)
    while True:
        may_follow = limits.may_follow(orders, entries)
        done = (lasts[orders].sum(axis=1) >= np.sum(~limits.held)) | ~may_follow.any(axis=1)
        if done.all():
            return orders
        row, entry = np.nonzero(may_follow & ~done[:, None])
        if len(row) + done.sum() > most:
            return None
        added = np.append(entries[entry], np.full(done.sum(), limits.gap))
        orders = np.column_stack([orders[np.append(row, np.flatnonzero(done))], added])
