"""Read dates and times as people write them, as far as their order needs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.files.cells import as_number, as_text
from cmlapp_gym.kernels.arrays import Floats

_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d\d)\b[,T ]*(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})\D(\d{1,2})\D(\d{1,2})日?[,T ]*(.*)")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def read_times(cells: Sequence[Any], codes: NDArray[np.int32]) -> Floats:
    """A number for each row that rises with time; NaN for a blank.

    Whether day or month comes first is settled by a day past the 12th, or else by which keeps the rows in order.
    """
    texts, readings, errors = list(map(as_text, cells)), [], []
    for day_first in (True, False) if any(map(_DAY_AND_MONTH.match, texts)) else (True,):
        try:
            readings.append(np.array([_seconds(text, day_first) for text in texts]))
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


def direction(times: Floats) -> int:
    """1 if they never fall, −1 if they never rise, and else 0."""
    steps = np.diff(times[~np.isnan(times)])
    return 1 if (steps >= 0).all() else -1 if (steps <= 0).all() else 0


def _seconds(text: str, day_first: bool) -> float:
    if not text:
        return np.nan
    if not np.isnan(number := np.fmin(*as_number(text)[:2])):
        return float(number)
    with suppress(ValueError):
        return _since_epoch(datetime.fromisoformat(text))
    try:
        if match := _YEAR_FIRST.match(text):
            year, month, day = map(int, match.groups()[:3])
        elif match := _DAY_AND_MONTH.match(text):
            day = int(match[2 - day_first])
            month = int(match[1 + day_first])
            year = int(match[3])
        else:
            return _parsed(text)
        return _since_epoch(datetime(year + 2000 * (year < 100), month, day)) + (_parsed(match[4]) if match[4] else 0)
    except (ValueError, OverflowError):
        raise InputError(f"has {brief(text)}, which is no date or time") from None


@lru_cache(maxsize=2**17)  # the times of a day
def _parsed(text: str) -> float:
    """A zone's name says too little, but its offset counts."""
    return _since_epoch(parser.parse(text, default=_EPOCH.replace(tzinfo=None), tzinfos=lambda _, offset: offset or 0))


def _since_epoch(moment: datetime) -> float:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()
