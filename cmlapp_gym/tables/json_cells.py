"""A column whose cells are JSON objects gives the dotted columns that it would in JSON Lines."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from cmlapp_gym.errors import InputError, InputWarning
from cmlapp_gym.tables.cells import as_text, is_missing
from cmlapp_gym.tables.json_lines import JsonBlocks
from cmlapp_gym.tables.sources import Cells, Source

_OPENS_AN_OBJECT = re.compile(r'\s*(\[\s*)?\{\s*["}]')
_KEY = "cell"  # under which a cell stands in its line


@contextmanager
def with_json_cells(open_source: Callable[[], AbstractContextManager[Source]]) -> Iterator[Source]:
    """If it has any, the source is read twice, since a field may first appear in its last row."""
    with open_source() as source:
        if not (columns := [at for at, cells in enumerate(source.first_cells) if _are_objects(cells)]):
            yield source
            return
        scanned = _scan(source, columns)
    with open_source() as source:
        yield _widened(source, scanned)


def _are_objects(cells: Cells) -> bool:
    filled = [cell for cell in cells if not (is_missing(cell) or cell == "[]")]
    return bool(filled) and all(isinstance(cell, str) and _OPENS_AN_OBJECT.match(cell) for cell in filled)


def _as_lines(cells: Cells) -> bytes:
    texts = ("null" if is_missing(cell) else as_text(cell).replace("\n", " ") for cell in cells)
    return "\n".join(f'{{"{_KEY}":{text}}}' for text in texts).encode(errors="replace")


def _scan(source: Source, columns: list[int]) -> dict[int, JsonBlocks]:
    """A column that proves to be no JSON stays as it is, since it may well be one that nobody needs."""
    scanned = {at: JsonBlocks(f"{source.label}, column {as_text(source.header[at])!r}", "row") for at in columns}
    row = source.header_row + 1
    for chunk in source.chunks(columns):
        for at, cells in zip(columns, chunk, strict=True):
            try:
                if at in scanned and scanned[at].scan(row, _as_lines(cells)) != len(cells):
                    raise InputError(f"{scanned[at].label} has several JSON values in one cell.")
            except InputError as error:
                warnings.warn(f"{error} So that column is taken as text.", InputWarning, 2)
                del scanned[at]
        row += len(chunk[0])
    return scanned


def _widened(source: Source, scanned: dict[int, JsonBlocks]) -> Source:
    # For each new column: the source's, and the field in that.
    places = [(at, name) for at in range(len(source.header)) for name in (scanned[at].names if at in scanned else [""])]

    def widen(wanted: list[int], index: int, cells_at: dict[int, Cells]) -> list[Cells]:
        columns: dict[tuple[int, str], Cells] = {(at, ""): cells for at, cells in cells_at.items()}
        for at in cells_at.keys() & scanned.keys():
            names = [name for column, name in map(places.__getitem__, wanted) if column == at]
            fields = scanned[at].cells(names, index, _as_lines(cells_at[at]))
            columns |= {(at, name): cells for name, cells in zip(names, fields, strict=True)}
        return [columns[places[column]] for column in wanted]

    def chunks(wanted: list[int]) -> Iterator[list[Cells]]:
        outer = list(dict.fromkeys(places[column][0] for column in wanted))
        for index, chunk in enumerate(source.chunks(outer)):
            yield widen(wanted, index, dict(zip(outer, chunk, strict=True)))

    titles = list(map(as_text, source.header))
    header = [titles[at] + name.removeprefix(_KEY) if name else source.header[at] for at, name in places]
    first_cells = widen(list(range(len(places))), 0, dict(enumerate(source.first_cells)))
    return source._replace(header=header, chunks=chunks, first_cells=first_cells)
