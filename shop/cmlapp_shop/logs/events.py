"""A log of events becomes a row for each impression, with its click and its purchase joined to it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, brief, listing
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.fields.declared import RANGES
from cmlapp_gym.tables.cells import as_text, is_missing
from cmlapp_gym.tables.headers import key_of
from cmlapp_gym.tables.table import Column, InputTable, extra_field
from cmlapp_shop.logs.joining import combined, display_starts, latest_before
from cmlapp_shop.logs.lists import explode, holds_lists
from cmlapp_shop.logs.schemas import AMOUNT, POSITIONS
from cmlapp_shop.logs.shaped import Shaped
from cmlapp_shop.logs.times import times_of

SHOWN, PICKED, BOUGHT, IGNORED = range(4)
KINDS = ("shown", "picked", "bought", "ignored")
_WORDS = (
    "view_item_list impression impressions list_view ranking shown show display displayed served product_impression "
    "item_impression product_list_viewed",
    "select_item click clicked list_click select selected pick picked chosen tap product_click product_clicked "
    "item_click",
    "purchase purchased buy bought order ordered order_completed transaction conversion converted sale booking",
)
# Metarank's interactions name their product and their ranking in fields of their own.
OTHER_HEADERS = ("item", "ranking", "id")
_NEW_PAGE = 2.0  # seconds between impressions, where only time tells displays apart
_LONG_PAUSE = 1800.0
_CLOCKS_DIFFER = 60.0


def from_events(table: InputTable, words: Mapping[str, str]) -> Shaped:
    shaped = Shaped()
    _use_metaranks_fields(table)
    table.take((kind := _kinds(table, words, shaped)) != IGNORED)
    kind, place = kind[kind != IGNORED], None
    if holds_lists(table):
        row, place = explode(table)
        kind = kind[row]
    position = _positions(table, place)
    if (time := _take_times(table)) is not None:
        shaped.note(np.isnan(time).sum(), "events with no time are dropped")
        order = np.lexsort((position, kind, time))[: np.count_nonzero(~np.isnan(time))]
        table.take(order)
        kind, position, time = kind[order], position[order], time[order]
    shaped.note(np.sum(unnamed := table["product"].where(is_missing)), "events with no product are dropped")
    joined = _Joined(table, np.where(unnamed, IGNORED, kind), time)
    shown, visit = joined.displays(position, shaped)
    if not len(shown):
        raise InputError(f"{table.label}: no impression has a product, and a query, session or user")
    outcomes = joined.outcomes(shown, shaped)
    shaped.columns = {"visit": visit, **{field: values[shown] for field, values in outcomes.items()}}
    shaped.columns |= {"position": position[shown]} | ({} if time is None else {"time": time[shown]})
    for field in filter(table.__contains__, set(table.schema.fields) - {"product", "world"}):
        del table[field]
    table.take(shown)
    return shaped


def _take_times(table: InputTable) -> Floats | None:
    """Out of the table, where their cells take more memory than all else."""
    times = {field: times_of(table, field) for field in ("date", "time") if field in table}
    for field in times:
        del table[field]
    if len(times) == 2 and np.nanmax(times["time"]) < 1e6:  # of the day
        return times["date"] + times["time"]
    return times.get("time", times.get("date"))


def _use_metaranks_fields(table: InputTable) -> None:
    item, ranking, own_id = (table.get(extra_field(header)) for header in OTHER_HEADERS)
    if item:
        table["product"] = _either(table["product"], item)
    if ranking and own_id and "visit" not in table:
        table["visit"] = _either(ranking, own_id)
    if not any(field in table for field in ("visit", "session", "user")):
        raise InputError(
            f"{table.label}: events are joined by their query, session or user. Name one: --column session=HEADER."
        )


def _either(first: Column, second: Column) -> Column:
    codes = np.where(first.blank(), second.codes + len(first.distinct), first.codes)
    return Column(first.header, [*first.distinct, *second.distinct], codes)


def _kinds(table: InputTable, given: Mapping[str, str], shaped: Shaped) -> NDArray[np.int8]:
    known = {key_of(word): kind for kind, words in enumerate(_WORDS) for word in words.split()}
    known |= {key_of(word): KINDS.index(checks.option("kind of event", kind, KINDS)) for word, kind in given.items()}
    column = table["event"]
    if "subtype" in table:
        unknown = column.where(lambda word: key_of(word) not in known) & ~table["subtype"].blank()
        column = _either(
            Column(column.header, [None, *column.distinct], (column.codes + 1) * ~unknown), table["subtype"]
        )
    if not column.where(lambda word: known.get(key_of(word)) == SHOWN).any():
        known = {"view": SHOWN, "viewed": SHOWN} | known  # beside impressions, a view is of the product's page
    kind = np.array([known.get(key_of(word), IGNORED) for word in column.distinct], np.int8)[column.codes]
    counts = Counter[str]()
    for word, count in zip(column.distinct, np.bincount(column.codes[kind == IGNORED]), strict=False):
        counts[as_text(word)] += int(count)
    ignored = ", ".join(f"{brief(word)} ({count:,})" for word, count in (+counts).most_common(8))
    for needed in (SHOWN, PICKED):
        if not (kind == needed).any():
            raise InputError(
                f"{table.label}: no event in column {column.header!r} is known to mean {KINDS[needed]}. "
                f"Name it with --event WORD={KINDS[needed]}. Those that are not known: {ignored or 'none'}."
            )
    if ignored:
        shaped.notes.append(f"{counts.total():,} events are ignored, unless --event names them: {ignored}")
    return kind


def _positions(table: InputTable, place: Ints | None) -> Floats:
    """NaN where there is none. Without a column, a list's order gives them."""
    if "position" in table:
        position = table.numbers({"position": POSITIONS}, may_be_blank=("position",))["position"].astype(float)
        if not np.isnan(position).all():
            return position
    return place.astype(float) + 1 if place is not None and place.any() else np.full(len(table.rows), np.nan)


class _Joined:
    """Of events in order of time."""

    def __init__(self, table: InputTable, kind: NDArray[np.int8], time: Floats | None) -> None:
        self._table, self._kind, self._time = table, kind, time
        self._names, self._product = table.names("product", may_be_blank=True)
        self._query, session, user, self._list = (self._codes(field) for field in ("visit", "session", "user", "list"))
        # Some trackers number the sessions of each user apart.
        self._scopes = [self._query, combined(session, user + 1), user]

    def displays(self, position: Floats, shaped: Shaped) -> tuple[Ints, Any]:
        """The impressions, display by display; and the number of each one's display."""
        query, session, user = self._scopes
        scope = np.where(query >= 0, 3 * query, np.where(session >= 0, 3 * session + 1, 3 * user + 2))
        shaped.note(np.sum((self._kind == SHOWN) & (scope < 0)), "impressions with no query or session are dropped")
        rows = np.flatnonzero((self._kind == SHOWN) & (scope >= 0))
        if not len(rows):
            return rows, rows
        group = combined(scope[rows], self._list[rows] + 1)
        order = np.argsort(group, kind="stable")
        rows, group = rows[order], group[order]
        slot = np.nan_to_num(position[rows], nan=-1).astype(np.int64)
        if self._time is not None:
            pause = np.diff(self._time[rows], prepend=-np.inf)
            # A tracker may send an event twice. Within a query, so is a product that comes into view again.
            moment = np.where(query[rows] >= 0, 0, np.cumsum(pause != 0))
            first = np.zeros(len(rows), bool)
            first[np.unique(combined(group, moment, slot + 1, self._product[rows]), return_index=True)[1]] = True
            shaped.note(np.sum(~first), "repeats of an impression are dropped")
            apart = (query[rows] < 0) & (pause > np.where(slot < 0, _NEW_PAGE, _LONG_PAUSE))
            group = np.cumsum(apart | (np.diff(group, prepend=-1) != 0))
            rows, group, slot = rows[first], group[first], slot[first]
        starts = display_starts(group, slot, self._product[rows])
        display = np.cumsum(starts) - 1
        order = np.argsort(rows[starts][display], kind="stable")  # by when each began
        return rows[order], np.cumsum(starts[order], dtype=np.int32) - 1

    def outcomes(self, shown: Ints, shaped: Shaped) -> dict[str, Any]:
        """For every row, if it is an impression: whether it was picked and bought, and what the purchase says."""
        impression, clicks, purchases = np.zeros(len(self._kind), bool), self._kind == PICKED, self._kind == BOUGHT
        impression[shown] = True
        of_click = self._joined(impression, clicks, strict=True)
        lost = np.isin(np.arange(len(self._names)), self._product[clicks & (of_click < 0)])
        shaped.note_unshown(np.sum(clicks & (of_click < 0)), clicks.sum(), listing(self._names, lost))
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
        shaped.note(np.sum(purchases & (of_purchase < 0)), "purchases with no click are left out")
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
        return self._table.ids(field)[1].astype(np.int64)

    def _amounts(self, field: str, allowed: checks.Range) -> Floats | None:
        return self._table.numbers({field: allowed}, may_be_blank=(field,)).get(field)
