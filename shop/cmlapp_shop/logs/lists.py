"""A display in one cell, as a|b|c or as a list, becomes a row for each product."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError, TooLargeError, listing
from cmlapp_gym.kernels.arrays import Flags, Ints
from cmlapp_gym.tables.cells import Items, are_counts, as_count, as_text, is_missing, is_no_name
from cmlapp_gym.tables.table import Column, InputTable
from cmlapp_shop.logs.shaped import Shaped

_MARKS = "|;,"
_MOST_ACTIONS = 100
_MOST_CELLS = 100_000  # distinct ones, to choose a reading by


def holds_lists(table: InputTable) -> bool:
    """Of a table with a column of picks. A bar may be part of a name: it parts names where the picks are names too."""
    products = table["product"].distinct
    if _are_lists(products):
        return True
    if not (parted := [cell for cell in products if isinstance(cell, str) and "|" in cell]):
        return False
    picks = set(map(as_text, table["chosen"].distinct)) - {"0", "1"}
    return not are_counts(list(picks)) or any(picks & set(cell.split("|")) for cell in parted)


def lists_of_events(products: Column, shown: Flags, picked: Flags) -> str | None:
    """The mark that parts the products in a cell; "" for real lists; None if each cell is one name.

    It is the reading under which the most clicks name something that was shown.
    """
    if _are_lists(products.distinct):
        return ""
    listed, clicks = (np.bincount(products.codes[rows], minlength=len(products.distinct)) for rows in (shown, picked))
    cells = [products.distinct[code] for code in np.flatnonzero(listed)[:_MOST_CELLS]]

    def clicks_found(parts: Callable[[Any], Iterable[Any]]) -> int:
        names = {as_text(item) for cell in cells for item in parts(cell)}
        clicked = np.flatnonzero(clicks)
        return sum(clicks[code] for code in clicked if names >= set(map(as_text, parts(products.distinct[code]))))

    found: dict[str | None, int] = {None: clicks_found(lambda cell: (cell,))}
    for mark in ("", *(mark for mark in _MARKS if any(mark in str(cell) for cell in cells))):
        found[mark] = clicks_found(partial(_as_items, mark=mark))
    best = max(found, key=found.__getitem__)
    return best if found[best] > 1.5 * found[None] else None


def _are_lists(cells: list[Any]) -> bool:
    """One name such as [2024] does not make the others lists."""
    if any(isinstance(cell, Items) for cell in cells):
        return True
    lists = [items for cell in cells if (items := _as_json_list(cell)) is not None]
    return bool(lists) and (sum(map(len, lists)) > len(cells) / 2)


def explode(table: InputTable, mark: str) -> tuple[Ints, Ints]:
    """Return each new row's old one, and its place in that row's list. Lists of the same length go along."""
    _keep_listed_words(table, mark)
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


def _keep_listed_words(table: InputTable, mark: str) -> None:
    """NA in a cell of its own is a blank, unless a list shows it to be a product."""
    columns = {field: table[field] for field in ("product", "chosen", "converted") if field in table}
    words = {
        cell for column in columns.values() for cell in column.distinct if is_missing(cell) and not is_no_name(cell)
    }
    if words and (words := words & {item for cell in table["product"].distinct for item in _as_items(cell, mark)}):
        for field, column in columns.items():
            table[field] = column._replace(
                distinct=[Items([cell]) if cell in words else cell for cell in column.distinct]
            )


def _ignore_other_actions(table: InputTable, shaped: Shaped) -> None:
    """Rows with no display are picks whose impressions were lost, unless a column gives them a kind of their own."""
    bare = table["product"].where(is_missing)
    if not bare.any() or bare.all():
        return
    for column in table.unused:
        theirs, others = (set(np.unique(column.codes[rows]).tolist()) for rows in (bare, ~bare))
        if len(column.distinct) <= min(_MOST_ACTIONS, len(bare) / 5) and not (theirs & others or column.blank().any()):
            actions = listing(list(map(as_text, column.distinct)), column.codes[bare])
            shaped.note(bare.sum(), f"rows of {actions} show no display, so they are other actions, and are ignored")
            table.take(~bare)
            return


def from_lists(table: InputTable) -> Shaped:
    _ignore_other_actions(table, shaped := Shaped())
    named, products = table["chosen"], table["product"].distinct
    texts = [] if _are_lists(products) else [cell for cell in products if isinstance(cell, str)]
    mark = next((mark for mark in _MARKS if any(mark in text for text in texts)), "")
    row, place = explode(table, mark)
    shaped.columns["visit"] = row.astype(np.int32)
    if "position" not in table:
        shaped.columns["position"] = place + 1.0
    wanted = named.where(
        lambda cell: any(as_count(item) != 0 and not is_missing(item) for item in _as_items(cell, mark))
    )
    unshown = wanted & (np.bincount(row, np.nan_to_num(table.counts("chosen"))) == 0)
    names = listing(list(map(as_text, named.distinct)), named.codes[unshown])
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
    if every <= {"0", "1"} or (are_counts(list(every)) and not every & index.keys()):
        if cells.header == table.header("chosen") and every - {"0"} and are_counts(cells.distinct) and len(names) > 1:
            raise InputError(f"{table.label}: column {cells.header!r} must name the picked product, or flag each one")
        return spread
    pairs = [code * len(names) + number for code, numbers in enumerate(named) for number in numbers if number >= 0]
    is_named = np.isin(cells.codes.astype(np.int64) * len(names) + product, pairs) & (product >= 0)
    return Column(cells.header, ["0", "1"], is_named.astype(np.int32))


def _as_items(cell: Any, mark: str) -> tuple[Any, ...]:
    if isinstance(cell, Items):
        return cell
    if (items := _as_json_list(cell)) is not None:
        return items
    if is_missing(cell):
        return ()
    return tuple(cell.split(mark)) if mark and isinstance(cell, str) else (cell,)


def _as_json_list(cell: Any) -> Items | None:
    """Or a Python one, as pandas writes it."""
    if isinstance(cell, str) and (text := cell.strip()).startswith("[") and text.count("[") == 1:
        for spelling in (text, text.replace("'", '"')):
            with suppress(ValueError, RecursionError):
                items = json.loads(spelling, parse_int=str, parse_float=str)
                return None if any(isinstance(item, dict) for item in items) else Items(items)
    return None
