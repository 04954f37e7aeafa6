"""JSON Lines, a block of lines at a time, by Arrow's reader."""

import json
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError, InputWarning, TooLargeError
from cmlapp_gym.storage.encoding import blocks
from cmlapp_gym.tables.nested import Leaf, leaves_of, of_one_shape

DEEPEST = 32
_LONGEST_LINE = 2**24
_TEXT = re.compile(rb'"(?:[^"\\\n]++|\\.)*+"?')


class JsonBlocks:
    """Blocks of whole lines. All are scanned before any is read, since a field may first appear on the last line."""

    def __init__(self, label: str, line: str = "line") -> None:
        self.label, self._line = label, line  # for messages
        self._schemas, self.names = list[Any](), dict[str, None]()

    def scan(self, first_line: int, block: bytes) -> int:
        """Return its number of records."""
        self.require_shallow(first_line, block)
        table, schema = self._table(first_line, block, None)
        self._schemas.append(schema)
        self.names |= dict.fromkeys(leaves_of(table[:0]))
        return len(table)

    def cells(self, names: Iterable[str], index: int, block: bytes) -> list[Sequence[Any]]:
        """Of these fields, in the block that was scanned at this place, or in a start of it."""
        table, _ = self._table(1, block, self._schemas[index])
        found = leaves_of(table)
        return [found[name].cells() if name in found else [None] * len(table) for name in names]

    def _table(self, first_line: int, block: bytes, schema: Any) -> tuple[Any, Any]:
        """And the schema to read it by: with times left as text, as they were typed."""
        import pyarrow as pa
        from pyarrow import json as reader

        def read(content: bytes) -> Any:
            options = reader.ReadOptions(use_threads=False, block_size=len(content) + 1)
            table = reader.read_json(BytesIO(content), options, reader.ParseOptions(explicit_schema=schema))
            return table, pa.schema(list(_as_typed(pa.struct(list(table.schema)))))

        try:
            table, schema_found = read(block)
            if not any(map(_is_rounded, leaves_of(table).values())):
                return table, schema_found
        except pa.ArrowException:
            pass
        # A field changes its type or its shape, or is too long a number; or else a line is broken.
        records = []
        for number, line in enumerate(block.split(b"\n"), first_line):
            if line.strip() and (problem := _problem(line)):
                where = f"{self.label}, {self._line} {number:,}"
                raise InputError(f"{where}: {problem}. Each {self._line} must hold one JSON object.")
            records += [json.loads(line, parse_int=str, parse_float=str)] if line.strip() else []
        return read("\n".join(json.dumps(record or {}) for record in of_one_shape(records)).encode())

    def require_shallow(self, first_line: int, block: bytes) -> None:
        """Readers recurse, and a deep enough line would crash them."""
        letters = np.frombuffer(block + b"\n", np.uint8)
        ends = np.flatnonzero(letters == ord("\n"))
        opens = (letters == ord("{")) | (letters == ord("["))
        brackets = np.diff(np.searchsorted(np.flatnonzero(opens), ends), prepend=0)
        for index in np.flatnonzero(brackets > DEEPEST):
            bare = np.frombuffer(_TEXT.sub(b"", block[ends[index - 1] if index else 0 : ends[index]]), np.uint8)
            depth = np.cumsum(np.isin(bare, list(b"{[")).astype(int) - np.isin(bare, list(b"}]")))
            if depth.max(initial=0) > DEEPEST:
                where = f"{self.label}, {self._line} {first_line + index:,}"
                raise TooLargeError(f"{where} is nested too deeply. The limit is {DEEPEST} levels.")


class JsonLines:
    def __init__(self, path: Path, encoding: str) -> None:
        self._path, self._encoding, self._scanned = path, encoding, JsonBlocks(str(path))
        self.rows = sum(self._scanned.scan(*each) for each in self._blocks(warn=True))
        self.header = list(self._scanned.names)

    def first_cells(self, rows: int) -> list[Sequence[Any]]:
        if not self.header:
            return []
        _, block = next(self._blocks(warn=False))
        return self._scanned.cells(self.header, 0, b"\n".join(block.strip().split(b"\n", rows)[:rows]))

    def chunks(self, wanted: list[int]) -> Iterator[list[Sequence[Any]]]:
        for index, (_, block) in enumerate(self._blocks(warn=False)):
            yield self._scanned.cells([self.header[column] for column in wanted], index, block)

    def _blocks(self, warn: bool) -> Iterator[tuple[int, bytes]]:
        """Whole lines, with the number of the first."""
        rest, line = "", 1
        for block in blocks(self._path, self._encoding):
            whole, _, rest = (rest + block).rpartition("\n")
            if len(rest) > _LONGEST_LINE:
                raise TooLargeError(f"{self._path} has a line of over {_LONGEST_LINE:,} characters, which is the limit")
            if whole.strip():
                yield line, whole.lstrip("\ufeff").encode(errors="replace")
            line += block.count("\n")
        if last := rest.strip().encode(errors="replace"):
            self._scanned.require_shallow(line, last)
            if line == 1 or _problem(last) is None:
                yield line, last
            elif warn:
                warnings.warn(
                    f"{self._path}, line {line:,}: the last line is cut off, and is left out", InputWarning, 2
                )


def _is_rounded(leaf: Leaf) -> bool:
    """An id past 2⁶³ is read as a float, which loses its last digits."""
    from pyarrow import compute, types

    return types.is_floating(leaf.values.type) and (compute.max(leaf.values).as_py() or 0) > 2**53


def _problem(line: bytes) -> str | None:
    try:
        return None if isinstance(json.loads(line, parse_int=str), dict) else "it is not an object"
    except ValueError as error:
        return f"it is not valid JSON ({getattr(error, 'msg', error)})"


def _as_typed(kind: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_as_typed(field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(_as_typed(kind.value_type))
    return pa.string() if pa.types.is_timestamp(kind) else kind
