"""The cells of an xlsx workbook, as its sheets show them."""

import datetime
import posixpath
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from cmlapp_gym.errors import TooLargeError
from cmlapp_gym.tables.cells import Dated, Unreadable
from cmlapp_gym.tables.number_formats import as_shown

LARGEST_UNPACKED = 500e6

_NEVER_CALCULATED = Unreadable("a formula that was never calculated. Open the workbook in a spreadsheet and save it")
_TRUE = rb"""=["'](?:1|true)["']"""
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_HIDDEN_ROW = re.compile(rb"<(?:\w+:)?row\s[^>]*hidden" + _TRUE)
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class Layout(NamedTuple):
    """What openpyxl's streaming reader does not tell of a sheet."""

    has_formulas: bool
    hidden_rows: int
    merged: dict[int, dict[int, int]]  # by first row and column: the last row that the cell reaches down to


class Workbook:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._archive = stack.enter_context(zipfile.ZipFile(path))
        if sum(member.file_size for member in self._archive.infolist()) > LARGEST_UNPACKED:
            limit = f"{LARGEST_UNPACKED / 1e6:.0f} MB"
            raise TooLargeError(f"{path} unpacks to over {limit}, the limit for a workbook. Save it as CSV.")
        self._values, self._layouts = self._load(data_only=True), dict[str, Layout]()
        self.titles = [sheet.title for sheet in self._values.worksheets]
        # Programs that cannot calculate ask the spreadsheet to, and store 0 meanwhile.
        self._book = next(part for kind, part in self._links("").values() if kind.endswith("/officeDocument"))
        self._awaits_calculation = bool(re.search(rb"fullCalcOnLoad" + _TRUE, self._archive.read(self._book)))

    def is_visible(self, title: str) -> bool:
        return self._values[title].sheet_state == "visible"

    def layout(self, title: str) -> Layout:
        if title not in self._layouts:
            with self._archive.open(self._part_of(title)) as source:
                self._layouts[title] = _scan(source)
        return self._layouts[title]

    def rows(self, title: str) -> Iterator[tuple[Any, ...]]:
        layout = self.layout(title)
        formulas = _cells(self._load(data_only=False)[title]) if layout.has_formulas else None
        reaching: dict[int, tuple[int, Any]] = {}  # by column, a merged cell's last row and its value
        for number, cells in enumerate(_cells(self._values[title]), 1):
            row = list(map(_shown, cells))
            for column, cell in enumerate(next(formulas) if formulas else ()):
                if cell.data_type == "f" and self._is_placeholder(cells[column]):
                    row[column] = _NEVER_CALCULATED
            for column, (last, value) in reaching.items():
                if number <= last and any(cell is not None for cell in row):
                    row += [None] * (column + 1 - len(row))
                    row[column] = value
            for column, last in layout.merged.get(number, {}).items():
                reaching[column] = last, row[column] if column < len(row) else None
            yield tuple(row)

    def _part_of(self, title: str) -> str:
        """The sheet's file in the archive, which openpyxl keeps to itself."""
        sheets = ElementTree.fromstring(self._archive.read(self._book)).iterfind(".//{*}sheet")
        sheet = next(sheet for sheet in sheets if sheet.get("name") == title)
        return self._links(self._book)[next(value for key, value in sheet.items() if key.endswith("}id"))][1]

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """By id, the kind of each part that this one refers to, and its file."""
        folder, name = posixpath.split(part)
        links = ElementTree.fromstring(self._archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
        return {
            link["Id"]: (link["Type"], posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/"))
            for link in (element.attrib for element in links)
        }

    def _is_placeholder(self, cell: Any) -> bool:
        if cell.value is None:
            return cell.data_type != "str" or self._awaits_calculation  # "str" marks a result of empty text
        return self._awaits_calculation and cell.value == 0

    def _load(self, data_only: bool) -> Any:
        import openpyxl

        file = self._stack.enter_context(self._path.open("rb"))
        with warnings.catch_warnings(action="ignore"):  # about styles that we do not read
            return self._stack.enter_context(closing(openpyxl.load_workbook(file, True, data_only=data_only)))


@contextmanager
def open_workbook(path: Path) -> Iterator[Workbook]:
    with ExitStack() as stack:
        yield Workbook(path, stack)


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers record a wrong size
    return sheet.iter_rows()


def _shown(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "e":
        return Unreadable(f"the error {value}")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Dated(value)
    return as_shown(value, cell.number_format or "General") if isinstance(value, int | float) else value


def _scan(source: IO[bytes]) -> Layout:
    from openpyxl.utils import range_boundaries

    has_formulas, hidden_rows, rest = False, 0, b""
    merged: dict[int, dict[int, int]] = defaultdict(dict)
    while block := source.read(2**22):
        text, _, rest = (rest + block).rpartition(b">")
        has_formulas = has_formulas or bool(_FORMULA.search(text + b">"))
        hidden_rows += len(_HIDDEN_ROW.findall(text))
        for area in _MERGED.findall(text):
            column, first, _, last = range_boundaries(area.decode())
            merged[first][column - 1] = last
    return Layout(has_formulas, hidden_rows, dict(merged))
