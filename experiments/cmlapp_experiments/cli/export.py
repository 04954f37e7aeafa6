"""A display for a shop's own software: `position,product`, with each id as it was typed."""

import csv
import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from cmlapp_gym.errors import InputWarning, brief
from cmlapp_gym.storage.paths import write_text
from cmlapp_gym.storage.safe_text import guard_formula, without_commands

# An id such as -12 or @home stays. Only what could call something is guarded.
_RUNS = re.compile(r"\s*(=|[+@-].*[(|!])", re.DOTALL)


def write_display(path: Path, shown: Iterable[tuple[int, str]], overwrite: bool) -> None:
    csv.writer(text := io.StringIO()).writerows(
        [("position", "product"), *((at, _safe(name)) for at, name in sorted(shown))]
    )
    write_text(path, text.getvalue(), overwrite)


def _safe(name: str) -> str:
    if (spelt_out := without_commands(name)) != name:
        warnings.warn(f"{brief(name)} holds a control character, which is exported spelt out", InputWarning, 2)
        name = spelt_out
    if not _RUNS.match(name):
        return name
    warnings.warn(f"a spreadsheet would run {brief(name)}, so it is exported after an apostrophe", InputWarning, 2)
    return guard_formula(name)
