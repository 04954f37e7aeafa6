"""An id is not always an identity. A placeholder stands for none, and a counter starts again on each device."""

import re
from typing import Any

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints, first_with_key
from cmlapp_gym.tables.cells import as_text, is_no_name
from cmlapp_gym.tables.table import Column, InputTable
from cmlapp_shop.dialects import DIALECTS
from cmlapp_shop.logs.joining import combined
from cmlapp_shop.logs.shaped import Shaped

_WORDS = DIALECTS["events"]["placeholders"]
_PLACEHOLDERS = {-1, *_WORDS, *map(str.upper, _WORDS), *map(str.capitalize, _WORDS)}
_MAY_BE_ONE = re.compile(DIALECTS["events"]["may_be_placeholders"])
_OUTSIZED = 10  # times the events of the next busiest id
_MOST_DELIVERIES = 10  # of one event
_OFTEN = 0.05  # of the rows
_TOO_MANY_STRAYS = 0.2  # of the impressions. A few of a real query's come after a login, or in a new session


def as_hashes(ids: list[Any]) -> list[Any]:
    """In less memory."""
    return [None if cell in _PLACEHOLDERS or not cell else hash(cell) for cell in ids]


def blank_placeholders(table: InputTable, shaped: Shaped) -> None:
    for field in filter(table.__contains__, ("visit", "session", "user", "event_id")):
        header, cells, codes = table[field]
        events = np.bincount(codes, minlength=len(cells))
        found = np.fromiter(map(_PLACEHOLDERS.__contains__, cells), bool, len(cells))
        if len(cells) > 2:
            second, busiest = np.argpartition(events * ~found, -2)[-2:]
            is_outsized = events[busiest] > _OUTSIZED * events[second]
            found[busiest] |= is_outsized and bool(_MAY_BE_ONE.fullmatch(as_text(cells[busiest])))
        if found.any():
            spelt = " or ".join(as_text(cells[code]) for code in np.flatnonzero(found))
            shaped.note(events[found].sum(), f"{spelt} in column {header!r} is taken as no id")
            table[field] = Column(header, [None if no else cell for cell, no in zip(cells, found, strict=True)], codes)


def often_stray(ids: Ints, values: np.ndarray, leeway: float = 0) -> bool:
    """Whether many values differ from the first with their id, as they do under a counter. −1 is no value."""
    ids, values = ids[values != -1], values[values != -1]
    return bool(len(ids) and np.mean(np.abs(values - values[first_with_key(ids)]) > leeway) > _TOO_MANY_STRAYS)


def redelivered(ids: Column, whose: Ints, kind: Any, item: Ints, time: Floats | None) -> tuple[Flags, Flags]:
    """Rows that repeat an earlier one; and those that do so only if times are fine enough to tell displays apart.

    One event may have a row for each ``item``. An id that stands for several events is no identity, and under it a
    repeat needs the same time too. If many do, all are taken to be counters, or codes for the kind of event.
    """
    same_id = np.unique(np.fromiter(map(hash, ids.distinct), np.int64), return_inverse=True)[1][ids.codes]
    rows = np.flatnonzero(np.bincount(same_id)[same_id] > 1)
    blanks = [code for code in np.unique(ids.codes[rows]) if is_no_name(ids.distinct[code])]
    rows = rows[~np.isin(ids.codes[rows], blanks)]
    surely, if_timed = np.zeros((2, len(kind)), bool)
    if not len(rows):
        return surely, if_timed

    own_id, event = same_id[rows], combined(whose[rows], kind[rows])
    keys = combined(own_id, event, item[rows])
    first = first_with_key(keys)
    tells_against = (event != event[first_with_key(own_id)]) | (np.bincount(first)[first] > _MOST_DELIVERIES)
    is_shared = (np.bincount(own_id, tells_against) > 0)[own_id]
    is_shared |= is_shared.sum() > max(_OFTEN * len(kind), np.bincount(own_id).max())
    surely[rows] = (first != np.arange(len(rows))) & ~is_shared
    if time is not None and is_shared.any():
        moment = np.unique(time[rows], return_inverse=True)[1]
        if_timed[rows] = is_shared & (first_with_key(combined(keys, moment)) != np.arange(len(rows)))
    return surely, if_timed
