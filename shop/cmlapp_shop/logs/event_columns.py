"""Which column says what happened, and to which product. Each kind of event may keep that in a field of its own."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, InputWarning, brief
from cmlapp_gym.kernels.arrays import Flags
from cmlapp_gym.tables.cells import Items, as_text
from cmlapp_gym.tables.headers import choice_of_columns, key_of, keys_of
from cmlapp_gym.tables.table import Column, InputTable, extra_field
from cmlapp_shop.dialects import DIALECTS
from cmlapp_shop.logs.shaped import Shaped

Kinds = NDArray[np.int8]
SHOWN, PICKED, BOUGHT, IGNORED = range(4)
KINDS = ("shown", "picked", "bought", "ignored")
_WORDS = DIALECTS["events"]["words"]
_VIEWS = dict.fromkeys(_WORDS["views"], SHOWN)
OTHER_HEADERS = DIALECTS["events"]["of_an_interaction"]


def read_kinds(table: InputTable, given: Mapping[str, str], shaped: Shaped) -> Kinds:
    """Each row's. Afterwards the table's column of events holds the word that settled it."""
    known = {key_of(word): kind for kind in (SHOWN, PICKED, BOUGHT) for word in _WORDS[KINDS[kind]]}
    known |= {key_of(word): KINDS.index(checks.option("kind of event", kind, KINDS)) for word, kind in given.items()}
    table["event"] = column = _words(table, _VIEWS | known)
    if not column.where(lambda word: known.get(key_of(word)) == SHOWN).any():
        known = _VIEWS | known  # beside impressions, a view is of the product's page
    kind = np.array([known.get(key_of(word), IGNORED) for word in column.distinct], np.int8)[column.codes]
    counts = Counter[str]()
    for word, count in zip(column.distinct, np.bincount(column.codes[kind == IGNORED]), strict=False):
        counts[as_text(word)] += int(count)
    ignored = ", ".join(f"{brief(word)} ({count:,})" for word, count in (+counts).most_common(8))
    if missing := [KINDS[needed] for needed in (SHOWN, PICKED) if not (kind == needed).any()]:
        flags = " ".join(f"--event WORD={name}" for name in missing)
        no_events = " If its rows are no events, name the column of picks with --column chosen=HEADER."
        remedy = f"Those that are not known: {ignored}.{no_events * (len(missing) > 1)} Say: {flags}"
        raise InputError(
            f"{table.label}: no event in column {column.header!r} is known to mean {' or '.join(missing)}. "
            + (remedy if ignored else "A fit needs both the impressions and the clicks, so export those too.")
        )
    if ignored:
        shaped.notes.append(f"{counts.total():,} events are ignored, unless --event names them: {ignored}")
    return kind


def _words(table: InputTable, known: Mapping[str, int]) -> Column:
    """An event such as `interaction` leaves it to its subtype. Of columns with one name, the telling one counts."""

    def tells(column: Column) -> int:
        return int(column.where(lambda word: known.get(key_of(word)) in (SHOWN, PICKED)).sum())

    def is_known(column: Column) -> Flags:
        return column.where(lambda word: key_of(word) in known)

    events = [_unlisted(each) for each in table.with_namesakes("event")]
    subtypes = [_unlisted(each) for each in table.with_namesakes("subtype")] if "subtype" in table else []
    if subtypes and keys_of(subtypes[0].header) & keys_of(events[0].header):
        events, subtypes = events + subtypes, []
    event = max(events, key=tells) if "event" in table.guessed else events[0]
    if not subtypes:
        return event
    subtype = max(subtypes, key=tells)
    is_open = ~is_known(event) & ~subtype.blank()
    # Where neither word is known, the message must offer the one that tells events apart.
    neither = is_open & ~is_known(subtype)
    if len(np.unique(subtype.codes[neither])) < len(np.unique(event.codes[neither])) or not is_known(subtype).any():
        is_open &= ~neither if is_known(event).any() else True
    return _either(event, subtype, is_open)


def _unlisted(column: Column) -> Column:
    """An event's entities come in lists, though it has one of each."""
    return column._replace(distinct=[cell[0] if isinstance(cell, Items) else cell for cell in column.distinct])


def gather_fields(table: InputTable, kind: Kinds) -> None:
    """Give each field one column, from all those that some kind of event keeps it in."""
    for field in filter(table.__contains__, ("product", "position", "list", "quantity")):
        columns = table.with_namesakes(field)
        if len(columns) > 1 and (merged := _merged(table, field, columns, kind)):
            table[field] = merged
        elif len(columns) > 1:
            del table[field]
    item, ranking, own_id = (table.get(extra_field(header)) for header in OTHER_HEADERS)
    if item:
        table["product"] = _either(table["product"], item, table["product"].blank())
    if ranking and own_id and "visit" not in table:
        table["visit"] = _either(ranking, own_id, ranking.blank())
    if not any(field in table for field in ("visit", "session", "user")):
        raise InputError(
            f"{table.label}: events are joined by their query, session or user, and no column is known to hold one. "
            f"Name it with --column session=HEADER. {table.other_headers()}"
        )


def _merged(table: InputTable, field: str, columns: list[Column], kind: Kinds) -> Column | None:
    """None if they disagree about the impressions, and the log can do without the field."""
    merged, shown = columns[0], kind == SHOWN
    for other in columns[1:]:
        both = np.flatnonzero(shown & ~merged.blank() & ~other.blank())[:1000]
        if field in table.guessed and _cells(merged, both) != _cells(other, both):
            doubt = choice_of_columns(table.label, field, [merged.header, other.header])
            if field == "product":
                raise InputError(doubt)
            warnings.warn(doubt, InputWarning, 2)
            return None
        merged = _either(merged, other, merged.blank())
    return merged


def _cells(column: Column, rows: NDArray[Any]) -> list[Any]:
    return [column.distinct[code] for code in column.codes[rows]]


def _either(first: Column, second: Column, takes_second: Flags) -> Column:
    codes = np.where(takes_second, second.codes + len(first.distinct), first.codes)
    return Column(first.header, [*first.distinct, *second.distinct], codes)
