"""What to tell a user whose table lacks some columns of a log: the shape that its first rows fit, and every flag."""

import re
import shlex
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.tables.cells import are_counts, are_numbers, as_count, as_text, is_missing
from cmlapp_gym.tables.headers import Headers, Schema, headers_left, key_of
from cmlapp_gym.tables.sources import Source
from cmlapp_gym.tables.times import are_times
from cmlapp_shop.dialects import DIALECTS
from cmlapp_shop.logs.schemas import EVENTS, LISTS, LONG, are_displays

_EVENT_WORDS = set(map(key_of, chain(*DIALECTS["events"]["words"].values())))
_NO_NAME = re.compile(r"(unnamed|column|col|field|[cfvx])?\d*")  # as programs make them up; or a row of numbers
_MANY_COLUMNS = 12
_MOST_KINDS = 6  # of events, among the first rows
_EXAMPLE = (
    "A log has one row for each product shown, not a column for each, like this: "
    "visit,product,position,chosen | 1,Mug,1,0 | 1,Tray,2,1 | 2,Tray,1,0"
)


class Sample:
    """The first cells of a column."""

    def __init__(self, header: str, cells: Sequence[Any]) -> None:
        self.header, self.cells = header, [cell for cell in cells if not is_missing(cell)]
        self.distinct = set(map(as_text, self.cells))
        self.counts = np.array(list(map(as_count, cells))) if self.cells and are_counts(self.cells) else None
        self.is_text = bool(self.cells) and not (self.counts is not None or are_numbers(self.cells))
        self.is_text &= not are_times(self.cells)

    def is_flags(self) -> bool:
        return self.counts is not None and np.nanmax(self.counts) == 1

    def is_lists(self) -> bool:
        return are_displays(self.cells)

    def is_names(self) -> bool:
        return self.is_text and len(self.distinct) > 1 and not self.is_in_runs()

    def is_in_runs(self) -> bool:
        """As the ids of visits are."""
        texts = list(map(as_text, self.cells))
        runs = 1 + sum(this != last for this, last in zip(texts[1:], texts, strict=False))
        return len(self.distinct) > 1 and runs <= 1.2 * len(self.distinct) and runs < 0.8 * len(texts)

    def is_positions(self) -> bool:
        """They begin at the top, and mostly count on from one row to the next."""
        if self.counts is None:
            return False
        seen = np.unique(self.counts[~np.isnan(self.counts)])
        from_the_top = len(seen) > 1 and seen[0] <= 1 < seen[-1] and (np.diff(seen) == 1).all()
        return bool(from_the_top and len(seen) < len(self.cells) and np.mean(np.diff(self.counts) == 1) >= 0.3)

    def is_amounts(self) -> bool:
        """Counts that neither number the rows nor group them."""
        if self.counts is None or self.is_flags() or self.is_positions() or self.is_in_runs():
            return False
        return not (np.diff(self.counts) == 1).all()

    def is_known_events(self) -> bool:
        return self.is_text and len(set(map(key_of, self.distinct)) & _EVENT_WORDS) > 0

    def is_events(self) -> bool:
        """A few words, of which one is by far the most usual."""
        texts = list(map(as_text, self.cells))
        is_few = self.is_text and 1 < len(self.distinct) <= min(_MOST_KINDS, len(texts) / 2)
        return self.is_known_events() or (is_few and max(map(texts.count, self.distinct)) > 0.5 * len(texts))


class Shape(NamedTuple):
    text: str
    schema: Schema
    needs: Mapping[str, Callable[[Sample], bool]]  # by field: whether a column could be it, in the order of choosing


_LONG = Shape(
    "a row for each product shown",
    LONG,
    {"chosen": Sample.is_flags, "visit": Sample.is_in_runs, "product": Sample.is_names},
)
_TOTALS = Shape(
    "a table of totals",
    LONG,
    {"product": lambda each: each.is_text, "impressions": Sample.is_amounts, "chosen": Sample.is_amounts},
)
_EVENTS = Shape(
    "a row for each event",
    EVENTS,
    {"event": Sample.is_events, "session": Sample.is_in_runs, "product": Sample.is_names},
)
_LISTS = Shape("a row for each display", LISTS, {"product": Sample.is_lists, "chosen": Sample.is_names})


def refusal(place: str, source: Source, columns: Mapping[str, str]) -> str | None:
    """``columns`` are those that the user has named. None if the cells tell no more than the headers did."""
    titles = list(map(as_text, source.header))
    samples = list(map(Sample, titles, source.first_cells))
    if not any(sample.cells for sample in samples):
        return f"{source.label} has no rows under its header"
    width = len(titles) + source.nameless
    unnamed = source.nameless + sum(bool(_NO_NAME.fullmatch(key_of(title))) for title in titles)
    if not columns and unnamed > 0.7 * width:
        if width >= _MANY_COLUMNS:
            return f"{source.label}: this cannot be a log, as it has {width} columns, mostly without names. {_EXAMPLE}"
        return f"{place}: these columns have no names. Put a row of headers above them. {_EXAMPLE}"

    def found_for(shape: Shape) -> dict[str, int]:
        named = {field: header for field, header in columns.items() if field in shape.schema.fields}
        with warnings.catch_warnings(action="ignore"):  # they have been given once
            return Headers(shape.schema, named).find(source.header, place)

    shape = _shape_of(samples, found_for(_LONG), found_for(_EVENTS))
    if shape is None and not columns:
        return (
            f"{place}: this cannot be a log, as no column seems to say what was picked. "
            f"{headers_left(titles).replace('other ', '')} {_EXAMPLE}"
        )
    shape = shape or _LONG
    found = found_for(shape)
    left = [sample for at, sample in enumerate(samples) if at not in found.values()]
    others, guessed = headers_left([sample.header for sample in left]), _guesses(shape, found, left)
    flags = [f"--column {field}={shlex.quote(each.header) if each else 'HEADER'}" for field, each in guessed.items()]
    kinds = [guessed.get("event"), *(samples[found[field]] for field in ("event", "subtype") if field in found)]
    if shape is _EVENTS and not any(each.is_known_events() for each in filter(None, kinds)):
        flags += ["--event WORD=shown", "--event WORD=picked"]
    if not (needed := ", and a column ".join(field for field in guessed if field != "position")):
        return None
    guess = "The headers in these flags are guessed from the cells, so check them." if any(guessed.values()) else ""
    example = f"{_EXAMPLE}." if shape is _LONG and "product" in guessed and not guessed["product"] else ""
    looks = f"{place}: this looks like {shape.text}, and such a log needs a column {needed}."
    parts = looks, example, others, guess, "Say:"
    return " ".join([*filter(None, parts), *flags])


def _shape_of(samples: list[Sample], as_long: Mapping[str, int], as_events: Mapping[str, int]) -> Shape | None:
    has_flags = any(each.is_flags() for each in samples)
    has_visits = any(each.is_in_runs() and not each.is_flags() for each in samples)
    if "chosen" not in as_long and any(each.is_known_events() for each in samples):
        return _EVENTS
    if any(each.is_lists() for each in samples) and not has_flags:
        return _LISTS
    has_prices = all(any(word in key_of(each.header) for each in samples) for word in ("price", "cost"))
    if has_prices and not as_long.keys() & {"visit", "impressions", "chosen"}:
        return None  # it is a catalogue
    picks = [samples[as_long["chosen"]]] if "chosen" in as_long else samples
    amounts = [each for each in samples if each.is_amounts()]
    can_be_totals = "impressions" in as_long or (
        "visit" not in as_long and any(_is_within(each, more) for each in picks for more in amounts)
    )
    if can_be_totals and not (has_flags and has_visits and "impressions" not in as_long):
        return _TOTALS
    if has_flags or "chosen" in as_long:
        return _LONG
    if "event" in as_events or any(each.is_events() for each in samples):
        return _EVENTS
    return _LONG if "visit" in as_long else None


def _is_within(picks: Sample, shown: Sample) -> bool:
    if picks is shown or picks.counts is None or shown.counts is None or picks.is_positions():
        return False
    return not (picks.counts > shown.counts).any()


def _guesses(shape: Shape, found: Mapping[str, int], left: list[Sample]) -> dict[str, Sample | None]:
    """For each field that is missing, the one column that could be it. Positions are named only if there is one."""
    is_joined = shape is _EVENTS and found.keys() & {"visit", "user"}
    fields = [field for field in shape.needs if field not in found and not (field == "session" and is_joined)]
    guessed: dict[str, Sample | None] = {}
    for field in fields:
        fitting = [each for each in left if shape.needs[field](each) and each not in guessed.values()]
        if shape.needs[field] is Sample.is_amounts:  # most are shown, fewer are picked, and fewer still are bought
            fitting = sorted(fitting, key=lambda each: -np.nansum(np.asarray(each.counts)))[:1]
        if shape.needs[field] is Sample.is_in_runs:  # whatever else holds for a whole visit changes less often
            fitting = sorted(fitting, key=lambda each: -len(each.distinct))[:1]
        guessed[field] = fitting[0] if len(fitting) == 1 else None
    places = [each for each in left if each.is_positions() and each not in guessed.values()]
    return guessed | ({"position": places[0]} if len(places) == 1 and "position" not in found else {})
