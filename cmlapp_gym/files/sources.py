"""Stream the cells of delimited text, a workbook, Parquet or a frame, all in one shape."""

import csv
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from cmlapp_gym.errors import InputError, InputWarning, TooLargeError, brief, unknown
from cmlapp_gym.files.cells import Unreadable, is_blank
from cmlapp_gym.files.encoding import blocks, find_encoding
from cmlapp_gym.files.headers import Headers
from cmlapp_gym.files.packed import is_packed, unpacked
from cmlapp_gym.files.paths import naming_damage, naming_failures, require_file
from cmlapp_gym.files.workbook import open_workbook

LARGEST_FILE = 2e9
_ROWS_TO_SEARCH = 50  # for the header
_CHUNK = 4096

Cells = Sequence[Any]


class Source(NamedTuple):
    label: str
    header: Cells
    header_row: int  # rows count from 1, as a spreadsheet shows them; 0 where the header is not a row
    chunks: Callable[[list[int]], Iterator[list[Cells]]]  # runs of rows, as the cells of the columns asked for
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
    return _delimited(path, headers, find_encoding(path, encoding))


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

    return Source(label, top[at], at + 1, chunks, usual_mark)


def _fitted(row: Cells, width: int, place: str) -> Cells:
    # A tuple comes from a workbook, where a cell past the header cannot have shifted the others.
    if isinstance(row, list) and not all(map(is_blank, row[width:])):
        raise InputError(f"{place}: {len(row)} cells under {width} headers. Quote cells that hold the separator.")
    return [*row[:width], *[None] * (width - len(row))]


@contextmanager
def _delimited(path: Path, headers: Headers, encoding: str) -> Iterator[Source]:
    lines = 0
    for block in blocks(path, encoding):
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
            yield from reader
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quotation mark unpaired?") from None

    with naming_failures(path, "read"), path.open(encoding=encoding, newline="") as file:
        top = list(islice(file, _ROWS_TO_SEARCH))
        declared = re.match(r'"?sep=([^"\r\n ])', top[0], re.IGNORECASE) if top else None
        delimiter = declared[1] if declared else max(",;\t|", key=likeness)
        yield _under_header(str(path), rows(), headers, None if delimiter == ";" else ".")._replace(
            guards_formulas=True
        )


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
def _parquet(path: Path, headers: Headers) -> Iterator[Source]:
    from pyarrow import parquet

    def chunks(wanted: list[int]) -> Iterator[list[Cells]]:
        chosen = [header[column] for column in wanted]
        for batch in file.iter_batches(8 * _CHUNK, columns=chosen, use_threads=False):
            yield [_hashable(_as_python(batch[name])) for name in chosen]

    with naming_damage(str(path), "Parquet"), parquet.ParquetFile(path) as file:
        _require_rows(str(path), file.metadata.num_rows, headers)
        header = file.schema_arrow.names
        yield Source(str(path), header, 0, chunks)


def _as_python(column: Any) -> Cells:
    """Without pandas, Python has no type for nanoseconds."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if getattr(column.type, "unit", None) == "ns":
        column = column.cast(pa.int64() if pa.types.is_duration(column.type) else pa.string())
    return column.to_pylist()


@contextmanager
def _frame(frame: Any, headers: Headers) -> Iterator[Source]:
    library = type(frame).__module__.partition(".")[0]
    if library not in ("pandas", "polars") or type(frame).__name__ != "DataFrame":
        raise InputError(f"expected a file name or a pandas or polars DataFrame, not {brief(frame)}")
    _require_rows("the frame", len(frame), headers)
    if library == "pandas" and frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    header = list(frame.columns)

    def cells(column: int) -> Cells:
        if library == "polars":
            return frame.to_series(column).to_list()
        series = frame.iloc[:, column]
        return series.astype(object).where(series.notna(), None).to_list()

    def chunks(wanted: list[int]) -> Iterator[list[Cells]]:
        yield [_hashable(cells(column)) for column in wanted]

    yield Source("the frame", header, 0, chunks)


def _hashable(cells: Cells) -> Cells:
    kinds = set(map(type, cells))
    if odd := {kind for kind in kinds if kind.__hash__ is None or issubclass(kind, bytes | tuple)}:
        marks = {kind: Unreadable(f"a {kind.__name__} value, not text or a number") for kind in odd}
        cells = [marks.get(type(cell), cell) for cell in cells]
    return [str(cell) if type(cell) is bool else cell for cell in cells] if bool in kinds else cells  # True == 1
