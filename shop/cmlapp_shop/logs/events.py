"""A log of events becomes a row for each impression, with its click and its purchase joined to it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, listing
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.fields.declared import RANGES
from cmlapp_gym.tables.cells import is_no_name
from cmlapp_gym.tables.table import InputTable
from cmlapp_gym.tables.times import times_of
from cmlapp_shop.logs.event_columns import BOUGHT, IGNORED, PICKED, SHOWN, Kinds, gather_fields, read_kinds
from cmlapp_shop.logs.event_order import holds_several_displays, in_order_of_time, repeated_events, slots_of
from cmlapp_shop.logs.identities import blank_placeholders, often_stray
from cmlapp_shop.logs.joining import combined, display_starts, latest_before
from cmlapp_shop.logs.lists import explode, lists_of_events
from cmlapp_shop.logs.schemas import AMOUNT, POSITIONS
from cmlapp_shop.logs.shaped import MOST_LOST, Fault, Shaped

_NEW_PAGE = 2.0  # seconds between impressions, where only time tells displays apart
_LONG_PAUSE = 1800.0
_CLOCKS_DIFFER = 60.0
_MOSTLY = 0.9
_QUERIES_TO_TELL = 100_000  # whether their ids are counters
_OUTCOMES = {PICKED: "clicks", BOUGHT: "purchases"}
_TOO_COARSE = (
    "Several displays of one visitor share a time, and the file's order does not say which click belongs to which. "
    "Export the events with finer times, or in the order in which they happened, or with an id for each display."
)


def from_events(table: InputTable, words: Mapping[str, str]) -> Shaped:
    shaped = Shaped()
    gather_fields(table, kind := read_kinds(table, words, shaped))
    table.take(kind != IGNORED)
    blank_placeholders(table, shaped)
    kind, place, fit = kind[kind != IGNORED], None, 1.0
    if (mark := lists_of_events(table["product"], kind == SHOWN, kind == PICKED)) is not None:
        row, place = explode(table, mark)
        kind = kind[row]
    position, time = _positions(table, place), _take_times(table)
    if "event_id" in table:
        kind = _without_repeats(kind, repeated_events(table, kind, position, time), shaped)
        del table["event_id"]
    if time is not None:
        _note_dropped(kind, np.isnan(time), "no time", shaped)
        order, fit = in_order_of_time(table, kind, position, time)
        table.take(order)
        kind, position, time = kind[order], position[order], time[order]
    _note_dropped(kind, unnamed := table["product"].where(is_no_name), "no product", shaped)
    joined = _Joined(table, np.where(unnamed, IGNORED, kind), position, time, shaped)
    shown, visit = joined.displays(position, shaped)
    if not len(shown):
        raise InputError(f"{table.label}: no impression has a product, and a query, session or user")
    if joined.times_are_coarse and fit < _MOSTLY:
        shaped.faults.append(Fault(_TOO_COARSE, "grave"))
    outcomes = joined.outcomes(shown, shaped)
    shaped.columns = {"visit": visit, **{field: values[shown] for field, values in outcomes.items()}}
    shaped.columns |= {"position": position[shown]} | ({} if time is None else {"time": time[shown]})
    for field in filter(table.__contains__, set(table.schema.fields) - {"product", "world"}):
        del table[field]
    table.take(shown)
    return shaped


def _without_repeats(kind: Kinds, again: Flags, shaped: Shaped) -> Kinds:
    """Exports that overlap repeat all kinds alike. Where one kind has many more, its ids may be at fault."""
    shaped.note(again.sum(), "rows of events that were delivered twice, under one id, are dropped")
    if again.any():
        dropped, total = (np.bincount(kind[rows], minlength=IGNORED) for rows in (again, slice(None)))
        for code, name in _OUTCOMES.items():
            if dropped[code] > total[code] * (dropped[SHOWN] / total[SHOWN] + MOST_LOST[name]):
                advice = "See that each event has an id of its own."
                shaped.doubt_losses(name, dropped[code], total[code], "repeat an id, and are dropped", advice)
    return np.where(again, IGNORED, kind)


def _note_dropped(kind: Kinds, dropped: Flags, lacking: str, shaped: Shaped) -> None:
    shaped.note(dropped.sum(), f"events with {lacking} are dropped")
    for code, name in _OUTCOMES.items() if dropped.any() else ():
        lost, total = np.sum(kind[dropped] == code), np.sum(kind == code)
        shaped.doubt_losses(name, lost, total, f"have {lacking}, and are dropped", "Export that with every event.")


def _take_times(table: InputTable) -> Floats | None:
    """Out of the table, where their cells take more memory than all else."""
    times = {field: times_of(table, field) for field in ("date", "time") if field in table}
    for field in times:
        del table[field]
    if len(times) == 2 and np.nanmax(times["time"]) < 1e6:  # of the day
        return times["date"] + times["time"]
    return times.get("time", times.get("date"))


def _positions(table: InputTable, place: Ints | None) -> Floats:
    """NaN where there is none. For a kind of event that lists products and gives no positions, their order does."""
    read = table.optional("position", lambda: table.numbers({"position": POSITIONS}, may_be_blank=("position",)))
    position = read["position"].astype(float) if read else np.full(len(table.rows), np.nan)
    if place is not None:
        word = table["event"].codes
        by_order = (np.bincount(word, place) > 0) & (np.bincount(word, ~np.isnan(position)) == 0)
        position = np.where(by_order[word], place + 1, position)
    return position


class _Joined:
    """Of events in order of time."""

    def __init__(self, table: InputTable, kind: Kinds, position: Floats, time: Floats | None, shaped: Shaped) -> None:
        self._table, self._kind, self._time = table, kind, time
        self._names, self._product = table.names("product", may_be_blank=True)
        self._query, session, user, self._list = (self._codes(field) for field in ("visit", "session", "user", "list"))
        self.times_are_coarse = False  # whether displays share them, as ``displays`` finds
        asked = self._query[kind == SHOWN]
        if self._query.max(initial=-1) >= 0 and np.sum(asked < 0) > len(asked) / 2:  # as where only clicks have one
            self._query = np.where(np.isin(self._query, asked), self._query, -1)
        # Some trackers number the sessions of each user apart.
        self._scopes = [self._query, combined(session, user + 1), user]
        if (scope := self._counters_scope(position, session, user)) is not None:
            self._scopes[0], self._query = scope, np.broadcast_to(-1, len(kind))
            shaped.notes.append(f"the ids in column {table.header('visit')!r} come again for other visitors or times")

    def _counters_scope(self, position: Floats, *visitors: Ints) -> Ints | None:
        """Where queries are numbered anew for each visitor or day, an id only narrows one visitor's events down."""
        query, time = self._query, self._time
        rows = np.flatnonzero((self._kind == SHOWN) & (query >= 0) & (query < _QUERIES_TO_TELL))
        if whose := [visitor + 1 for visitor in visitors if often_stray(query[rows], visitor[rows])]:
            return combined(query, np.unique(combined(*whose), return_inverse=True)[1])
        if time is None or not often_stray(query[rows], time[rows], _LONG_PAUSE):
            return None
        return query if holds_several_displays(query[rows], slots_of(position[rows]), self._product[rows]) else None

    def displays(self, position: Floats, shaped: Shaped) -> tuple[Ints, Any]:
        """The impressions, display by display; and the number of each one's display."""
        rows, group = self._impressions(position, shaped)
        if not len(rows):
            return rows, rows
        slot = slots_of(position[rows])
        if self._time is not None:
            pause = np.diff(self._time[rows], prepend=-np.inf)
            first = self._first_sightings(rows, group, slot, pause)
            shaped.note(np.sum(~first), "repeats of an impression are dropped")
            apart = (self._query[rows] < 0) & (pause > np.where(slot < 0, _NEW_PAGE, _LONG_PAUSE))
            del pause
            group = np.cumsum(apart | (np.diff(group, prepend=-1) != 0))
            rows, group, slot = rows[first], group[first], slot[first]
        starts = display_starts(group, slot, self._product[rows])
        display = np.cumsum(starts) - 1
        order = np.argsort(rows[starts][display], kind="stable")  # by when each began
        return rows[order], np.cumsum(starts[order], dtype=np.int32) - 1

    def _impressions(self, position: Floats, shaped: Shaped) -> tuple[Ints, Ints]:
        """Their rows and their groups, group by group. A group is one list in one query, session or user."""
        query, session, user = self._scopes
        scope = np.where(query >= 0, 3 * query, np.where(session >= 0, 3 * session + 1, 3 * user + 2))
        shaped.note(np.sum((self._kind == SHOWN) & (scope < 0)), "impressions with no query or session are dropped")
        rows = np.flatnonzero((self._kind == SHOWN) & (scope >= 0))
        if not len(rows):
            return rows, rows
        if (unplaced := np.isnan(position[rows])).any() and not unplaced.all():
            keys = combined(scope[rows], self._product[rows])
            echoes = np.flatnonzero(unplaced)[latest_before(keys, ~unplaced, unplaced, or_next=True) >= 0]
            shaped.note(len(echoes), "impressions with no position are taken as part of the display that lists them")
            rows = np.delete(rows, echoes)
        group = combined(scope[rows], self._list[rows] + 1)
        order = np.argsort(group, kind="stable")
        return rows[order], group[order]

    def _first_sightings(self, rows: Ints, group: Ints, slot: Ints, pause: Floats) -> Flags:
        """A tracker may send an impression twice. Within a query, so is a product that comes into view again."""
        in_a_query, product = self._query[rows] >= 0, self._product[rows]
        moment = np.where(in_a_query, 0, np.cumsum(pause != 0))
        self.times_are_coarse = holds_several_displays(np.where(in_a_query, -1, combined(group, moment)), slot, product)
        if self.times_are_coarse:  # then the same impression at the same time may well be another
            moment = np.where(in_a_query, 0, np.arange(len(rows)))
        first = np.zeros(len(rows), bool)
        first[np.unique(combined(group, moment, slot + 1, product), return_index=True)[1]] = True
        return first

    def outcomes(self, shown: Ints, shaped: Shaped) -> dict[str, Any]:
        """For every row, if it is an impression: whether it was picked and bought, and what the purchase says."""
        impression, clicks, purchases = np.zeros(len(self._kind), bool), self._kind == PICKED, self._kind == BOUGHT
        impression[shown] = True
        of_click = self._joined(impression, clicks, strict=True)
        lost = clicks & (of_click < 0)
        shaped.note_unshown(lost.sum(), clicks.sum(), listing(self._names, self._product[lost]))
        if not (of_click >= 0).any():
            raise InputError(f"{self._table.label}: no click has an impression of its product in its query or session")
        outcomes: dict[str, Any] = {
            "chosen": np.bincount(of_click[of_click >= 0], minlength=len(clicks)).astype(np.float32)
        }
        if (profit := self._amounts("profit", RANGES["profit"])) is not None:
            outcomes["profit"] = profit
        if not purchases.any():
            return outcomes
        of_purchase = self._joined(of_click >= 0, purchases, strict=False)
        shaped.note(unjoined := np.sum(purchases & (of_purchase < 0)), "purchases with no click are left out")
        advice = "So conversions may be too low. Log a purchase under the session or the user of its click."
        shaped.doubt_losses("purchases", unjoined, purchases.sum(), "have no click, and are left out", advice)
        bought = np.flatnonzero(of_purchase >= 0)
        sold = of_click[of_purchase[bought]]
        outcomes["converted"] = np.bincount(sold, minlength=len(clicks)).astype(np.float32)
        if profit is not None:
            profit[sold] = np.where(np.isnan(profit[bought]), profit[sold], profit[bought])
        if (units := self._table.optional("quantity", lambda: self._amounts("quantity", AMOUNT))) is not None:
            outcomes["quantity"] = np.bincount(sold, np.nan_to_num(units[bought], nan=1), len(clicks))
        return outcomes

    def _joined(self, targets: Flags, sources: Flags, strict: bool) -> Ints:
        """For every row, the target that it follows, or −1. If ``strict``, one with a query joins only in that."""
        found = np.full(len(sources), -1)
        for early in (False, True):  # only then to a target that is logged later
            for scope, keys in self._keys():
                waiting = sources & (found < 0) & (keys >= 0) & ~(strict & (scope > 0) & (self._query >= 0))
                if waiting.any():
                    joined = latest_before(keys, targets, waiting, or_next=early)
                    if early and scope > 0 and self._time is not None:
                        joined[self._time[joined] > self._time[waiting] + _CLOCKS_DIFFER] = -1
                    found[waiting] = joined
            if not (sources & (found < 0)).any():
                break
        return found

    def _keys(self) -> Iterator[tuple[int, Ints]]:
        """From the narrowest: in the query, the session and the user, each first within the list."""
        for index, scope in enumerate(self._scopes):
            if scope.max() >= 0:
                if self._list.max() > 0:
                    yield index, combined(scope, self._list, self._product)
                yield index, combined(scope, self._product)

    def _codes(self, field: str) -> Ints:
        if field not in self._table:
            return np.broadcast_to(-1, len(self._kind))
        return self._table.join_keys(field)[1].astype(np.int64)

    def _amounts(self, field: str, allowed: checks.Range) -> Floats | None:
        return self._table.numbers({field: allowed}, may_be_blank=(field,)).get(field)
