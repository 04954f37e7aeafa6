"""What the product exports of Shopify, WooCommerce and PrestaShop say of variants, status and stock."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmlapp_gym.checks import Range
from cmlapp_gym.errors import InputWarning, brief
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints, first_with_key
from cmlapp_gym.tables.cells import as_number, as_text, is_blank
from cmlapp_gym.tables.headers import key_of
from cmlapp_gym.tables.table import Column, InputTable, extra_field

_STATES = (
    *("active", "is active", "enabled", "published", "published on online store", "visibility in catalog"),
    *("in stock", "stock status", "available", "is available", "availability", "product status", "post status"),
    *("available for order", "is enabled", "is published", "visible", "is visible", "for sale"),
)
_WITHDRAWALS = ("discontinued", "is discontinued", "archived", "deleted", "sold out", "out of stock", "hidden")
_UNLIMITED = ("variant inventory policy", "continue selling when out of stock", "backorders allowed")
_TRACKERS = ("variant inventory tracker", "inventory tracker")
HEADERS = ("parent", *_STATES, *_WITHDRAWALS, *_UNLIMITED, *_TRACKERS)

_ON = (
    "1 true yes y active published publish enabled live visible catalog search instock available backorder onbackorder"
)
_OFF = (
    "0 -1 false no n archived draft unlisted inactive private pending trash disabled hidden deleted discontinued "
    "outofstock soldout unavailable"
)
_ON_SALE = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)


def first_rows(table: InputTable) -> Ints:
    """For each row, that of its product: the first with its handle, or its parent."""
    rows = np.arange(len(table.rows))
    if handle := _first_of(table, ("handle", "url handle")):
        return np.where(table[handle].blank(), rows, first_with_key(table[handle].codes))
    if not (parent := _first_of(table, ("parent",))):
        return rows
    row_of: dict[str, int] = {}
    for header, prefix in (("id", "id:"), ("id", ""), ("sku", "")):
        if field := _first_of(table, (header,)):
            row_of |= {prefix + text: row for row, text in enumerate(_texts(table, field)) if text}
    return np.array([row_of.get(text, row) for row, text in enumerate(_texts(table, parent))])


def on_sale_of(table: InputTable, first: Ints) -> Floats:
    """1 or 0 where any column says so of a row or its product, and else NaN."""
    on_sale = np.full(len(first), np.nan)
    opposites = list(map(extra_field, _WITHDRAWALS))
    for field in filter(table.__contains__, ("status", *map(extra_field, _STATES), *opposites)):
        header, cells, codes = table[field]
        words = list(map(_word, cells))
        if unknown := [cell for cell, word in zip(cells, words, strict=True) if word not in _ON_SALE and word]:
            advice = "which we cannot tell to be on sale or not. Its products are taken as on sale"
            table.unread["status"] = f"{table.label}: column {header!r} has {brief(unknown[0])}, {advice}."
            warnings.warn(table.unread["status"], InputWarning, 2)
        said = np.array([_ON_SALE.get(word, np.nan) for word in words])[codes]
        said = 1 - said if field in opposites else said
        on_sale = np.fmin(on_sale, np.fmin(said, said[first]))
    return on_sale


def are_states(cells: Sequence[Any]) -> bool:
    return all(word in _ON_SALE for word in filter(None, map(_word, cells)))


def _word(cell: Any) -> str:
    """A spreadsheet may have saved 1 as 1.0 or as 1E+00."""
    numbers = [number for number in as_number(cell)[:2] if not np.isnan(number)]
    return f"{numbers[0]:g}" if numbers else key_of(cell)


def listed_stock(table: InputTable) -> Floats | None:
    """A shop that sells on past its stock counts below 0, or does not count at all."""
    counts = table.optional("stock", lambda: _counts(table))
    if counts is None:
        return None
    if field := _first_of(table, _UNLIMITED):
        counts[_says(table, field, ("continue", "true", "1", "notify"))] = np.inf
    if field := _first_of(table, _TRACKERS):
        counts[table[field].where(is_blank)] = np.inf
    return counts.clip(0)


def _counts(table: InputTable) -> Floats:
    header, cells, codes = table["stock"]
    table["stock"] = Column(header, [None if cell == "parent" else cell for cell in cells], codes)
    return table.numbers({"stock": Range(-1e15, 1e15, whole=True, endless=True)})["stock"]


def _says(table: InputTable, field: str, words: tuple[str, ...]) -> Flags:
    return table[field].where(lambda cell: key_of(cell) in words)


def _first_of(table: InputTable, headers: tuple[str, ...]) -> str | None:
    return next((field for field in map(extra_field, headers) if field in table), None)


def _texts(table: InputTable, field: str) -> list[str]:
    return [as_text(table[field].distinct[code]) for code in table[field].codes]
