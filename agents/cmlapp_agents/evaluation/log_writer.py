"""Write a log, a piece at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError
from cmlapp_gym.storage.paths import atomic, require_writable
from cmlapp_gym.storage.safe_text import as_cell

_WRITTEN: tuple[str, ...] = ("visit", "product", "position", "chosen", "world", "downloads", "converted", "profit")


@contextmanager
def log_writer(
    path: Path, names: Sequence[str], segments: Sequence[str], with_stock: bool, overwrite: bool
) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that appends rows, given every field's column, with products and segments by index."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    kind = path.suffix.lower()
    if kind not in (".csv", ".parquet"):
        raise InputError(f"{path}: the name of a log must end in .csv or .parquet")
    words = {"product": names, "segment": segments} if segments else {"product": names}
    labels = {field: pa.array([*map(as_cell, texts)] if kind == ".csv" else [*texts]) for field, texts in words.items()}
    types = {"product": pa.string(), "segment": pa.string(), "profit": pa.float64()}
    fields, version = _WRITTEN, "1"
    if with_stock:
        fields, version = (*fields, "stock"), "2"
    if segments:
        fields, version = (*fields, "segment"), "3"
    schema = pa.schema([(field, types.get(field, pa.int64())) for field in fields], {"cmlapp_log_format": version})

    def append(columns: Mapping[str, Any]) -> None:
        named = {**columns, **{field: texts.take(columns[field]) for field, texts in labels.items()}}
        if with_stock:  # blank where it is unlimited
            named["stock"] = pa.array(columns["stock"], mask=np.isinf(columns["stock"]))
        writer.write_table(pa.table(named, schema))

    require_writable([path], overwrite)
    with atomic(path, overwrite) as draft, draft.open("wb") as file:
        if kind == ".csv":
            file.write(",".join(fields).encode() + b"\n")
            writer = csv.CSVWriter(file, schema, write_options=csv.WriteOptions(include_header=False))
        else:
            writer = parquet.ParquetWriter(file, schema)
        with writer:
            yield append
