"""A catalogue: a table with a row for each product."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, InputWarning
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.fields.declared import PRODUCT_FIELDS, RANGES
from cmlapp_gym.market.fields.rule_values import BY_NAME
from cmlapp_gym.market.fields.segment_tables import BY_PRODUCT, segment_tables
from cmlapp_gym.storage.encoding import TableOptions
from cmlapp_gym.tables.cells import are_numbers, is_total
from cmlapp_gym.tables.headers import Schema
from cmlapp_gym.tables.table import InputTable

CATALOGUE = Schema(
    kind="catalogue",
    fields=tuple(PRODUCT_FIELDS),
    required=(("appeal", "log_appeal"), ("profit",)),
    synonyms={"product": "name", "product name": "name", "conversion rate": "conversion"},
    ambiguous={
        word: f"fields use {word} both for the weight and for its logarithm. "
        f"Rename it, or say --column appeal={word} or --column log_appeal={word}."
        for word in ("utility", "quality")
    },
    most_rows=2_000_000,
    tolerated=("stock", *BY_NAME),
    exclusive=(("appeal", "log_appeal"),),
    hints={"stock": "stock|inventory|^status$|^available$", "pin": "^pinned", "category": "^$"},
    readable={field: are_numbers for field in PRODUCT_FIELDS if field not in ("name", *BY_NAME)},
)
_SPREADS = ("appeal_spread", "profit_spread")  # a blank is 0
_LONGEST_SCREEN = 100  # beside a shorter catalogue


def read_catalogue(source: Any, options: TableOptions, segments: Any) -> dict[str, Any]:
    """The product fields of a market; and its ``segments``, with the values of columns such as `appeal:locals`."""
    tables = () if segments is None else segment_tables(segments)
    columns = {f"{key}:{table['name']}": (index, key) for index, table in enumerate(tables) for key in BY_PRODUCT}
    table = InputTable(
        source, _with_segments(columns, bool(tables) and all("appeal" in each for each in tables)), options
    )
    _warn_of_unnamed_segments(table, columns)
    fields: dict[str, Any] = {}
    if "name" in table:
        texts, codes = table.names("name")
        fields["name"] = checks.names([texts[code] for code in codes.tolist()], partial(table.where, "name"))
        if len(codes) > 1 and is_total(fields["name"][-1]):
            raise InputError(
                f"{table.where('name', -1)} looks like a row of totals. Delete it, or move it up if it is a product."
            )
    if "profit" in table and table.in_percent("profit"):  # such markets must go on opening
        caution = "is in percent, and is taken as it stands: 20% is 0.2. If it is a margin, give what one sale earns"
        warnings.warn(f"{table.label}: column {table.header('profit')!r} {caution}", InputWarning, 2)
    ranges = {field: allowed for field, allowed in RANGES.items() if field not in CATALOGUE.tolerated}
    ranges |= {column: RANGES[key] for column, (_, key) in columns.items()}
    spreads = [field for field in ranges if field.partition(":")[0] in _SPREADS]
    for field, values in table.numbers(ranges, may_be_blank=spreads).items():
        index, key = columns.get(field, (None, field))
        (fields if index is None else tables[index])[key] = np.nan_to_num(values) if field in spreads else values
    fields |= read_rules(table)
    if tables:
        fields["segments"] = tables
    if (stock := read_stock(table)) is not None:
        fields["stock"] = stock
        if table.tolerated and (stock < math.inf).any():
            use = f"column {table.header('stock')!r} is used as the stock: how many more of each product can be sold"
            warnings.warn(f"{table.label}: {use}. To go without, say --stock inf.", InputWarning, 2)
    return fields


def _with_segments(columns: Mapping[str, tuple[int, str]], has_appeals: bool) -> Schema:
    if not columns:
        return CATALOGUE
    appeals = (*CATALOGUE.required[0], *(column for column, (_, key) in columns.items() if key == "appeal"))
    return CATALOGUE._replace(
        fields=(*CATALOGUE.fields, *columns),
        required=(("profit",),) if has_appeals else (appeals, ("profit",)),
        hints={**CATALOGUE.hints, **dict.fromkeys(columns, "^$")},
    )


def _warn_of_unnamed_segments(table: InputTable, columns: Mapping[str, Any]) -> None:
    used = {table.header(column) for column in columns if column in table}
    if others := [title for title in table.titles if title.lower().startswith("appeal:") and title not in used]:
        advice = "Name its segment and share under [[segments]], in a market file whose products are this catalogue."
        warnings.warn(f"{table.label}: column {others[0]!r} was ignored. {advice}", InputWarning, 2)


def read_stock(table: InputTable) -> Floats | None:
    return table.optional("stock", lambda: table.numbers({"stock": RANGES["stock"]})["stock"])


def read_rules(table: InputTable) -> dict[str, Any]:
    """The pin and the category of each row, where it has such columns."""
    readers: dict[str, Any] = {"pin": partial(_pins, table), "category": partial(_categories, table)}
    return {field: values for field, read in readers.items() if (values := table.optional(field, read)) is not None}


def _categories(table: InputTable) -> list[str]:
    names, codes = table.names("category", may_be_blank=True)
    return np.array([*names, ""], object)[codes].tolist()


def _pins(table: InputTable) -> Ints:
    """Files had such a column before we read it, for a code or for yes and no."""
    given = table.numbers({"pin": RANGES["pin"]}, may_be_blank=("pin",))["pin"]
    pins = np.nan_to_num(given).astype(np.int64)
    repeats = len(np.unique(pins[pins > 0])) < np.count_nonzero(pins)
    are_codes = pins.max() > max(len(pins), _LONGEST_SCREEN) or (pins.all() and (repeats or pins.max() > len(pins)))
    are_flags = repeats and pins.max() == 1 and not np.isnan(given).any()
    if "pin" in table.tolerated and (are_codes or are_flags):
        raise InputError(f"{table.label}: column {table.header('pin')!r} holds no screen positions")
    return pins
