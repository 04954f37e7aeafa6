"""Keep users' text as text in spreadsheets, terminals and charts."""

import re

_FORMULA = re.compile(r"'*\s*[=+\-@]")
# Control characters, and the marks that turn the direction of the text around them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def guard_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return "'" + text if _FORMULA.match(text) else text


def unguard_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey and SVG forbids."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
