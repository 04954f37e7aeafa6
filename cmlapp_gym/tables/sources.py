"""Stream the cells of delimited text, JSON Lines, a workbook, Parquet or a frame, all in one shape."""

import csv
import re
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.errors import InputError, InputWarning, TooLargeError, brief, unknown
from cmlapp_gym.storage.encoding import blocks, find_encoding
from cmlapp_gym.storage.paths import naming_damage, naming_failures, require_file
from cmlapp_gym.tables.cells import Unreadable, is_blank, is_total
from cmlapp_gym.tables.headers import Headers, key_of, usual_keys
from cmlapp_gym.tables.json_lines import JsonLines
from cmlapp_gym.tables.nested import Leaf, hashable, leaves, leaves_of, of_one_shape
from cmlapp_gym.tables.packed import is_packed, unpacked
from cmlapp_gym.tables.workbook import open_workbook

LARGEST_FILE = 2e9
_ROWS_TO_SEARCH = 50  # for the header
_CHUNK = 4096

Cells = Sequence[Any]


class Coded(NamedTuple):
    """A run of cells, from a source that finds the distinct ones faster than we would."""

    distinct: Cells
    codes: np.ndarray


class Source(NamedTuple):
    label: str
    header: Cells
    header_row: int  # rows count from 1, as a spreadsheet shows them; 0 where the header is not a row
    chunks: Callable[[list[int]], Iterator[list[Cells]]]  # runs of rows, as the cells of the columns asked for
    first_cells: Sequence[Cells]  # of each column, in some fifty rows
    nameless: int = 0  # the cells that those rows usually have beyond the header
    usual_mark: str | None = "."  # the decimal mark where no number settles it
    guards_formulas: bool = False  # whether an apostrophe may stand before text that looks like a formula


def open_source(
    source: Any, headers: Headers, encoding: str | None, sheet: str | None
) -> AbstractContextManager[Source]:
    if not isinstance(source, str | PathLike):
        return _frame(source, headers)
    path = Path(source)
    require_file(path, LARGEST_FILE)
    with naming_failures(path, "read"), path.open("rb") as file:
        magic = file.read(4)
    if is_packed(path):
        return _unpacked(path, headers, encoding, sheet)
    if magic == b"PAR1":
        return _parquet(path, headers)
    if magic == b"PK\x03\x04":
        return _workbook(path, headers, sheet)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or locked workbook. Save it as CSV, xlsx or Parquet.")
    encoding = find_encoding(path, encoding)
    opening = next(blocks(path, encoding), "").lstrip("\ufeff \t\r\n")
    if re.match(r"\[\s*\{", opening):
        raise InputError(f"{path} is one JSON list. Write it as JSON Lines, with an object on each line.")
    # The first line may be a stray one, which the reader then names.
    is_json = re.match(r'(.*\n)?\{\s*["}]' if path.suffix in (".jsonl", ".ndjson") else r'\{\s*["}]', opening)
    return (_json_lines if is_json else _delimited)(path, headers, encoding)


@contextmanager
def _unpacked(path: Path, headers: Headers, encoding: str | None, sheet: str | None) -> Iterator[Source]:
    with unpacked(path, LARGEST_FILE) as inner:
        try:
            with open_source(inner, headers, encoding, sheet) as source:
                yield source._replace(label=source.label.replace(str(inner), str(path)))
        except InputError as error:
            raise type(error)(str(error).replace(str(inner), str(path))) from None


def _require_rows(label: str, rows: int, headers: Headers) -> None:
    kind, most = headers.schema.kind, headers.schema.most_rows
    if rows > most:
        raise TooLargeError(f"{label} has more than {most:,} rows, which is the limit for a {kind}")


def _under_header(label: str, rows: Iterator[Cells], headers: Headers, usual_mark: str | None) -> Source:
    """Find the header among the first rows, and stream what follows."""
    top = list(islice(rows, _ROWS_TO_SEARCH))
    if all(is_blank(cell) for row in top for cell in row):
        raise InputError(f"{label} is empty")
    at = max(range(len(top)), key=lambda index: headers.likeness(top[index]))
    width = len(top[at])
    for column, cell in enumerate(top[at], 1):
        if isinstance(cell, Unreadable):
            warnings.warn(f"{label}, row {at + 1}: the header of column {column} is {cell}", InputWarning, 2)

    def chunks(wanted: list[int]) -> Iterator[list[Cells]]:
        body, done = chain(top[at + 1 :], rows), at + 1
        while chunk := list(islice(body, _CHUNK)):
            if set(map(len, chunk)) != {width}:
                chunk = [_fitted(row, width, f"{label}, row {number}") for number, row in enumerate(chunk, done + 1)]
            done += len(chunk)
            _require_rows(label, done - at - 1, headers)
            yield [[row[column] for row in chunk] for column in wanted]

    first_cells = [[row[column] if column < len(row) else None for row in top[at + 1 :]] for column in range(width)]
    nameless = max(0, int(np.median([len(row) for row in top[at:]])) - width)
    return Source(label, top[at], at + 1, chunks, first_cells, nameless, usual_mark)


def _fitted(row: Cells, width: int, place: str) -> Cells:
    # A tuple comes from a workbook, where a cell past the header cannot have shifted the others.
    if isinstance(row, list) and not all(is_blank(cell) or is_total(cell) for cell in row[width:]):
        raise InputError(f"{place}: {len(row)} cells under {width} headers. Quote cells that hold the separator.")
    return [*row[:width], *[None] * (width - len(row))]


@contextmanager
def _delimited(path: Path, headers: Headers, encoding: str) -> Iterator[Source]:
    lines, last_letter = 0, ""
    for block in blocks(path, encoding):
        last_letter = block[-1:]
        lines += (found := block.count("\n"))
        _require_rows(str(path), lines - _ROWS_TO_SEARCH, headers)
        if not found and len(block) > 1e6:
            raise TooLargeError(f"{path} has a line of over a million characters, which is the limit")

    def likeness(delimiter: str) -> tuple[int, bool]:
        best = (0, False)
        with suppress(csv.Error):
            for row in csv.reader(top, delimiter=delimiter, skipinitialspace=True):
                best = max(best, headers.likeness(row))
        return best

    def rows() -> Iterator[Cells]:
        reader = csv.reader(chain(top, file), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            yield from reader if last_letter == "\n" or not headers.schema.streamed else _whole(reader, path)
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quotation mark unpaired?") from None

    with naming_failures(path, "read"), path.open(encoding=encoding, newline="") as file:
        top = list(islice(file, _ROWS_TO_SEARCH))
        declared = re.match(r'"?sep=([^"\r\n ])', top[0], re.IGNORECASE) if top else None
        delimiter = declared[1] if declared else max(",;\t|", key=likeness)
        yield _under_header(str(path), rows(), headers, None if delimiter == ";" else ".")._replace(
            guards_formulas=True
        )


def _whole(rows: Iterator[Cells], path: Path) -> Iterator[Cells]:
    """Without a last row that is shorter than those before it, as when a download broke off."""
    last, widths = None, deque[int](maxlen=_ROWS_TO_SEARCH)
    for row in rows:
        if last is not None:
            widths.append(len(last))
            yield last
        last = row
    if last and len(widths) > 5 and len(last) < min(widths):
        warnings.warn(f"{path}: the last line is cut off, and is left out", InputWarning, 2)
    elif last:
        yield last


@contextmanager
def _workbook(path: Path, headers: Headers, sheet: str | None) -> Iterator[Source]:
    def likeness(title: str) -> int:
        return max((headers.likeness(row)[0] for row in islice(book.rows(title), _ROWS_TO_SEARCH)), default=0)

    with naming_damage(path, "an xlsx workbook"), open_workbook(path) as book:
        if sheet is not None and sheet not in book.titles:
            raise unknown(f"sheet of {path}:", sheet, book.titles)
        tables = [sheet] if sheet else [title for title in book.titles if likeness(title) > 1] or book.titles[:1]
        tables = [title for title in tables if book.is_visible(title)] or tables
        if len(tables) > 1:
            raise InputError(f"{path}: sheets {tables[0]!r} and {tables[1]!r} both fit. Choose with --sheet.")
        label = f"{path}, sheet {tables[0]!r}"
        if hidden := book.layout(tables[0]).hidden_rows:
            warnings.warn(
                f"{label}: {hidden:,} hidden rows were read too. Delete any that do not belong.", InputWarning, 2
            )
        yield _under_header(label, book.rows(tables[0]), headers, ".")


@contextmanager
def _json_lines(path: Path, headers: Headers, encoding: str) -> Iterator[Source]:
    file = JsonLines(path, encoding)
    _require_rows(str(path), file.rows, headers)
    yield Source(str(path), file.header, 0, file.chunks, file.first_cells(_ROWS_TO_SEARCH))


@contextmanager
def _parquet(path: Path, headers: Headers) -> Iterator[Source]:
    from pyarrow import parquet

    def chunks(wanted: list[int]) -> Iterator[list[Cells]]:
        names = [header[column] for column in wanted]
        outer = [name for name in file.schema_arrow.names if any(f"{inner}.".startswith(f"{name}.") for inner in names)]
        for batch in file.iter_batches(8 * _CHUNK, columns=outer, use_threads=False):
            found = leaves_of(batch)
            yield [found[name].cells() for name in names]

    with naming_damage(str(path), "Parquet"), parquet.ParquetFile(path) as file:
        _require_rows(str(path), file.metadata.num_rows, headers)
        top = next(file.iter_batches(_ROWS_TO_SEARCH, use_threads=False), file.schema_arrow.empty_table())
        columns = [named for index in range(top.num_columns) for named in leaves_of(top.select([index])).items()]
        header = [name for name, _ in columns]
        yield Source(str(path), header, 0, chunks, [leaf.first_cells(_ROWS_TO_SEARCH) for _, leaf in columns])


@contextmanager
def _frame(frame: Any, headers: Headers) -> Iterator[Source]:
    library = next((name for name in ("pandas", "polars") if _is_frame_of(name, frame)), None)
    if library is None:
        raise InputError(f"expected a file name or a pandas or polars DataFrame, not {brief(frame)}")
    _require_rows("the frame", len(frame), headers)
    if library == "pandas":
        frame = _with_its_index(frame, headers)

    def cells(column: int, rows: slice = slice(None)) -> Cells:
        if library == "polars":
            return frame.to_series(column)[rows].to_list()
        series = frame.iloc[rows, column]
        return (series.astype(object).where(series.notna(), None) if series.hasnans else series).to_list()

    def coded(column: int) -> Cells:
        if library == "polars" or frame.dtypes.iloc[column].kind not in "iuf":
            return hashable(cells(column))
        codes, distinct = frame.iloc[:, column].factorize()
        return Coded([*distinct.to_list(), *[None] * bool(codes.min(initial=0) < 0)], codes)

    header, readers, top = list[Any](), list[Callable[[], Cells]](), list[Cells]()
    for column, name in enumerate(frame.columns):
        first = cells(column, slice(_ROWS_TO_SEARCH))
        nested = any(isinstance(cell, dict | list | np.ndarray) for cell in first)
        found = _nested_leaves(str(name), cells(column)) if nested else {}
        header += found or [name]
        readers += [leaf.cells for leaf in found.values()] or [partial(coded, column)]
        top += [leaf.first_cells(_ROWS_TO_SEARCH) for leaf in found.values()] or [hashable(first)]
    yield Source("the frame", header, 0, lambda wanted: iter([[readers[column]() for column in wanted]]), top)


def _is_frame_of(library: str, frame: Any) -> bool:
    return library in sys.modules and isinstance(frame, sys.modules[library].DataFrame)


def _with_its_index(frame: Any, headers: Headers) -> Any:
    """As columns. An index with no name is the time if it holds dates, and a catalogue's names if it holds text."""
    index, taken = frame.index, set(map(key_of, frame.columns))
    for level, name in reversed(list(enumerate(index.names))):
        values = index.get_level_values(level)
        if name is None and index.nlevels == 1 and values.dtype.kind not in "iuf":
            name = "time" if values.dtype.kind == "M" else "name"
            name = name if name in headers.schema.fields and not taken & usual_keys(headers.schema, name) else None
        elif name is None and index.nlevels > 1:
            name = f"level_{level}"
        if name is not None and key_of(name) not in taken:
            frame = frame.copy(deep=False)
            frame.insert(0, name, values)
    return frame


def _nested_leaves(name: str, cells: Cells) -> dict[str, Leaf]:
    """Empty for cells that are nested too deeply, which are then refused if they are used."""
    import pyarrow as pa

    with suppress(pa.ArrowException, OverflowError, RecursionError):
        with suppress(pa.ArrowException, OverflowError):
            return dict(leaves(name, pa.array(cells)))
        return dict(leaves(name, pa.array(of_one_shape(list(cells)))))
    return {}
