"""Read dates and times as people write them. Every letter must be understood, or the text is refused."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.tables.cells import as_number, as_text, is_missing
from cmlapp_gym.tables.table import InputTable

_MONTHS = re.findall(r"\w+", "january february march april may june july august september october november december")
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_DAY_AND_MONTH = re.compile(r"(?P<first>\d\d?)(?P<mark>[./-]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)\b")
_DATES = (
    _DAY_AND_MONTH,
    re.compile(r"(?P<year>\d{4})[./年-] ?(?P<month>\d\d?)[./月-] ?(?P<day>\d\d?)(?!\d)[日.]?"),
    re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th)?[ ./-]+(?P<name>[a-z]{3,9})[ .,/-]+(?P<year>\d{4}|\d\d)\b"),
    re.compile(r"(?P<name>[a-z]{3,9})[ .]+(?P<day>\d\d?)(?:st|nd|rd|th)?,? +(?P<year>\d{4})\b"),
)
_YEAR_LAST = re.compile(r"^([a-z]{3} +\d\d?) (\d\d:.*) (\d{4})$")  # as Unix writes it
_CLOCK = re.compile(
    r"(?:[, :t-]|at )*(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?(?P<zone>[a-z]{1,4})? ?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: \([a-z ]+\))?"
)
# Hours ahead of UTC. Other names, such as IST, mean several zones.
_ZONES = {
    **dict.fromkeys(("", "z", "utc", "gmt", "wet"), 0),
    **{"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3, "jst": 9, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
DAY = 86_400.0


def read_times(cells: Sequence[Any], codes: NDArray[np.int32]) -> Floats:
    """Seconds for each row, or any number that rises with time; NaN for a blank.

    Whether day or month comes first is settled by a day past the 12th, or else by which keeps the rows in order.
    """
    if set(map(type, cells)) == {float} and np.fmax.reduce(seconds := np.array(cells)) < 1e11:
        return seconds[codes]
    texts, readings, errors = ["" if is_missing(cell) else as_text(cell) for cell in cells], [], []
    for day_first in (True, False) if any(map(_DAY_AND_MONTH.match, texts)) else (True,):
        try:
            readings.append(np.fromiter((_seconds(text, day_first) for text in texts), float, len(texts)))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if len(readings) == 2 and np.diff(np.argsort(readings, kind="stable"), axis=0).any():
        dotted = all("." in text[:3] for text in texts if text)  # nobody who writes dots puts the month first
        readings = readings[:1] if dotted else [times for times in readings if direction(times[codes])]
        if len(readings) != 1:
            raise InputError(
                f"has dates such as {brief(texts[0])}, with the day or the month first. Write them as 2025-03-31"
            )
    return readings[0][codes]


def readings_of(cell: Any) -> list[float]:
    """Its seconds with the day first, and with the month first, as far as it can be read so."""
    readings = []
    for day_first in (True, False):
        with suppress(InputError):
            readings.append(_seconds(as_text(cell), day_first))
    return readings


def are_times(cells: Sequence[Any]) -> bool:
    with suppress(InputError):
        return not np.isnan(read_times(cells, np.arange(len(cells), dtype=np.int32))).all()
    return False


def direction(times: Floats) -> int:
    """1 if they never fall, −1 if they never rise, and else 0."""
    steps = np.diff(times[~np.isnan(times)])
    if (steps >= 0).all():
        return 1
    return -1 if (steps <= 0).all() else 0


def as_seconds(cells: list[Any]) -> list[Any]:
    """If all are in ISO's spelling, or all count from 1970; and otherwise as they are."""
    import pyarrow as pa

    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us"), pa.int64()):
        with suppress(pa.ArrowException, OverflowError):
            texts = pa.array([None if cell == "" else cell for cell in cells]).cast(pa.string())
            counts = np.asarray(texts.cast(kind).cast(pa.int64()))
            if kind != pa.int64():
                return (counts / 1e6).tolist()
            if np.fmin.reduce(counts) >= 1e9:
                return (counts / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], counts, "right")).tolist()
    return cells


def _seconds(text: str, day_first: bool) -> float:
    if not text:
        return np.nan
    if len(text) != 8 and text.isdecimal():  # since 1970: in seconds, or in thousandths of those
        return float(text) / 1000 ** min(max(len(text) - 9, 0) // 3, 3)
    with suppress(ValueError):
        return _since_epoch(datetime.fromisoformat(text))
    if not np.isnan(number := np.fmin(*as_number(text)[:2])):
        return float(number)
    plain = _YEAR_LAST.sub(r"\1 \3 \2", _WEEKDAY.sub("", " ".join(text.lower().split()), 1))
    try:
        if date := next(filter(None, (pattern.match(plain) for pattern in _DATES)), None):
            return _midnight(date.groupdict(), day_first) + _time_of_day(plain[date.end() :] or "0:00")
        return _time_of_day(plain)
    except (ValueError, KeyError):
        raise InputError(f"has {brief(text)}, which is no date or time that we understand") from None


def _midnight(parts: dict[str, str], day_first: bool) -> float:
    if "name" in parts:
        (month,) = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(parts["name"]))
        day = int(parts["day"])
    elif "day" in parts:
        day, month = int(parts["day"]), int(parts["month"])
    else:
        keys = ("first", "second") if day_first else ("second", "first")
        day, month = (int(parts[key]) for key in keys)
    return _since_epoch(datetime(int(parts["year"]) + 2000 * (len(parts["year"]) == 2), month, day))


@lru_cache(maxsize=2**17)
def _time_of_day(text: str) -> float:
    """In UTC."""
    if not (clock := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hour, minute, hours, minutes = (int(clock[key] or 0) for key in ("hour", "minute", "hours", "minutes"))
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or max(minute, minutes) > 59 or second >= 61 or hours > 14:
        raise ValueError(text)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    ahead = 60 * _ZONES[clock["zone"] or ""] + (60 * hours + minutes) * (-1 if clock["sign"] == "-" else 1)
    return 3600 * hour + 60 * (minute - ahead) + second


def _since_epoch(moment: datetime) -> float:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()


def times_of(table: InputTable, field: str) -> Floats:
    _, cells, codes = table[field]
    try:
        return read_times(cells, codes)
    except InputError as error:
        raise InputError(f"{table.label}, column {table.header(field)!r} {error}") from None
