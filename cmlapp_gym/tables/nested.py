"""Nested values as flat columns. A field within a field gets a dotted name, and a list stays in its cell."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.tables.cells import Items, Unreadable


class Leaf(NamedTuple):
    values: Any  # an Arrow array
    sizes: Any = None  # of each row's list, if the values lie in lists

    def cells(self) -> Sequence[Any]:
        import pyarrow as pa

        values = self.values.dictionary_decode() if pa.types.is_dictionary(self.values.type) else self.values
        if getattr(values.type, "unit", None) == "ns":  # without pandas, Python has no type for these
            values = values.cast(pa.int64() if pa.types.is_duration(values.type) else pa.string())
        plain = hashable(values.to_pylist())
        if self.sizes is None:
            return plain
        stream = iter(plain)
        return [Items(islice(stream, size)) if size else None for size in self.sizes.to_pylist()]

    def first_cells(self, rows: int) -> Sequence[Any]:
        """Or none, if Python cannot hold them. That must not stop a table whose column nobody needs."""
        sizes = None if self.sizes is None else self.sizes[:rows]
        values = self.values[: rows if sizes is None else sum(filter(None, sizes.to_pylist()))]
        with suppress(OverflowError, ValueError):
            return Leaf(values, sizes).cells()
        return []


def leaves_of(table: Any) -> dict[str, Leaf]:
    """Of an Arrow table or batch."""
    arrays = (getattr(column, "combine_chunks", lambda column=column: column)() for column in table.columns)
    return dict(leaf for name, array in zip(table.column_names, arrays, strict=True) for leaf in leaves(name, array))


def leaves(name: str, array: Any) -> Iterator[tuple[str, Leaf]]:
    from pyarrow import compute, types

    if types.is_struct(array.type):
        for field, child in zip(array.type, array.flatten(), strict=True):
            yield from leaves(f"{name}.{field.name}", child)
    elif types.is_list(array.type) or types.is_large_list(array.type) or types.is_fixed_size_list(array.type):
        sizes = compute.list_value_length(array)
        for inner, leaf in leaves(name, array.flatten()):
            if leaf.sizes is None:  # lists within lists are left out
                yield inner, leaf._replace(sizes=sizes)
    else:
        yield name, Leaf(array)


def hashable(cells: Sequence[Any]) -> Sequence[Any]:
    kinds = set(map(type, cells))
    if odd := {kind for kind in kinds if kind.__hash__ is None or issubclass(kind, bytes | tuple)}:
        marks = {kind: Unreadable(f"a {kind.__name__} value, not text or a number") for kind in odd}
        cells = [marks.get(type(cell), cell) for cell in cells]
    return [str(cell) if type(cell) is bool else cell for cell in cells] if bool in kinds else cells  # True == 1


def of_one_shape(values: list[Any]) -> list[Any]:
    """As Arrow needs them. A field may be an object here, a list there and a plain value elsewhere.

    Beside objects, anything else goes into an object of its own. Beside lists, a value becomes a list. Every value
    becomes text.
    """
    if any(isinstance(value, dict) for value in values):
        records = [value if value is None or isinstance(value, dict) else {"": str(value)} for value in values]
        present = [record for record in records if record]
        keys = dict.fromkeys(key for record in present for key in record)
        rows = zip(*(of_one_shape([record.get(key) for record in present]) for key in keys), strict=True)
        return [dict(zip(map(_valid, keys), next(rows), strict=True)) if record else None for record in records]
    if any(isinstance(value, list | np.ndarray) for value in values):
        lists = [
            [] if value is None else list(value) if isinstance(value, list | np.ndarray) else [value]
            for value in values
        ]
        items = iter(of_one_shape([item for each in lists for item in each]))
        return [list(islice(items, len(each))) or None for each in lists]
    return [None if value is None else _valid(value) for value in values]


def _valid(value: Any) -> str:
    return str(value).encode(errors="replace").decode()
