"""Read one cell as people type it."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

CURRENCY_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|TWD|KRW|ZAR"
_CURRENCY = rf"[A-Z]{{0,2}}\$|[¢-¥₠-⃀฿￥円元]|{CURRENCY_CODES}|kr\.?|zł|Kč|Fr\.?|Rs\.?"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[+-])? ?(?P<before>{_CURRENCY})? ?(?P<inner_sign>[+-])? ?"
    rf"(?P<digits>[0-9.,][0-9.,' ]*?)(?P<power>[eE][+-]?[0-9]{{1,4}})?(?P<last_sign>-)?"
    rf" ?(?P<after>{_CURRENCY}|%)?(?(open)\))"
)
_PLAIN_SIGNS = str.maketrans("\u00a0\u202f\u2009\u2212\u2013\u2019０１２３４５６７８９．，－％", "   --'0123456789.,-%")
# A quick way for most cells. It leaves out 1.234, which may be a thousand and more.
_PLAIN_DECIMAL = re.compile(r"-?(?![1-9][0-9]{0,2}\.[0-9]{3}$)[0-9]{1,20}\.[0-9]{1,30}")
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?P<group>[{group}' ])(?:(?:[0-9]{{3}}(?P=group))*|(?:[0-9]{{2}},)+)[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?"
    )
    for mark, group in (".,", ",.")
}
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "yes", "y", "true", "t"), 1.0),
    **dict.fromkeys(("0", "0.0", "0,0", "no", "n", "false", "f"), 0.0),
}
_MISSING = {
    "n/a",
    "na",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "undefined",
    "(not set)",
    "(none)",
    "\\n",
    "-",
    "–",
    "—",
}


class Reading(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. NaN where it cannot be so."""

    point: float
    comma: float
    unit: str = ""  # a currency, or %


NO_NUMBER = Reading(math.nan, math.nan)


class Formatted(NamedTuple):
    """A workbook's number, as its format shows it."""

    number: float | None  # None where that is another number than the one stored, such as 12,000 shown as 12
    unit: str
    text: str
    code: str

    def __repr__(self) -> str:
        return f"{self.text} in the format {self.code!r}"


class Unreadable(str):
    """Stands for a workbook's cell that has no value to read, and says what it is."""


class Dated(str):
    """A workbook's date or time, in ISO's spelling. How the sheet spells it depends on who opens it."""


class Items(tuple[Any, ...]):
    """A list in one cell."""


def is_missing(cell: Any) -> bool:
    """Blank, or a word that programs write for a blank."""
    return is_blank(cell) or (isinstance(cell, str) and cell.strip().lower() in _MISSING)


def is_no_name(cell: Any) -> bool:
    """Like ``is_missing``; but NA, None and a dash may be somebody's name."""
    return is_missing(cell) and len(text := as_text(cell).lower()) not in (1, 2) and text not in ("none", "nan")


def are_counts(cells: Sequence[Any]) -> bool:
    return all(is_missing(cell) or not math.isnan(as_count(cell)) for cell in cells)


def are_numbers(cells: Sequence[Any]) -> bool:
    return all(is_missing(cell) or not all(map(math.isnan, as_limit(cell)[:2])) for cell in cells)


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip()) or (isinstance(cell, float) and cell != cell)


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, Formatted):
        return cell.text
    if isinstance(cell, Decimal) and cell.is_finite():
        return f"{cell:f}".rstrip("0").rstrip(".") if "." in f"{cell:f}" else f"{cell:f}"
    if is_blank(cell):
        return ""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def as_count(cell: Any) -> float:
    """A whole number from 0, with 1 for yes and 0 for no; or NaN."""
    cell = cell.number if isinstance(cell, Formatted) else cell
    if (text := as_text(cell).lower()) in _FLAGS:
        return _FLAGS[text]
    whole = {value for value in as_number(cell)[:2] if 0 <= value <= 1e15 and value % 1 == 0}  # type: ignore[operator]
    return float(whole.pop()) if len(whole) == 1 else math.nan


def as_number(cell: Any) -> Reading:
    if isinstance(cell, Formatted):
        return NO_NUMBER if cell.number is None else Reading(cell.number, cell.number, cell.unit)
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        cell = str(cell)
        return Reading(float(cell), float(cell))
    text = as_text(cell).removeprefix("'")  # which exports put before a minus, lest a spreadsheet run it
    if text.isascii() and text.isdecimal():
        return Reading(float(text), float(text))
    if _PLAIN_DECIMAL.fullmatch(text):
        return Reading(float(text), math.nan)
    match = _DRESSED.fullmatch(text.translate(_PLAIN_SIGNS)) if len(text) < 400 else None
    if match is None:
        return NO_NUMBER
    signs = [sign for sign in match.group("open", "sign", "inner_sign", "last_sign") if sign]
    if len(signs) > 1 or (match["before"] and match["after"]):
        return NO_NUMBER
    sign = "-" if signs and signs != ["+"] else ""
    # Shifting the exponent reads 7% as exactly the float 0.07.
    power = int((match["power"] or "e0")[1:]) - 2 * (match["after"] == "%")
    point, comma = (_value(sign, match["digits"], power, mark) for mark in ".,")
    return Reading(point, comma, match["before"] or match["after"] or "")


def as_limit(cell: Any) -> Reading:
    """A number, where a blank means that there is no limit."""
    endless = as_text(cell).lower() in ("", "inf", "infinite", "infinity", "unlimited", "∞")
    return Reading(math.inf, math.inf) if endless else as_number(cell)


def _value(sign: str, digits: str, power: int, mark: str) -> float:
    match = _DIGITS[mark].fullmatch(digits)
    if match is None or digits == mark or (mark == "," and match["group"] and digits.count(",") > 1):
        return math.nan
    if match["group"]:
        digits = digits.replace(match["group"], "")
    value = float(f"{sign}{digits.replace(',', '.')}e{power}")
    # A value too small for a float must not pass for 0.
    return math.ulp(0.0) if value == 0 and digits.strip("0.,") else value


def is_total(name: str) -> bool:
    return name.casefold().rstrip(":") in ("total", "totals", "grand total", "sum")
