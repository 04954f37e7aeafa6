"""The one table reader, for catalogues and logs.

A column is held as its distinct cells and a code for each row, so a long log parses each spelling once.
"""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import count, takewhile
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, InputWarning, brief
from cmlapp_gym.kernels.arrays import Flags, Floats
from cmlapp_gym.runtime.memory import without_collection
from cmlapp_gym.storage.encoding import TableOptions
from cmlapp_gym.storage.safe_text import unguard_formula
from cmlapp_gym.tables import cells
from cmlapp_gym.tables.headers import Headers, MissingColumnsError, Packer, Schema, headers_left, key_of, keys_of
from cmlapp_gym.tables.json_cells import with_json_cells
from cmlapp_gym.tables.sources import Coded, Source, open_source

Codes = NDArray[np.int32]
Value = TypeVar("Value")
_MANY_CELLS = 100_000  # distinct ones; a column with more holds ids or times, and takes much memory
_MOST_TRIED = 1000


class Column(NamedTuple):
    header: str
    distinct: list[Any]
    codes: Codes

    def where(self, test: Callable[[Any], Any]) -> Flags:
        return np.fromiter(map(test, self.distinct), bool, len(self.distinct))[self.codes]

    def blank(self) -> Flags:
        return self.where(cells.is_blank)


def extra_field(header: str) -> str:
    return f"column {header}"


def _namesake(field: str, number: int) -> str:
    return f"{field} {number}"


class InputTable:
    """The columns of ``source`` that ``schema`` asks for, without its empty rows."""

    def __init__(
        self,
        source: Any,
        schema: Schema,
        options: TableOptions,
        extra: Sequence[str] = (),
        refusal: Callable[[str, Source, Mapping[str, str]], str | None] = lambda *_: None,
    ) -> None:
        """Each ``extra`` header that is there becomes the field ``extra_field(header)``, even if it has another.

        If columns are missing, ``refusal`` may word the error, from the header's place and the columns that were named.
        """
        if options.decimal is not None:
            checks.option("decimal mark", options.decimal, (".", ","))
        headers = Headers(schema, options.columns)
        with _opened(source, headers, options) as opened:
            place = f"{opened.label}, row {opened.header_row}" if opened.header_row else opened.label
            headers = headers.of_its_shape(opened.header, opened.first_cells)
            self.schema, titles = headers.schema, list(map(cells.as_text, opened.header))
            try:
                found = headers.locate(opened.header, place)
            except MissingColumnsError as error:
                raise InputError(refusal(place, opened, options.columns or {}) or str(error)) from None
            extras = {extra_field(header): at for header in extra if (at := _column_of(header, titles)) is not None}
            namesakes = headers.namesakes(opened.header, found)
            extras |= {_namesake(field, n): at for field in namesakes for n, at in enumerate(namesakes[field])}
            read = list(dict.fromkeys([*found.values(), *extras.values()]))
            others = [at for at, title in enumerate(titles) if title and at not in read and titles.count(title) == 1]
            watched = (at for at in others if re.search(self.schema.watched, key_of(titles[at]) or "_"))
            kept = list(dict.fromkeys([*others[: self.schema.most_unused], *watched]))
            others = list(dict.fromkeys([*kept, *(at for _, at in headers.near_misses if at not in read)]))
            with without_collection():
                packers = {
                    read.index(found[field]): pack for field, pack in self.schema.packers.items() if field in found
                }
                encoded = _encode(opened.chunks([*read, *others]), len(read), len(others), packers)
        at_hand = {at: Column(titles[at], *column) for at, column in zip([*read, *others], encoded, strict=True)}
        self._columns = {field: at_hand[at] for field, at in (found | extras).items()}
        self.unused = [at_hand[at] for at in kept if at_hand[at].distinct]
        self._other_headers = [title for at, title in enumerate(titles) if at not in found.values()]
        # By field: a column that is, or seems, meant for it, and was not used. With what is wrong, and what to do.
        self.unread = self._offer([(field, at_hand[at]) for field, at in headers.near_misses if at not in read], place)
        self.unread |= {field: doubt for field, doubt in headers.undecided.items() if field not in found}
        self.guessed, needed = headers.guessed, {field for group in self.schema.required for field in group}
        self.tolerated = {*filter(headers.tolerates, found), *(self.guessed.keys() - needed), *extras}
        blanks = [self._columns[field].blank() for field in found.keys() - self.tolerated or found]
        if (empty := np.logical_and.reduce(blanks)).all():
            raise InputError(f"{opened.label} has no rows under its header")
        self.titles = titles
        self.label, self.rows = opened.label, np.arange(len(empty), dtype=np.int32) + (opened.header_row + 1)
        self.take(~empty)
        self._given_mark, self._usual_mark = options.decimal, opened.usual_mark
        self._guards_formulas = opened.guards_formulas
        for field in self._columns:
            if field not in self.tolerated:
                self._refuse_kind(field, cells.Unreadable, "")

    def _offer(self, near_misses: list[tuple[str, Column]], place: str) -> dict[str, str]:
        """An optional column under a slightly wrong header would change results without a word."""
        unread: dict[str, str] = {}
        for field, column in near_misses:
            if field in unread or (column.distinct and all(map(cells.is_missing, column.distinct))):
                continue
            text = f"{place}: column {column.header!r} was ignored."
            if self.schema.readable.get(field, lambda _: True)(column.distinct[:_MOST_TRIED]):
                unread[field] = f"{text} If it holds {field}, say --column {field}={column.header!r}."
            elif field in self.schema.hints:
                unread[field] = f"{text} Its name suggests the field {field}, but its cells cannot be read as that."
        for text in unread.values():
            warnings.warn(text, InputWarning, 3)
        return unread

    def with_namesakes(self, field: str) -> list[Column]:
        """Its column and the others of that name, which then leave the table."""
        others = takewhile(self.__contains__, (_namesake(field, n) for n in count()))
        return [self[field], *map(self._columns.pop, list(others))]

    def other_headers(self) -> str:
        """A sentence that lists those that hold no field."""
        return headers_left(self._other_headers)

    def take(self, rows: NDArray[Any]) -> None:
        self.change(lambda column: column._replace(codes=column.codes[rows]))
        self.rows = self.rows[rows]

    def change(self, changed: Callable[[Column], Column]) -> None:
        self._columns = {field: changed(column) for field, column in self._columns.items()}
        self.unused = list(map(changed, self.unused))

    def __getitem__(self, field: str) -> Column:
        return self._columns[field]

    def get(self, field: str) -> Column | None:
        return self._columns.get(field)

    def __setitem__(self, field: str, column: Column) -> None:
        self._columns[field] = column

    def __delitem__(self, field: str) -> None:
        del self._columns[field]

    def __contains__(self, field: str) -> bool:
        return field in self._columns

    def where(self, field: str, index: int) -> str:
        return f"{self.label}, row {self.rows[index]}, column {self._columns[field].header!r}"

    def header(self, field: str) -> str:
        return self._columns[field].header

    def optional(self, field: str, read: Callable[[], Value]) -> Value | None:
        """What ``read`` makes of a column. None if it is not there, or is tolerated and cannot be used."""
        if field not in self:
            return None
        try:
            self._refuse_kind(field, cells.Unreadable, "")
            return read()
        except InputError as error:
            if field not in self.tolerated:
                raise
            self.unread[field] = f"{str(error).rstrip('.')}. So that column is not used as the {field}."
            warnings.warn(self.unread[field], InputWarning, 2)
            return None

    def names(self, field: str, may_be_blank: bool = False) -> tuple[list[str], Codes]:
        """``text`` that people will read, so it must be spelt as they see it."""
        self._refuse_kind(field, cells.Dated, "which the sheet holds as a date. Format the column as text")
        return self.text(field, may_be_blank)

    def text(self, field: str, may_be_blank: bool = False) -> tuple[list[str], Codes]:
        """The distinct texts in order of first use, and each row's index among them: −1 for a blank."""
        column = self._columns[field]
        self._refuse_kind(field, cells.Items, "which is a list")
        if not may_be_blank:
            self._refuse(field, column.blank(), "")
        spellings = map(cells.as_text, column.distinct)
        return _merge_equal(map(unguard_formula, spellings) if self._guards_formulas else spellings, column.codes)

    def ids(self, field: str) -> tuple[list[str], Codes]:
        """``text`` in which a word such as n/a is a blank."""
        texts, codes = self.text(field, may_be_blank=True)
        blank = list(map(cells.is_no_name, texts))
        return texts, np.where(np.append(blank, True)[codes], np.int32(-1), codes) if any(blank) else codes

    def join_keys(self, field: str) -> tuple[list[str], Codes]:
        """``ids`` that only join rows, so full-width digits and letters count as the plain ones."""
        texts, codes = self.ids(field)
        if all(map(str.isascii, texts)):
            return texts, codes
        return _merge_equal((unicodedata.normalize("NFKC", text) for text in [*texts, ""]), codes)

    def counts(self, field: str) -> Floats:
        """Whole numbers, where yes is 1 and no is 0. Blanks are NaN."""
        column = self._columns[field]
        values = np.fromiter(map(cells.as_count, column.distinct), float)[column.codes]
        self._refuse(
            field, np.isnan(values) & ~column.where(cells.is_missing), "but must be 0 or 1, yes or no, true or false"
        )
        return values

    def in_percent(self, field: str) -> bool:
        column = self._columns[field]
        spelt = (cell.unit if isinstance(cell, cells.Formatted) else str(cell) for cell in column.distinct)
        return bool(re.search(r"%|percent|pct", column.header.lower())) or any("%" in text for text in spelt)

    def numbers(self, ranges: Mapping[str, checks.Range], may_be_blank: Iterable[str] = ()) -> dict[str, NDArray[Any]]:
        """Those of the fields that are there; blanks as NaN, or inf in an endless range.

        Read together, they settle the decimal mark.
        """
        readings = {
            field: self._readings(field, field in may_be_blank, ranges[field].endless)
            for field in ranges
            if field in self
        }
        column_marks = {field: self._column_mark(field, both) for field, both in readings.items()}
        shown = set(column_marks.values()) - {None}
        result = {}
        for field, both in readings.items():
            mark = column_marks[field] or (next(iter(shown)) if len(shown) == 1 else None)
            values = self._under_mark(field, both, mark, ranges[field], use_usual=not shown)
            known = ~np.isnan(values)
            checked = checks.numbers(
                field, np.where(known, values, ranges[field].high), ranges[field], partial(self.where, field)
            )
            result[field] = checked if known.all() else values
        return result

    def _readings(self, field: str, may_be_blank: bool, endless: bool) -> Floats:
        """Each distinct cell's value under a decimal point (row 0) and a decimal comma (row 1)."""
        column = self._columns[field]
        readings = list(map(cells.as_limit if endless else cells.as_number, column.distinct))
        both = np.array([[reading.point for reading in readings], [reading.comma for reading in readings]])
        unread = np.isnan(both).all(axis=0)[column.codes]
        misshown = np.array([isinstance(cell, cells.Formatted) and cell.number is None for cell in column.distinct])
        self._refuse(field, misshown[column.codes], "which shows another number than it holds. Clear the format")
        self._refuse(
            field, (unread & ~column.where(cells.is_missing)) if may_be_blank else unread, "but must be a number"
        )

        units = np.array([reading.unit for reading in readings])
        currencies = list(dict.fromkeys(units[(units != "") & (units != "%")].tolist()))
        if len(currencies) > 1:
            self._refuse(field, (units == currencies[1])[column.codes], f"but an earlier row is in {currencies[0]}")
        if "%" in column.header:
            bare = units != "%"
            if not (both[:, bare] > 1).any():
                unclear = bare & (both > 0).any(axis=0)
                self._refuse(field, unclear[column.codes], "which may be a share or a percentage. Add % to the cells")
            both[:, bare] /= 100
        return both

    def _column_mark(self, field: str, both: Floats) -> str | None:
        """The decimal mark that the user names or this column proves."""
        codes = self._columns[field].codes
        only = {".": np.isnan(both[1]) & ~np.isnan(both[0]), ",": np.isnan(both[0]) & ~np.isnan(both[1])}
        proven = sorted((mark for mark in only if only[mark].any()), key=lambda mark: only[mark].argmax())
        mark = self._given_mark or next(iter(proven), None)
        if mark is not None:
            reason = "the decimal mark was given as" if self._given_mark else "an earlier row has the decimal mark"
            self._refuse(field, only["," if mark == "." else "."][codes], f"but {reason} {mark!r}")
        return mark

    def _under_mark(self, field: str, both: Floats, mark: str | None, allowed: checks.Range, use_usual: bool) -> Floats:
        column = self._columns[field]
        differ = (both[0] != both[1]) & ~np.isnan(both[0])
        if mark is None and differ.any():
            whole = [sign for sign, values in zip(".,", both, strict=True) if not (values[differ] % 1).any()]
            # 1.234 is plain where points are usual, but 1,234 never is.
            plain = use_usual and (np.abs(both[0]) < np.abs(both[1]))[differ].all()
            if allowed.whole and len(whole) == 1:
                mark = whole[0]
            elif plain:
                mark = self._usual_mark
            if mark is None:
                advice = "Say which is the decimal mark, with --decimal . or --decimal ,"
                self._refuse(field, differ[column.codes], f"which may hold decimals or thousands. {advice}")
        return both[int(mark == ",")][column.codes]

    def _refuse_kind(self, field: str, kind: type, reason: str) -> None:
        column = self._columns[field]
        if kind in set(map(type, column.distinct)):
            self._refuse(field, column.where(lambda cell: type(cell) is kind), reason)

    def _refuse(self, field: str, bad: Flags, reason: str) -> None:
        if bad.any():
            index, column = int(bad.argmax()), self._columns[field]
            cell = column.distinct[column.codes[index]]
            what = cell if isinstance(cell, cells.Unreadable) else f"{brief(cell)}, {reason}"
            raise InputError(f"{self.where(field, index)} is {'empty' if cells.is_blank(cell) else what}")


def has_column(source: Any, schema: Schema, options: TableOptions, header: str) -> bool:
    with _opened(source, Headers(schema, None), options) as opened:
        return key_of(header) in map(key_of, opened.header)


def _opened(source: Any, headers: Headers, options: TableOptions) -> AbstractContextManager[Source]:
    return with_json_cells(partial(open_source, source, headers, options.encoding, options.sheet))


def _merge_equal(spellings: Iterable[str], codes: Codes) -> tuple[list[str], Codes]:
    """The distinct spellings, and the codes as indices among those. An empty one becomes −1."""
    texts: dict[str, int] = {}
    recode = np.fromiter((texts.setdefault(text, len(texts)) if text else -1 for text in spellings), np.int32)
    return list(texts), recode[codes]


def _column_of(header: str, titles: list[str]) -> int | None:
    """As typed, or else in any case and spacing, or else nested."""
    tests = (
        header.__eq__,
        lambda title: key_of(title) == key_of(header),
        lambda title: key_of(header) in keys_of(title),
    )
    return next((at for test in tests for at, title in enumerate(titles) if test(title)), None)


def _encode(
    chunks: Iterable[list[Any]], needed: int, unused: int, packers: Mapping[int, Packer]
) -> list[tuple[list[Any], Codes]]:
    """Each column's distinct cells and codes. An unused one that is given up has neither.

    One that has a packer and many cells packs them in batches, and may then list one twice.
    """
    books: dict[int, dict[Any, int]] = {index: defaultdict(count().__next__) for index in range(needed + unused)}
    parts, distinct = [list[Codes]() for _ in books], [list[Any]() for _ in books]
    for chunk in chunks:
        for index, book in list(books.items()):
            run, rows = chunk[index] if isinstance(chunk[index], Coded) else (chunk[index], slice(None))
            parts[index].append(np.fromiter(map(book.__getitem__, run), np.int32, len(run))[rows])
            if index >= needed and len(book) > _MANY_CELLS:
                del books[index], parts[index][:]
            elif index in packers and len(book) > _MANY_CELLS:
                distinct[index] += packers[index](list(book))
                book.clear()
    for index, book in books.items():
        distinct[index] += packers[index](list(book)) if distinct[index] and book else book
    codes = (np.concatenate([np.empty(0, np.int32), *part]) for part in parts)
    return list(zip(distinct, codes, strict=True))
