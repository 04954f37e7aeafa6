"""A log: a row for each product shown in a visit."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, InputWarning, brief
from cmlapp_gym.fields import checks
from cmlapp_gym.files.headers import Schema
from cmlapp_gym.files.table import Codes, Table, TableOptions
from cmlapp_gym.kernels.model import Floats, Ints

LOG = Schema(
    kind="log",
    fields=("visit", "product", "position", "chosen", "world", "downloads", "converted", "profit", "stock"),
    required=(("visit",), ("product",), ("position",), ("chosen",)),
    synonyms={"visit id": "visit", "product id": "product", "product name": "product", "world id": "world"},
    ambiguous={},
    most_rows=20_000_000,
    tolerated=("stock",),
)
_RANGES = {
    "position": checks.Range(1, 10_000, whole=True),
    "downloads": checks.COUNT,
    "profit": checks.PRODUCT_FIELDS["profit"],
}


class Log(NamedTuple):
    """The rows of each visit lie together, and visits keep their order."""

    label: str
    names: Sequence[str]
    starts: Ints  # (visits + 1,) each visit's first row
    world: Codes  # (rows,) like all that follow
    product: Codes
    position: Ints  # on the screen, from 1
    chosen: NDArray[np.bool_]
    sold: NDArray[np.bool_]
    downloads: Ints  # as shown
    profit: Floats | None = None  # NaN where blank
    counted: bool = False  # whether the downloads are running totals of ours
    out_of_order: bool = False  # whether those totals follow an order that numbered visits contradict
    stock: Floats | None = None  # left when it was shown


def read_log(source: Any, options: TableOptions) -> Log:
    table = Table(source, LOG, options)
    visit_ids, visit_id = table.text("visit")
    worlds, world = table.text("world") if "world" in table else ([], np.zeros_like(visit_id))
    names, product = _in_natural_order(*table.names("product"))
    _warn_of_look_alikes(table.label, "worlds", worlds)
    _warn_of_look_alikes(table.label, "products", names)
    chosen = table.flags("chosen")
    sold = chosen & table.flags("converted", needed=chosen) if "converted" in table else chosen
    numbers = table.numbers(_RANGES, may_be_blank=("profit",))

    # Visit ids need only be unique within a world. Each visit goes where its first row is.
    _, first_rows, visit = np.unique(world.astype(np.int64) * len(visit_ids) + visit_id, True, True)
    visit = first_rows[visit]

    def refuse_repeats(values: NDArray[Any], rows: Ints, problem: str) -> None:
        keys = visit[rows] * (int(values.max()) + 1) + values[rows]
        order = np.argsort(keys, kind="stable")
        if len(repeats := np.flatnonzero(np.diff(keys[order]) == 0)):
            one, other = rows[order[repeats[0] : repeats[0] + 2]]
            place = f" of world {brief(worlds[world[one]])}" if worlds else ""
            raise InputError(
                f"{table.label}, rows {table.rows[one]} and {table.rows[other]}: "
                f"visit {brief(visit_ids[visit_id[one]])}{place} has {problem}"
            )

    every_row = np.arange(len(visit))
    refuse_repeats(chosen, np.flatnonzero(chosen), "two picks")
    refuse_repeats(numbers["position"], every_row, "two products in one position")
    refuse_repeats(product, every_row, "one product in two positions")

    order = np.argsort(visit, kind="stable")
    stock = table.optional("stock", lambda: _stock_on_offer(table, chosen))
    if stock is not None:  # what is sold out was not on offer
        order = order[stock[order] > 0]
    starts = np.flatnonzero(np.diff(visit[order], prepend=-1, append=-1))
    world, product, sold = world[order], product[order], sold[order]
    counted = "downloads" not in numbers
    return Log(
        table.label,
        names,
        starts,
        world,
        product,
        numbers["position"][order],
        chosen[order],
        sold,
        running_totals(world, product, sold) if counted else numbers["downloads"][order],
        numbers["profit"][order] if "profit" in numbers else None,
        counted,
        counted and _out_of_order(visit_ids, visit_id[order[starts[:-1]]], world[starts[:-1]]),
        None if stock is None else stock[order],
    )


def _stock_on_offer(table: Table, chosen: NDArray[np.bool_]) -> Floats:
    stock = table.numbers({"stock": checks.PRODUCT_FIELDS["stock"]})["stock"]
    if len(impossible := np.flatnonzero(chosen & (stock == 0))):
        raise InputError(f"{table.where('stock', impossible[0])} is 0, but the product was picked")
    return stock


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
    return [names[index] for index in order], np.argsort(order).astype(np.int32)[codes]


def running_totals(world: Codes, product: Codes, sold: NDArray[np.bool_]) -> Ints:
    """For each row, its product's sales in the earlier rows of its world."""
    keys = world.astype(np.int64) * (int(product.max()) + 1) + product
    order = np.argsort(keys, kind="stable")
    before: Ints = np.cumsum(sold[order]) - sold[order]
    opens_group = np.diff(keys[order], prepend=-1) != 0
    totals = np.empty(len(keys), np.int64)
    totals[order] = before - np.maximum.accumulate(before * opens_group)
    return totals


def _out_of_order(ids: Sequence[str], codes: Codes, world: Codes) -> bool:
    if not all(text.isdecimal() and len(text) < 19 for text in ids):
        return False
    order = np.argsort(world, kind="stable")
    numbers = np.fromiter(map(int, ids), np.int64)[codes[order]]
    return bool(((np.diff(numbers) < 0) & (np.diff(world[order]) == 0)).any())
