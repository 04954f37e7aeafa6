"""The rows of a log as its file has them."""

import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, InputWarning, brief
from cmlapp_gym.fields import checks
from cmlapp_gym.fields.declared import RANGES
from cmlapp_gym.files.headers import Schema
from cmlapp_gym.files.logs.times import read_times
from cmlapp_gym.files.table import Codes, InputTable, TableOptions
from cmlapp_gym.kernels.arrays import Flags, Floats

_BUYING = (
    "purchase",
    "purchased",
    "purchases",
    "bought",
    "booked",
    "booking bool",
    "ordered",
    "orders",
    "sold",
    "conversions",
)
_LATER = ("stock", "time", "date", "weight", "quantity", "available", "impressions")
LOG = Schema(
    kind="log",
    fields=("visit", "product", "position", "chosen", "world", "downloads", "converted", "profit", *_LATER),
    required=(("visit", "impressions"), ("product",), ("chosen",)),
    synonyms={"visit id": "visit", "product id": "product", "product name": "product", "world id": "world"},
    ambiguous={},
    most_rows=20_000_000,
    tolerated=_LATER,
    most_unused=12,
    guesses=(
        (
            "visit",
            ("search id", "srch id", "query id", "request id", "page view id", "impression id", "choice id", "chid"),
        ),
        ("visit", ("session", "session id")),
        ("impressions", ("views", "times shown", "impression count")),
        ("product", ("item", "item id", "item name", "sku", "alternative", "alt")),
        ("position", ("rank", "slot", "pos")),
        ("chosen", ("click", "clicked", "clicks", "is click", "click bool", "choice", "picked", "selected")),
        ("chosen", _BUYING),
        ("converted", _BUYING),
        ("time", ("timestamp", "datetime", "created at", "event time", "visit time", "ts")),
        ("quantity", ("qty", "units")),
        ("available", ("availability", "avail", "is available", "in stock")),
    ),
    shape="It has one row for each product shown, not a column for each, like this: "
    "visit,product,position,chosen | 1,Mug,1,0 | 1,Tray,2,1 | 2,Tray,1,0",
)
_RANGES = {
    "position": checks.Range(0, 10_000, whole=True),
    "downloads": checks.COUNT,
    "profit": RANGES["profit"],
}
_AMOUNT = checks.Range(0, 1e15)
UNUSED = "unused: "  # with a header, the key of a column that is no field


class Fault(NamedTuple):
    """Of the shop's tracking."""

    text: str
    harm: Literal["mended", "partial", "grave"]  # what the log lacks once it is set aside: nothing, a part, or trust
    picked: Mapping[str, float] = {}  # by product, the picks that were set aside with their visits


class Rows:
    """Columns of one length, by field. Blanks are −1 among names and NaN among numbers."""

    def __init__(self, source: Any, options: TableOptions) -> None:
        self._table = table = InputTable(source, LOG, options)
        self.label, self.notes = table.label, list[str]()
        self.names, product = _in_natural_order(*table.names("product", may_be_blank=True))
        _warn_of_look_alikes(table.label, "products", self.names)
        self.columns: dict[str, NDArray[Any]] = {"product": product, "chosen": table.counts("chosen")}
        self.columns |= table.numbers(_RANGES, may_be_blank=_RANGES)
        self.visit_ids: list[str] = []
        if "visit" in table:
            self.visit_ids, self.columns["visit"] = table.text("visit", may_be_blank=True)
        else:
            self.columns["impressions"] = self._amounts("impressions")
        if "world" in table:
            worlds, self.columns["world"] = table.text("world", may_be_blank=True)
            _warn_of_look_alikes(table.label, "worlds", worlds)
        readers = {
            "converted": table.counts,
            "stock": self._stock,
            "available": self._available,
            "quantity": self._quantity,
        }
        readers |= {"weight": self._weight, "date": self._times, "time": self._times} if self.visit_ids else {}
        for field, read in readers.items():
            if (values := table.optional(field, partial(read, field))) is not None:
                self.columns[field] = values
        self.unused = {column.header: column.distinct for column in table.unused}
        self.columns |= {f"{UNUSED}{column.header}": column.codes for column in table.unused}
        self.faults: list[Fault] = []
        self.notes[:0] = [
            f"column {header!r} is taken as the {field}" for field, header in table.guessed.items() if field in self
        ]

    def __contains__(self, field: str) -> bool:
        return field in self.columns

    def __getitem__(self, field: str) -> NDArray[Any]:
        return self.columns[field]

    def __setitem__(self, field: str, values: NDArray[Any]) -> None:
        self.columns[field] = values

    def __len__(self) -> int:
        return len(self["product"])

    def note(self, count: Any, what: str) -> None:
        if count:
            self.notes.append(f"{what} ({count:,.0f})")

    def take(self, rows: NDArray[Any]) -> None:
        for field, values in self.columns.items():
            self.columns[field] = values[rows]

    def drop(self, which: Flags, what: str) -> None:
        self.note(which.sum(), f"{what} are dropped")
        if which.all():
            raise InputError(f"{self.label} has no rows left, once {what} are dropped")
        if which.any():
            self.take(~which)

    def refuse(self, field: str, bad: Flags, problem: str) -> None:
        """Only before any row has moved."""
        if bad.any():
            raise InputError(f"{self._table.where(field, int(bad.argmax()))} {problem}")

    def _amounts(self, field: str) -> Floats:
        return self._table.numbers({field: _AMOUNT}, may_be_blank=(field,))[field]

    def _stock(self, field: str) -> Floats:
        stock = self._table.numbers({field: RANGES[field]})[field]
        self.refuse(field, (self["chosen"] > 0) & (stock == 0), "is 0, but the product was picked")
        return stock

    def _available(self, field: str) -> Flags:
        return self._table.counts(field) != 0

    def _quantity(self, field: str) -> Floats:
        """The units of a sale, which a pack size or a stock on hand is not."""
        units = self._amounts(field)
        unpicked = (units > 0) & ~(self["chosen"] > 0)
        if not (unpicked.any() and _by_visit(self, units)):  # a visit's one quantity may stand in all its rows
            self.refuse(field, unpicked & (units != 1), "has units, but the product was not picked")
        return units

    def _weight(self, field: str) -> Floats:
        """A visit's, which a product's weight in grams is not."""
        weight = np.nan_to_num(self._amounts(field), nan=1)
        self.refuse(field, differs_within(visit_keys(self), weight), "differs from the rest of its visit")
        lone = len(self.visit_ids) == len(weight) > 2 * len(self.names) > 2
        by_product = lone and not differs_within(self["product"], weight).any() and np.ptp(weight) > 0
        self.refuse(field, np.full(1, by_product), "goes by product, and not by visit")
        return weight

    def _times(self, field: str) -> Floats:
        cells, codes = self._table.distinct(field)
        try:
            return read_times(cells, codes)
        except InputError as error:
            raise InputError(f"{self.label}, column {self._table.header(field)!r} {error}") from None


def visit_keys(rows: Rows) -> NDArray[np.int64]:
    """Ids need only be unique within a world."""
    world = rows["world"].astype(np.int64) + 1 if "world" in rows else 0
    return world * (len(rows.visit_ids) + 1) + rows["visit"].astype(np.int64) + 1


def differs_within(group: NDArray[Any], values: NDArray[Any]) -> Flags:
    """Whether each row differs from the first of its group."""
    _, first, index = np.unique(group, return_index=True, return_inverse=True)
    return values != values[first[index]]


def _by_visit(rows: Rows, values: Floats) -> bool:
    return "visit" in rows and not differs_within(visit_keys(rows), np.nan_to_num(values)).any()


def _warn_of_look_alikes(label: str, what: str, names: Sequence[str]) -> None:
    """Names stay as typed, so a slip of case or spacing would split one in two without a word."""
    first: dict[str, str] = {}
    for name in names:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if first.setdefault(key, name) != name:
            pair = f"{brief(first[key])} and {brief(name)}"
            warnings.warn(f"{label}: {pair} look alike, but count as two {what}", InputWarning, 2)
            return


def _in_natural_order(names: list[str], codes: Codes) -> tuple[list[str], Codes]:
    """p2 before p10, whichever the log shows first."""
    keys = [re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name) for name in names]
    order = sorted(range(len(names)), key=keys.__getitem__)
    return [names[index] for index in order], np.append(np.argsort(order), -1).astype(np.int32)[codes]
