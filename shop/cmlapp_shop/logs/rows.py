"""The rows of a log as its file has them."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, TooLargeError, brief, warn_of_look_alikes
from cmlapp_gym.kernels.arrays import Flags, Floats, first_with_key
from cmlapp_gym.market.fields.declared import RANGES
from cmlapp_gym.market.fields.segment_tables import MOST_SEGMENTS
from cmlapp_gym.tables.table import Codes, InputTable, TableOptions, extra_field
from cmlapp_gym.tables.times import times_of
from cmlapp_shop.catalogues.attribute_columns import PRICES, read_attributes
from cmlapp_shop.catalogues.price_list import require_no_percentages
from cmlapp_shop.logs.event_columns import OTHER_HEADERS
from cmlapp_shop.logs.events import from_events
from cmlapp_shop.logs.lists import from_lists, holds_lists
from cmlapp_shop.logs.refusal import refusal
from cmlapp_shop.logs.schemas import AMOUNT, LOG, POSITIONS
from cmlapp_shop.logs.shaped import Shaped

_RANGES = {"position": POSITIONS, "downloads": checks.COUNT, "profit": RANGES["profit"]}
UNUSED, ATTRIBUTE = "unused: ", "attribute: "  # with a header, the keys of the columns that are no fields


class LogOptions(NamedTuple):
    table: TableOptions = TableOptions()
    events: Mapping[str, str] = {}  # from a word to its kind
    attributes: Sequence[str] = ()  # headers
    segment: str | None = None  # likewise


class Rows:
    """Columns of one length, by field. Blanks are −1 among names and NaN among numbers."""

    def __init__(self, source: Any, options: LogOptions) -> None:
        extra = *options.attributes, *filter(None, [options.segment]), *PRICES, *OTHER_HEADERS
        self._table = table = InputTable(source, LOG, options.table, extra, refusal)
        require_no_percentages(table, "profit")
        guessed = dict(table.guessed)
        shaped = _in_one_shape(table, options.events)
        self.label, self.notes, self.faults = table.label, shaped.notes, shaped.faults
        self.note, self.doubt_losses = shaped.note, shaped.doubt_losses
        table.names("product", may_be_blank=True)
        self.names, product = _in_natural_order(*table.ids("product"))
        warn_of_look_alikes(table.label, "products", self.names)
        self.columns: dict[str, NDArray[Any]] = {"product": product, **table.numbers(_RANGES, may_be_blank=_RANGES)}
        self.columns |= (
            shaped.columns if "chosen" in shaped.columns else {**shaped.columns, "chosen": table.counts("chosen")}
        )
        self.visit_ids: list[str] = []
        if "visit" in shaped.columns:
            self.visit_ids = [""] * (int(self["visit"].max()) + 1)
        elif "visit" in table:
            self.visit_ids, self.columns["visit"] = table.join_keys("visit")
        else:
            self.columns["impressions"] = self._amounts("impressions")
        if "world" in table:
            worlds, self.columns["world"] = table.text("world", may_be_blank=True)
            warn_of_look_alikes(table.label, "worlds", worlds)
        self.segments: list[str] = []
        if options.segment is not None:
            self.segments, self.columns["segment"] = _segments(table, options.segment)
        readers = {
            "converted": table.counts,
            "stock": self._stock,
            "available": self._available,
            "quantity": self._quantity,
        }
        times = partial(times_of, table)
        readers |= {"weight": self._weight, "date": times, "time": times} if self.visit_ids else {}
        for field, read in readers.items():
            if (values := table.optional(field, partial(read, field))) is not None:
                self.columns[field] = values
        self.columns |= {
            ATTRIBUTE + header: values for header, values in read_attributes(table, options.attributes).items()
        }
        self.unused = {column.header: column.distinct for column in table.unused}
        self.columns |= {UNUSED + column.header: column.codes for column in table.unused}
        self.sold_out: list[str] = []  # as the log ends
        self.notes[:0] = [
            f"column {header!r} is taken as the {field}"
            for field, header in guessed.items()
            if field in self or field not in table
        ]

    def __contains__(self, field: str) -> bool:
        return field in self.columns

    def __getitem__(self, field: str) -> NDArray[Any]:
        return self.columns[field]

    def __setitem__(self, field: str, values: NDArray[Any]) -> None:
        self.columns[field] = values

    def __len__(self) -> int:
        return len(self["product"])

    def take(self, rows: NDArray[Any]) -> None:
        for field, values in self.columns.items():
            self.columns[field] = values[rows]

    def drop(self, which: Flags, what: str) -> None:
        self.note(which.sum(), f"{what} are dropped")
        if which.all():
            raise InputError(f"{self.label} has no rows left, once {what} are dropped")
        if which.any():
            self.take(~which)

    def drop_incomplete(self, which: Flags, what: str) -> None:
        lost, picks = np.sum(which & self["chosen"]), self["chosen"].sum()
        self.doubt_losses("clicks", lost, picks, f"are dropped with the {what.rstrip(',')}", "Fill those cells in.")
        self.drop(which, what)

    def refuse(self, field: str, bad: Flags, problem: str) -> None:
        """Only before any row has moved."""
        if bad.any():
            raise InputError(f"{self._table.where(field, int(bad.argmax()))} {problem}")

    def _amounts(self, field: str) -> Floats:
        return self._table.numbers({field: AMOUNT}, may_be_blank=(field,))[field]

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


def _in_one_shape(table: InputTable, events: Mapping[str, str]) -> Shaped:
    if "event" in table:
        return from_events(table, events)
    if events:
        raise InputError(
            f"{table.label} has no column of events. Name it with --column event=HEADER. {table.other_headers()}"
        )
    one_row_a_visit = "impressions" not in table.schema.fields
    return from_lists(table) if one_row_a_visit or holds_lists(table) else Shaped()


def _segments(table: InputTable, header: str) -> tuple[list[str], Codes]:
    if (field := extra_field(header)) not in table:
        raise InputError(f"{table.label} has no column {brief(header)} to take the segments from")
    names, codes = table.names(field, may_be_blank=True)
    if not names:
        raise InputError(f"{table.label}: column {brief(header)} is empty, so it names no segment")
    if len(names) + (codes < 0).any() > MOST_SEGMENTS:
        raise TooLargeError(
            f"{table.label}: column {brief(header)} names {len(names):,} segments, and the limit is {MOST_SEGMENTS}. "
            "Give the rare ones one name."
        )
    warn_of_look_alikes(table.label, "segments", names)
    return _in_natural_order(names, codes)


def visit_keys(rows: Rows) -> NDArray[np.int64]:
    """Ids need only be unique within a world."""
    world = rows["world"].astype(np.int64) + 1 if "world" in rows else 0
    return world * (len(rows.visit_ids) + 1) + rows["visit"].astype(np.int64) + 1


def differs_within(group: NDArray[Any], values: NDArray[Any]) -> Flags:
    """Whether each row differs from the first of its group."""
    return values != values[first_with_key(group)]


def _by_visit(rows: Rows, values: Floats) -> bool:
    return "visit" in rows and not differs_within(visit_keys(rows), np.nan_to_num(values)).any()


def _in_natural_order(names: list[str], codes: Codes) -> tuple[list[str], Codes]:
    """p2 before p10, whichever the log shows first."""
    keys = [re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name) for name in names]
    order = sorted(range(len(names)), key=keys.__getitem__)
    return [names[index] for index in order], np.append(np.argsort(order), -1).astype(np.int32)[codes]
