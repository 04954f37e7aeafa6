"""Columns of a log or a catalogue that act on appeal, such as a price or a badge."""

from collections.abc import Sequence

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.tables.cells import as_count, is_missing
from cmlapp_gym.tables.headers import key_of
from cmlapp_gym.tables.table import InputTable, extra_field

PRICE, SALE_PRICE = "price", "sale price"
PRICES = (PRICE, "unit price", "item price", "regular price", SALE_PRICE)
_ANY = checks.Range(-1e50, 1e50)


def is_price(header: str) -> bool:
    return key_of(header) in map(key_of, PRICES)


def read_attributes(table: InputTable, headers: Sequence[str]) -> dict[str, Floats]:
    """Those that are there, with NaN for a blank. Unless a price is among them, also any that can be read."""
    found = {header: _numbers(table, field) for header in headers if (field := extra_field(header)) in table}
    if any(map(is_price, headers)):
        return found
    try:
        usual, sale = (_first(table, names) for names in (PRICES[:-1], [SALE_PRICE]))
    except InputError:
        return found
    price = sale if usual is None else usual
    if usual is not None and sale is not None:
        price = np.where(sale > 0, sale, usual)
    return found if price is None else {**found, PRICE: price}


def _first(table: InputTable, headers: Sequence[str]) -> Floats | None:
    return next((_numbers(table, field) for field in map(extra_field, headers) if field in table), None)


def _numbers(table: InputTable, field: str) -> Floats:
    """Yes is 1, and no is 0."""
    if all(is_missing(cell) or as_count(cell) in (0, 1) for cell in table[field].distinct):
        return table.counts(field)
    values = table.numbers({field: _ANY}, may_be_blank=(field,))[field]
    is_tiny = np.abs(values) < 1 / _ANY.high  # its square would be 0
    if (is_tiny | np.isnan(values)).all() and values[is_tiny].any():
        raise InputError(f"{table.label}: column {table.header(field)!r} has no value of 1e-50 or more. Scale it up.")
    return np.where(is_tiny, 0.0, values)
