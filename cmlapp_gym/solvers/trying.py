"""The best display for customers of whom we know only the chances. We try all displays, or one change at a time."""

from functools import lru_cache

import numpy as np

from cmlapp_gym.errors import TooLargeError
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.market.audience import MOST_DISPLAYS_TO_TRY
from cmlapp_gym.market.enumeration import every_display
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import as_shown, kinds_of_customer
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.threads import spans
from cmlapp_gym.solvers.with_bonus import Bonus, best_by_the_logit, fill_rewards

SLOTS_AT_ONCE = 2**15  # so that the customers' arrays stay in the cache
_MOST_ENTRIES_TO_CLIMB = 10**8  # N² × c: the counts that one pass over the slots hands to the customers' function
_ROUNDING = 1e-12


def worth_of(market: Market, states: States, displays: Indices, bonus: Bonus) -> Floats:
    """(rows, K) what each of K displays earns from the next customer, with the bonus."""
    worth = np.zeros((len(states.steps), displays.shape[1]))
    for rows, shown, picks, conversion in kinds_of_customer(market, states, displays):
        by_slot, targets = np.ascontiguousarray(picks.transpose(2, 0, 1)), np.arange(len(worth))[rows]
        values = conversion[0].copy(), market.model.profit, *bonus
        _add_worth(by_slot, shown, *values, targets, np.zeros(market.n_products + 1), worth)
    return worth


def best_of(displays: Indices, worth: Floats) -> tuple[Floats, Indices]:
    """The highest worth in each row, and its display. Of those that are as good as equal, the last shows least."""
    most, last = np.empty(len(worth)), np.empty(len(worth), np.int64)
    _find_best(worth, most, last)
    return most, displays[np.arange(len(worth)) % len(displays), last]


@kernel
def _find_best(worth: Floats, most: Floats, last: Ints) -> None:
    for row, each in enumerate(worth):
        highest, option = -np.inf, len(each) - 1
        for value in each:
            highest = max(highest, value)
        while option > 0 and each[option] < highest - _ROUNDING * abs(highest):
            option -= 1
        most[row], last[row] = highest, option


def best_by_trying(
    market: Market, states: States, bonus: Bonus, most_to_list: int = MOST_DISPLAYS_TO_TRY
) -> tuple[Ints, bool]:
    """The best ranking found in each row, and whether all were tried."""
    listed = _few_displays(market.believed, most_to_list)
    if listed is None:
        require_room_to_climb(market)
    slots_of_a_row = (market.n_products + 1) * market.capacity if listed is None else listed.size
    rankings = np.empty((len(states.steps), market.capacity), np.int64)
    for piece in spans(len(rankings), max(1, SLOTS_AT_ONCE // slots_of_a_row)):
        rows = slice(piece.start, piece.stop)
        some, its_bonus = states.among(rows), bonus.among(rows)
        if listed is None:
            rankings[rows] = climb(market, some, its_bonus, best_by_the_logit(market, some, its_bonus)[0])
        else:
            displays = as_shown(market, listed, some.downloads)
            rankings[rows] = best_of(displays, worth_of(market, some, displays, its_bonus))[1]
    return rankings, listed is not None


def require_room_to_climb(market: Market) -> None:
    if market.n_products**2 * market.capacity > _MOST_ENTRIES_TO_CLIMB:
        raise TooLargeError(
            f"under other customers, the search for a display needs products² × slots ≤ {_MOST_ENTRIES_TO_CLIMB:,}. "
            "For the logit's display, give market.believed (--customers logit)."
        )


@lru_cache(maxsize=8)
def _few_displays(market: Market, most: int) -> Ints | None:
    return every_display(market.allowed, most, np.isinf(market.stock))


def climb(market: Market, states: States, bonus: Bonus, start: Ints) -> Ints:
    """Give one slot after another its best entry, until none changes. That adds, drops, replaces and swaps."""
    rankings, slot = start.astype(np.uint32), 0
    worth = worth_of(market, states, rankings[:, None], bonus)[:, 0]
    slots_to_try = np.full(len(rankings), market.capacity)
    while len(rows := np.flatnonzero(slots_to_try)):
        some = states.among(rows)
        displays = _with_each_entry(market, rankings[rows], slot, some.downloads)
        most, best = best_of(displays, worth_of(market, some, displays, bonus.among(rows)))
        gains = most > worth[rows] + _ROUNDING * np.abs(most)
        rankings[rows[gains]], worth[rows[gains]] = best[gains], most[gains]
        slots_to_try[rows] = np.where(gains, market.capacity, slots_to_try[rows] - 1)
        slot = (slot + 1) % market.capacity
    return rankings.astype(np.int64)


def climb_once(market: Market, states: States, bonus: Bonus, starts: Indices) -> Ints:
    """From the best of each row's (K, c) ``starts``, give every slot its best entry once."""
    _, rankings = best_of(starts, worth_of(market, states, starts, bonus))
    for slot in range(market.capacity):
        displays = _with_each_entry(market, rankings, slot, states.downloads)
        _, rankings = best_of(displays, worth_of(market, states, displays, bonus))
    return rankings.astype(np.int64)


def _with_each_entry(market: Market, rankings: Indices, slot: int, downloads: Ints) -> Indices:
    """(rows, entries, c). A product that is on show in another slot changes places with what is in this one."""
    entries = np.arange(market.n_products + (not market.allowed.exactly), dtype=np.uint32)
    is_moved = (rankings[:, None] == entries[:, None]) & (entries[:, None] < market.n_products)
    displays = np.where(is_moved, rankings[:, None, slot, None], rankings[:, None])
    displays[:, :, slot] = entries
    if not market.allowed.has_rules:
        return displays
    each = displays.reshape(-1, market.capacity).astype(np.int64)
    return (
        market.allowed.repaired(each, downloads.repeat(len(entries), axis=0)).astype(np.uint32).reshape(displays.shape)
    )


@kernel
def _add_worth(
    picks: Floats,
    displays: Indices,
    conversion: Floats,
    profit: Floats,
    of_a_sale: Floats,
    of_a_pick: Floats,
    rows: Ints,
    rewards: Floats,
    worth: Floats,
) -> None:
    """``picks`` is (c, rows, K). It and ``displays`` have only these ``rows``. ``rewards`` is scratch."""
    for row, target in enumerate(rows):
        own, totals = displays[min(row, len(displays) - 1)], worth[target]
        fill_rewards(conversion, profit, of_a_sale[target], of_a_pick[target], rewards)
        for slot in range(len(picks)):
            for option in range(len(totals)):
                totals[option] += picks[slot, row, option] * rewards[own[option, slot]]
