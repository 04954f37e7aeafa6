"""Read a text file, however it is encoded."""

import codecs
import re
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cmlapp_gym.errors import InputError, InputWarning, brief
from cmlapp_gym.storage.paths import naming_failures, require_file

LARGEST_TOML = 200e6

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Other scripts read as Windows-1252 give long runs of accents, and other Latin code pages put signs in words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0€£]{4}|[A-Za-z][¡-¬¯-³¶-¾‚„†‡ˆ‰‹›˜ƒ][A-Za-z]|Ã[\x80-\xbf]")


class TableOptions(NamedTuple):
    """What the user says about a table, where the file leaves it open."""

    columns: Mapping[str, str] | None = None  # from our field names to their headers
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def find_encoding(path: Path, given: str | None = None) -> str:
    """An encoding that decodes the whole file: the one it marks, the one given, UTF-8, or Windows-1252."""
    with naming_failures(path, "read"), path.open("rb") as file:
        head = file.read(4096)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None) or given
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None:
        if not _decodes(path, encoding):
            raise InputError(f"{path} is not valid {encoding} text")
        return encoding
    if _decodes(path, "utf-8"):
        return "utf-8"
    advice = "Save it as UTF-8, or name a table's encoding, as in --encoding cp1251."
    if not _decodes(path, "cp1252") or any(map(_NOT_WESTERN.search, blocks(path, "cp1252"))):
        raise InputError(f"{path} is not UTF-8, and does not look like Western European text. {advice}")
    warnings.warn(f"{path} is not UTF-8, so it was read as Windows-1252. Names wrong? {advice}", InputWarning, 2)
    return "cp1252"


def blocks(path: Path, encoding: str) -> Iterator[str]:
    with naming_failures(path, "read"), path.open(encoding=encoding) as file:
        while block := file.read(2**22):
            yield block


def read_toml(path: Path) -> dict[str, Any]:
    require_file(path, LARGEST_TOML)
    text = "".join(blocks(path, find_encoding(path)))
    try:
        return tomllib.loads(text.lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _decodes(path: Path, encoding: str) -> bool:
    try:
        has_nul = any("\0" in block for block in blocks(path, encoding))
    except UnicodeError:
        return False
    except (LookupError, TypeError):
        raise InputError(f"unknown encoding {brief(encoding)}. Examples: utf-8, cp1252, shift_jis.") from None
    if has_nul:
        raise InputError(f"{path} holds a NUL character, so it is not text, or not {encoding} text")
    return True
