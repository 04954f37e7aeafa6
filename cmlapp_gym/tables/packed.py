"""Compressed files: gzip, bzip2, xz, Zstandard, and a zip of one file."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cmlapp_gym.errors import InputError, TooLargeError
from cmlapp_gym.storage.paths import naming_damage, naming_failures


def is_packed(path: Path) -> bool:
    return _opener(path) is not None


@contextmanager
def unpacked(path: Path, largest: float) -> Iterator[Path]:
    """A temporary file with the content."""
    opener = _opener(path)
    assert opener
    with TemporaryDirectory() as folder:
        inner = Path(folder, path.stem)
        with naming_damage(path, "a compressed file"), opener(path) as source, inner.open("wb") as target:
            while block := source.read(2**22):
                if target.tell() + len(block) > largest:
                    raise TooLargeError(f"{path} unpacks to over {largest / 1e9:g} GB, which is the limit")
                target.write(block)
        if is_packed(inner):
            raise InputError(f"{path} holds another compressed file. Unpack that first.")
        yield inner


def _opener(path: Path) -> Callable[[Path], Any] | None:
    with naming_failures(path, "read"), path.open("rb") as file:
        head = file.read(10)
    if head.startswith(b"PK\x03\x04"):
        return _only_member if path.suffix.lower() == ".zip" else None  # a workbook is a zip too
    openers: dict[bytes, Callable[[Path], Any]] = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh\d1AY&SY": bz2.open,
        rb"\xfd7zXZ": lzma.open,
        rb"\(\xb5/\xfd": _zstandard,
    }
    return next((opener for magic, opener in openers.items() if re.match(magic, head)), None)


def _zstandard(path: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(path, compression="zstd")


@contextmanager
def _only_member(path: Path) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files. Unpack the one to read.")
        with archive.open(names[0]) as member:
            yield member
