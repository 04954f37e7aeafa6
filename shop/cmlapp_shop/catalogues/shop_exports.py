"""What shops' product exports say of variants, status, stock and sales. There, one column often qualifies another."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cmlapp_gym.checks import Range
from cmlapp_gym.errors import InputWarning, brief
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints, first_with_key
from cmlapp_gym.market.fields.declared import RANGES
from cmlapp_gym.tables.cells import as_number, as_text, is_missing
from cmlapp_gym.tables.headers import key_of
from cmlapp_gym.tables.table import Column, InputTable, extra_field
from cmlapp_gym.tables.times import DAY, readings_of
from cmlapp_shop.dialects import DIALECTS

_KNOWN = DIALECTS["catalogue"]
_STATUS, _TRACKING, _OVERSELLING, _SALE = (_KNOWN[key] for key in ("status", "tracking", "overselling", "sale"))
_LOOKS = {kind: pattern for kind, pattern in _KNOWN["looks_like"].items() if kind != "harmless"}
_DAYS_TO_1970 = 25_569  # a spreadsheet may have saved a date as its count of days
HEADERS = (
    *_KNOWN["parents"],
    *(header for kind in (_STATUS, _TRACKING, _OVERSELLING) for header in kind["headers"]),
    *_STATUS["opposites"],
    *_KNOWN["overridden_by"].values(),
    *(header for headers in _SALE.values() for header in headers),
)
WATCHED = f"^(?!{_KNOWN['looks_like']['harmless']}).*({'|'.join(_LOOKS.values())})"


def _word(cell: Any) -> str:
    """A spreadsheet may have saved 1 as 1.0 or as 1E+00."""
    numbers = [number for number in as_number(cell)[:2] if not np.isnan(number)]
    return f"{numbers[0]:g}" if numbers else key_of(cell)


def _meanings(words: Mapping[str, Any]) -> dict[str, float]:
    return {_word(word): meaning for key, meaning in (("on", 1.0), ("off", 0.0)) for word in words.get(key, ())}


_ON_SALE, _TRACKED = _meanings(_STATUS), _meanings(_TRACKING)


def first_rows(table: InputTable) -> Ints:
    """For each row, that of its product: the first with its handle, or its parent."""
    rows = np.arange(len(table.rows))
    if handle := _first_column(table, _KNOWN["handles"]):
        return np.where(handle.blank(), rows, first_with_key(handle.codes))
    if parent := _first_column(table, _KNOWN["parents"]):
        row_of: dict[str, int] = {}
        for header, prefix in (("id", "id:"), ("id", ""), ("sku", "")):
            for _, ids in _columns(table, [header]):
                row_of |= {prefix + text: row for row, text in enumerate(_texts(ids)) if text}
        return np.array([row_of.get(text, row) for row, text in enumerate(_texts(parent))])
    return rows


def on_sale_of(table: InputTable, first: Ints, is_tracked: Flags) -> Floats:
    """1 or 0 where any column says so of a row or its product, and else NaN."""
    on_sale, named = np.full(len(first), np.nan), [("status", table["status"])] if "status" in table else []
    for header, column in [*named, *_columns(table, (*_STATUS["headers"], *_STATUS["opposites"]))]:
        codes = _meanings(_STATUS["codes"].get(header, {}))
        is_coded = any(word in codes and word not in _ON_SALE for word in map(_word, column.distinct))
        said = _read(table, "status", column, _ON_SALE | codes if is_coded else _ON_SALE, "on sale")
        said = 1 - said if header in _STATUS["opposites"] else said
        if header in _STATUS["only_if_tracked"]:
            said[~is_tracked] = np.nan
        on_sale = np.fmin(on_sale, np.fmin(said, said[first]))
    return on_sale


def are_states(cells: Sequence[Any]) -> bool:
    return all(word in _ON_SALE for word in filter(None, map(_word, cells)))


def tracked_rows(table: InputTable) -> Flags:
    is_tracked = np.ones(len(table.rows), bool)
    for header, column in _columns(table, _TRACKING["headers"]):
        if header in _TRACKING["names_a_service"]:
            is_off = column.where(lambda cell: is_missing(cell) or _TRACKED.get(_word(cell)) == 0)
        else:
            is_off = _read(table, "stock", column, _TRACKED, "tracked") == 0
        is_tracked &= ~is_off | _is_overridden(table, header)
    return is_tracked


def listed_stock(table: InputTable, is_tracked: Flags) -> Floats | None:
    """A shop that sells on past its stock counts below 0, or does not count at all."""
    counts = table.optional("stock", lambda: _counts(table))
    if counts is None:
        return None
    for header, column in _columns(table, _OVERSELLING["headers"]):
        counts[column.where(lambda cell: _word(cell) in _OVERSELLING["on"]) & ~_is_overridden(table, header)] = np.inf
    return np.where(is_tracked, counts.clip(0), np.inf)


def is_in_force(table: InputTable, on_offer: Flags, now: float) -> Flags:
    """Whether each row's sale is switched on, and its dates hold now. An unclear date does, and leaves a doubt."""
    in_force = np.ones(len(table.rows), bool)
    for _, switch in _columns(table, _SALE["switches"]):
        in_force &= ~switch.where(lambda cell: _ON_SALE.get(_word(cell)) == 0)
    for column, is_an_end in [(column, key == "ends") for key in ("starts", "ends") for column in _dates(table, key)]:
        verdicts = [{True} if is_missing(cell) else _holds(cell, is_an_end, now) for cell in column.distinct]
        if (is_unclear := np.array([len(each) != 1 for each in verdicts])[column.codes] & on_offer).any():
            cell = column.distinct[column.codes[is_unclear.argmax()]]
            advice = "so we cannot tell whether that sale is on. It is taken to be. Write dates as 2025-03-31"
            _leave_a_doubt(table, "sale dates", f"column {column.header!r} has {brief(cell)}, {advice}")
        in_force &= np.array([each != {False} for each in verdicts])[column.codes]
    return in_force


def _dates(table: InputTable, key: str) -> Iterator[Column]:
    yield from (column for _, column in _columns(table, _SALE[key]))
    for _, span in _columns(table, _SALE["spans"]):
        yield span._replace(distinct=[as_text(cell).partition("/")[2 * (key == "ends")] for cell in span.distinct])


def _holds(date: Any, is_an_end: bool, now: float) -> set[bool]:
    """Under each reading. A sale that ends on a day lasts through it."""
    if as_text(date).startswith("0000"):  # a database's word for no date
        return {True}
    read = ((each - _DAYS_TO_1970) * DAY if _DAYS_TO_1970 < each < DAY else each for each in readings_of(date))
    moments = [moment for moment in read if moment > 1e8]  # any other small number is no date
    return {now < moment + DAY * (moment % DAY == 0) if is_an_end else moment <= now for moment in moments}


def unused_columns(table: InputTable) -> Iterator[tuple[str, bool]]:
    """What to say of each that looks as if it qualified the offer, and whether its cells could change the advice."""
    reported = " ".join(table.unread.values())
    for header, cells, _ in table.unused:
        words = {_word(cell) for cell in cells if not is_missing(cell)}
        kind = next(kind for kind, pattern in _LOOKS.items() if re.search(pattern, key_of(header)))
        if words and repr(header) not in reported and (kind != "sale_date" or "sale_price" in table):
            if kind == "status":
                matters = len(words) > 1 and not all(_ON_SALE.get(word) == 1 for word in words)
            else:
                matters = kind == "sale_date" or "stock" not in table or any(_ON_SALE.get(word) == 0 for word in words)
            flag = "" if kind == "sale_date" else f". If it is the one that counts, say --column {kind}={header!r}"
            yield f"column {header!r} looks like a {kind.replace('_', ' ')}, and was not used{flag}", matters


def _read(table: InputTable, field: str, column: Column, meanings: Mapping[str, float], what: str) -> Floats:
    """NaN for a blank, and for a word that is not known, which leaves a doubt about this field."""
    words = list(map(_word, column.distinct))
    if unknown := [cell for cell, word in zip(column.distinct, words, strict=True) if word and word not in meanings]:
        advice = f"which we cannot tell to be {what} or not. Its products are taken as {what}"
        _leave_a_doubt(table, field, f"column {column.header!r} has {brief(unknown[0])}, {advice}")
    return np.array([meanings.get(word, np.nan) for word in words])[column.codes]


def _leave_a_doubt(table: InputTable, field: str, text: str) -> None:
    table.unread[field] = f"{table.label}: {text}."
    warnings.warn(table.unread[field], InputWarning, 2)


def _is_overridden(table: InputTable, header: str) -> Flags:
    if column := _first_column(table, filter(None, [_KNOWN["overridden_by"].get(header)])):
        return column.where(lambda cell: _ON_SALE.get(_word(cell)) == 1)
    return np.zeros(len(table.rows), bool)


def _counts(table: InputTable) -> Floats:
    header, cells, codes = table["stock"]
    table["stock"] = Column(header, [None if cell == "parent" else cell for cell in cells], codes)
    money = {"profit" if "profit" in table else "price": RANGES["profit"]}  # whose decimal mark settles 5,000
    return table.numbers({"stock": Range(-1e15, 1e15, whole=True, endless=True), **money}, money)["stock"]


def _columns(table: InputTable, headers: Iterable[str]) -> list[tuple[str, Column]]:
    """Those that the table has."""
    return [(header, table[extra_field(header)]) for header in headers if extra_field(header) in table]


def _first_column(table: InputTable, headers: Iterable[str]) -> Column | None:
    return next((column for _, column in _columns(table, headers)), None)


def _texts(column: Column) -> list[str]:
    return [as_text(column.distinct[code]) for code in column.codes]
