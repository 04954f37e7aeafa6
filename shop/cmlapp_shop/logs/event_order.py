"""Put events in the order in which they happened, and find those that were delivered twice."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints, first_with_key
from cmlapp_gym.tables.table import Codes, InputTable
from cmlapp_shop.logs.event_columns import PICKED, SHOWN, Kinds
from cmlapp_shop.logs.identities import redelivered
from cmlapp_shop.logs.joining import combined, display_starts, latest_before

_SAMPLE = 100_000  # events, to choose an order by
_SELDOM = 0.01


class Order(NamedTuple):
    rows: Ints  # without those that have no time
    fit: float  # the share of the clicks that are then on the display just before them


def in_order_of_time(table: InputTable, kind: Kinds, position: Floats, time: Floats) -> Order:
    """Events that share a time keep the file's order, or its reverse, if the clicks then fit their displays better.

    Otherwise impressions come first, by position, and then the clicks and the purchases.
    """

    def ordered(way: int, rows: Ints | slice) -> Ints:
        if not way:
            return np.lexsort((position[rows], kind[rows], time[rows]))
        return np.argsort(time[rows], kind="stable") if way > 0 else _stable_from_the_end(time[rows])

    timed = int(np.count_nonzero(~np.isnan(time)))
    if not timed:
        return Order(np.empty(0, np.int64), 1.0)
    last = min(_SAMPLE, timed - 1)
    sample = np.flatnonzero(time <= np.partition(time, last)[last])[: 2 * _SAMPLE]
    fits = {way: _fit(table, kind, position, sample[ordered(way, sample)]) for way in (0, 1, -1)}
    best = max(fits, key=fits.__getitem__)
    return Order(ordered(best, slice(None))[:timed], fits[best])


def _stable_from_the_end(time: Floats) -> Ints:
    return len(time) - 1 - np.argsort(time[::-1], kind="stable")


def _fit(table: InputTable, kind: Kinds, position: Floats, rows: Ints) -> float:
    scope = _scope(table, rows)
    rows, scope = rows[order := np.argsort(scope, kind="stable")], scope[order]
    shown, clicks, product = kind[rows] == SHOWN, kind[rows] == PICKED, table["product"].codes[rows]
    if not (shown.any() and clicks.any()):
        return 1.0
    display = np.full(len(rows) + 1, -1)
    display[:-1][shown] = display_starts(scope[shown], slots_of(position[rows][shown]), product[shown]).cumsum()
    clicked, last = (display[latest_before(keys, shown, clicks)] for keys in (combined(scope, product), scope))
    return float(np.mean((clicked == last) & (clicked >= 0)))


def _scope(table: InputTable, rows: Ints | slice) -> Ints:
    """Whose events they are."""
    fields = [field for field in ("session", "user") if field in table] or ["visit"]
    return combined(*(table[field].codes[rows] for field in fields))


def slots_of(position: Floats) -> Ints:
    return np.nan_to_num(position, nan=-1).astype(np.int64)


def holds_several_displays(keys: Ints, slot: Ints, product: Codes) -> bool:
    """Whether impressions that share a key often put different products in one slot."""
    if not len(placed := np.flatnonzero((slot >= 0) & (keys >= 0))[: 10 * _SAMPLE]):
        return False
    product = product[placed]
    return bool(np.mean(product != product[first_with_key(combined(keys[placed], slot[placed]))]) > _SELDOM)


def repeated_events(table: InputTable, kind: Kinds, position: Floats, time: Floats | None) -> Flags:
    """Rows that were delivered again, under the same event's id."""
    ids, whose = table["event_id"], _scope(table, slice(None))
    product, slot = table["product"].codes, slots_of(position)
    surely, if_timed = redelivered(ids, whose, kind, combined(product, slot + 1), time)
    if time is None or not if_timed.any():
        return surely
    shown = kind == SHOWN
    moments = combined(ids.codes[shown], whose[shown], np.unique(time[shown], return_inverse=True)[1])
    return surely if holds_several_displays(moments, slot[shown], product[shown]) else surely | if_timed
