"""Keep users' text as text in spreadsheets, terminals and charts."""

import re
from functools import cache
from typing import Any

_FORMULA = re.compile(r"'*\s*[=+\-@]")
# Control characters, and the marks that turn the direction of the text around them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_COMMAND = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_WIDE_FONTS = (
    "Noto Sans CJK JP",
    "Hiragino Sans",
    "PingFang SC",
    "Yu Gothic",
    "Microsoft YaHei",
    "Malgun Gothic",
    "WenQuanYi Zen Hei",
    "Arial Unicode MS",
)


def guard_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return "'" + text if _FORMULA.match(text) else text


def without_commands(text: str) -> str:
    """Spell out what a terminal would obey if it showed the file. A cell may hold tabs and line breaks."""
    return _COMMAND.sub(lambda match: ascii(match[0])[1:-1], text)


def as_cell(text: str) -> str:
    return guard_formula(without_commands(text))


def unguard_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey and SVG forbids."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


@cache
def text_style() -> dict[Any, Any]:
    """Settings for ``matplotlib.rc_context``."""
    from matplotlib.font_manager import fontManager

    installed = {font.name for font in fontManager.ttflist}
    families = ["DejaVu Sans", *(font for font in _WIDE_FONTS if font in installed), "sans-serif"]
    return {"font.family": families, "text.parse_math": False, "text.usetex": False}


def label(name: str, longest: int = 22) -> str:
    """A name cut in the middle, since similar products often differ at the end."""
    name = printable(name)
    return name if len(name) <= longest else f"{name[: longest - 8]}…{name[-7:]}"
