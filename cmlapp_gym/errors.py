"""The errors and the warning that bad input gets."""

import difflib
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray


class InputError(ValueError):
    """Input that cannot be used. The message names the cause."""


class TooLargeError(InputError):
    """A problem past a stated limit, refused before any work is done."""


class DivergenceError(InputError, ArithmeticError):
    """A fit whose numbers ran away."""


class InputWarning(UserWarning):
    """Input that was used on an assumption that is worth checking."""


def brief(value: object) -> str:
    """A value as a message quotes it: escaped, and cut short."""
    text = repr(value.item() if hasattr(value, "item") and getattr(value, "shape", None) == () else value)
    return text if len(text) <= 60 else text[:57] + "..."


def unknown(what: str, given: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not one of ``known``, with the likely spelling."""
    known = list(known)
    close = difflib.get_close_matches(str(given)[:100], known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"unknown {what} {brief(given)}.{hint} Choose from: {', '.join(known)}.")


def listing(
    names: Sequence[str] | NDArray[np.int64], which: NDArray[np.bool_ | np.integer] | slice = slice(None)
) -> str:
    """The names that a mask or some indices pick, each once and in their own order, as a message quotes them."""
    indices = np.unique(np.arange(len(names))[which])
    more = f" and {len(indices) - 5:,} more" if len(indices) > 5 else ""
    return ", ".join(brief(names[index]) for index in indices[:5]) + more


def warn_of_look_alikes(label: str, what: str, names: Sequence[str]) -> None:
    """Names stay as typed, so a slip of case or spacing would split one in two without a word."""
    first: dict[str, str] = {}
    for name in names:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if first.setdefault(key, name) != name:
            pair = f"{brief(first[key])} and {brief(name)}"
            warnings.warn(f"{label}: {pair} look alike, but count as two {what}", InputWarning, 2)
            return
