"""A display in one cell, as a|b|c or as a list, becomes a row for each product."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError, TooLargeError, listing
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.tables.cells import Items, as_count, as_text, is_missing
from cmlapp_gym.tables.table import Column, InputTable
from cmlapp_shop.logs.shaped import Shaped


def holds_lists(table: InputTable) -> bool:
    """A bar may be part of a name. It parts names where the picks are names too, or in most of an event log's cells."""
    products = table["product"].distinct
    if any(isinstance(cell, Items) or _as_json_list(cell) for cell in products):
        return True
    parted = [cell for cell in products if isinstance(cell, str) and "|" in cell]
    if not parted or "chosen" not in table:
        return len(parted) > len(products) / 2
    picks = set(map(as_text, table["chosen"].distinct)) - {"0", "1"}
    return not _are_flags(list(picks)) or any(picks & set(cell.split("|")) for cell in parted)


def explode(table: InputTable) -> tuple[Ints, Ints]:
    """Return each new row's old one, and its place in that row's list. Lists of the same length go along."""
    texts = [cell for cell in table["product"].distinct if isinstance(cell, str)]
    mark = next((mark for mark in "|;," if any(mark in text for text in texts)), "|")
    _, cells, codes = table["product"]
    sizes = np.array([max(1, len(_as_items(cell, mark))) for cell in cells])[codes]
    if sizes.sum() > table.schema.most_rows:
        raise TooLargeError(f"{table.label} shows over {table.schema.most_rows:,} products in all, which is the limit")
    row = np.arange(len(sizes)).repeat(sizes)
    place, sizes = np.arange(len(row)) - (sizes.cumsum() - sizes)[row], sizes[row]
    picks = {field: table[field] for field in ("chosen", "converted") if field in table}
    header = table.header("product")

    def spread(column: Column) -> Column:
        lists = [_as_items(cell, mark if column.header == header else "|") for cell in column.distinct]
        lengths, book = np.array(list(map(len, lists))), dict[Any, int]()
        whole = np.array([book.setdefault(cell, len(book)) for cell in column.distinct], np.int32)[column.codes]
        parts = np.array([*(book.setdefault(item, len(book)) for items in lists for item in items), 0], np.int32)
        goes_along = lengths[column.codes] == sizes
        codes = np.where(goes_along, parts[((lengths.cumsum() - lengths)[column.codes] + place) * goes_along], whole)
        used, codes = np.unique(codes, return_inverse=True)
        cells = list(book)
        return Column(column.header, [cells[code] for code in used], codes.astype(np.int32))

    table.take(row)
    table.change(spread)
    for field, column in picks.items():
        table[field] = _as_flags(table, column._replace(codes=column.codes[row]), table[field], mark)
    return row, place


def from_lists(table: InputTable) -> Shaped:
    named = table["chosen"]
    row, place = explode(table)
    shaped = Shaped({"visit": row.astype(np.int32)})
    if "position" not in table:
        shaped.columns["position"] = place + 1.0
    wanted = named.where(
        lambda cell: any(as_count(item) != 0 and not is_missing(item) for item in _as_items(cell, "|"))
    )
    unshown = wanted & (np.bincount(row, np.nan_to_num(table.counts("chosen"))) == 0)
    cells = list(map(as_text, named.distinct))
    names = listing(cells, np.isin(range(len(cells)), named.codes[unshown]))
    shaped.note_unshown(int(unshown.sum()), int(wanted.sum()), names)
    kept = ~unshown[row]  # without its pick, the visit would pass for one with none
    if not kept.any():
        raise InputError(f"{table.label}: no pick in column {named.header!r} is among the products of its row")
    table.take(kept)
    shaped.columns = {field: values[kept] for field, values in shaped.columns.items()}
    return shaped


def _as_flags(table: InputTable, cells: Column, spread: Column, mark: str) -> Column:
    """From cells that name products. Those that hold a flag for each product, or for the visit's pick, stay."""
    names, product = table.text("product", may_be_blank=True)
    index = {name: number for number, name in enumerate(names)}
    named = [[index.get(as_text(item), -1) for item in _as_items(cell, mark)] for cell in cells.distinct]
    every = {as_text(item) for cell in cells.distinct for item in _as_items(cell, mark)}
    if every <= {"0", "1"} or (_are_flags(list(every)) and not every & index.keys()):
        if cells.header == table.header("chosen") and every - {"0"} and _are_flags(cells.distinct) and len(names) > 1:
            raise InputError(f"{table.label}: column {cells.header!r} must name the picked product, or flag each one")
        return spread
    pairs = [code * len(names) + number for code, numbers in enumerate(named) for number in numbers if number >= 0]
    is_named = np.isin(cells.codes.astype(np.int64) * len(names) + product, pairs) & (product >= 0)
    return Column(cells.header, ["0", "1"], is_named.astype(np.int32))


def _are_flags(cells: list[Any]) -> bool:
    return all(is_missing(cell) or not np.isnan(as_count(cell)) for cell in cells)


def _as_items(cell: Any, mark: str) -> tuple[Any, ...]:
    if isinstance(cell, Items):
        return cell
    if (items := _as_json_list(cell)) is not None:
        return items
    if is_missing(cell):
        return ()
    return tuple(cell.split(mark)) if isinstance(cell, str) else (cell,)


def _as_json_list(cell: Any) -> Items | None:
    """Or a Python one, as pandas writes it."""
    if isinstance(cell, str) and (text := cell.strip()).startswith("[") and text.count("[") == 1:
        for spelling in (text, text.replace("'", '"')):
            with suppress(ValueError):
                items = json.loads(spelling, parse_int=str, parse_float=str)
                return None if any(isinstance(item, dict) for item in items) else Items(items)
    return None
