"""What a workbook's number format makes of a number. Rounding aside, we read what is shown or refuse it."""

import operator
import re
from functools import lru_cache
from typing import NamedTuple

from cmlapp_gym.tables.cells import Formatted, Unreadable

# Quoted text, an escaped letter, padding, a bracket, the word General, an exponent, or any one character.
_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|(?i:general)|[Ee][+-]|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*(-?[0-9]+\.?[0-9]*)\]")
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq, "<>": operator.ne}
_MULTIPLE = re.compile(
    r"(?i)(?<![a-zč])(k|m|mm|mn|mio|b|bn|bps?|tsd|thousands?|millions?|billions?)(?![a-zč])|[‰‱千万億]"
)
_DIGITS = ("0", "#", "?")


class _Section(NamedTuple):
    """The part of a format, between semicolons, that applies to some numbers."""

    condition: tuple[str, float] | None
    pieces: tuple[str | None, ...]  # literal text, and None for each digit of the whole part
    least_digits: int
    decimals: int
    unit: str
    percent_signs: int  # of those that multiply by 100
    coloured: bool
    scales: bool


def as_shown(value: float, code: str) -> float | Formatted | Unreadable:
    if code in ("General", "@"):
        return value
    section, for_negatives = _section_for(value, _sections(code))
    literal = "".join(filter(None, section.pieces))
    hides_sign = value < 0 and for_negatives and not (section.coloured or re.search("[-−(▲△▼]", literal))
    if value and (None not in section.pieces or hides_sign):
        return Unreadable(f"{value!r}, which its format {code!r} hides or shows as something else. Clear the format")
    number: float | None = value
    if section.scales or _MULTIPLE.search(literal) or re.search("[0-9]", literal) or section.unit.count("%") > 1:
        number = None if value else 0
    elif "%" in section.unit and not section.percent_signs:
        number = float(f"{value:.15g}") / 100 if "e" in f"{value:.15g}" else float(f"{value:.15g}e-2")
    return Formatted(number, "%" if "%" in section.unit else section.unit, _text(value, section), code)


def _section_for(value: float, sections: tuple[_Section, ...]) -> tuple[_Section, bool]:
    """The section that applies, and whether it is the one for negative numbers, which writes no sign itself."""
    if any(section.condition for section in sections):
        fitting = (part for part in sections if not (test := part.condition) or _TESTS[test[0]](value, test[1]))
        return next(fitting, sections[-1]), False
    index = 2 if value == 0 else int(value < 0)  # the sections are for positive, negative and zero
    return (sections[index], index == 1) if index < len(sections) else (sections[0], False)


def _text(value: float, section: _Section) -> str:
    """As a name. An id keeps its zeros and its dress, such as SKU-007; an amount stays as it is stored."""
    if value < 0 or value != int(value) or section.decimals or section.percent_signs or None not in section.pieces:
        return str(int(value) if value == int(value) else value)
    digits, parts = list(f"{int(value):0{section.least_digits}d}"), []
    first = section.pieces.index(None)
    for index, piece in reversed(list(enumerate(section.pieces))):
        if piece is None:  # a place for a digit, of which the first takes all that are left
            piece, digits = "".join(digits if index == first else digits[-1:]), digits[:-1]
        parts.append(piece)
    return "".join(reversed(parts)).strip()


@lru_cache(maxsize=1024)
def _sections(code: str) -> tuple[_Section, ...]:
    groups: list[list[str]] = [[]]
    for token in _TOKEN.findall(code):
        if token == ";":
            groups.append([])
        else:
            groups[-1].append(token)
    return tuple(map(_section, groups[:3]))


def _section(tokens: list[str]) -> _Section:
    condition = next(((match[1], float(match[2])) for match in map(_CONDITION.fullmatch, tokens) if match), None)
    pattern = "".join(
        token if token in (*_DIGITS, ".", ",", "/") else "E" * (token in ("E+", "E-", "e+", "e-")) for token in tokens
    )
    whole, _, fraction = pattern.partition(".")
    pieces = tuple(map(_piece, tokens))
    return _Section(
        condition=condition,
        pieces=pieces,
        least_digits=whole.count("0"),
        decimals=len(fraction) + ("E" in whole or "/" in whole),
        unit=re.sub(r"[-−+()▲△▼\s]", "", "".join(filter(None, pieces))),
        percent_signs=tokens.count("%"),
        coloured=any(re.fullmatch(r"\[[A-Za-z]+ ?[0-9]*\]", token) for token in tokens),
        scales=whole.endswith(",") or fraction.endswith(","),  # each such comma divides by 1,000
    )


def _piece(token: str) -> str | None:
    if token in (*_DIGITS, "@") or token.lower() == "general":
        return None
    if token.startswith("["):  # of brackets, only a currency shows, as in [$€-407]
        return token[2:-1].partition("-")[0] if token.startswith("[$") else ""
    if token[0] in '"\\':
        return token[1:].removesuffix('"')
    return "" if len(token) > 1 or token in ".,/" else token
