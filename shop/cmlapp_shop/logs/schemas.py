"""The three shapes of a log."""

import re
from collections.abc import Sequence
from typing import Any

from cmlapp_gym.checks import Range
from cmlapp_gym.tables.cells import Items, are_counts, are_numbers, as_text, is_missing
from cmlapp_gym.tables.headers import Schema
from cmlapp_gym.tables.times import are_times, as_seconds
from cmlapp_shop.dialects import DIALECTS
from cmlapp_shop.logs.identities import as_hashes

POSITIONS = Range(0, 10_000, whole=True)
AMOUNT = Range(0, 1e15)

_USUAL, _OF_EVENTS = DIALECTS["log"], DIALECTS["events"]
_IT = ("item", "items", "item id", "product", "product id", "id", "sku")
_LATER = ("stock", "time", "date", "weight", "quantity", "available", "impressions")


def are_displays(cells: Sequence[Any]) -> bool:
    listing = [isinstance(cell, Items) or re.search(r"\||^\[.*,", as_text(cell)) for cell in cells if cell]
    return sum(map(bool, listing)) > len(listing) / 2


def _are_no_totals(cells: Sequence[Any]) -> bool:
    """Of a column such as `impressions`, which may also list them."""
    return all(map(is_missing, cells)) or not are_counts(cells)


LONG = Schema(
    kind="log",
    fields=("visit", "product", "position", "chosen", "world", "downloads", "converted", "profit", *_LATER),
    required=(("visit", "impressions"), ("product",), ("chosen",)),
    synonyms={"visit id": "visit", "product id": "product", "product name": "product", "world id": "world"},
    ambiguous={},
    most_rows=20_000_000,
    tolerated=_LATER,
    guesses=(
        ("visit", _USUAL["queries"]),
        ("visit", _USUAL["sessions"]),
        ("impressions", _USUAL["views"]),
        ("product", _USUAL["products"]),
        ("position", _USUAL["places"]),
        ("chosen", _USUAL["clicks"]),
        ("chosen", _USUAL["buying"]),
        ("converted", _USUAL["buying"]),
        ("time", _USUAL["times"]),
        ("quantity", _USUAL["units"]),
        ("available", _USUAL["available"]),
        ("stock", _USUAL["stock"]),
    ),
    most_unused=12,
    hints={
        "converted": "convert|purchas|bought|buy$|^transaction|^order(id|placed)",
        "available": "available|soldout|^status$",
    },
    readable={
        **dict.fromkeys(("converted", "available"), are_counts),
        **dict.fromkeys(("position", "downloads", "profit", "stock", "weight", "quantity"), are_numbers),
        **dict.fromkeys(("time", "date"), are_times),
    },
    packers={"time": as_seconds},
    streamed=True,
)
# A row for each visit, with its display in one cell.
LISTS = LONG._replace(
    fields=tuple(field for field in LONG.fields if field != "impressions"),
    required=(("product",), ("chosen",)),
    guesses=(
        ("product", _USUAL["displays"]),
        ("chosen", [f"{how} {what}" for how in ("click", "clicked", "chosen", "picked", "selected") for what in _IT]),
        ("converted", [f"{how} {what}" for how in ("purchased", "bought") for what in _IT]),
        *(guess for guess in LONG.guesses if guess[0] != "impressions"),
    ),
    readable={**LONG.readable, "product": _are_no_totals},
)
# A row for each thing that happened.
_EVENT_HEADERS = {
    "event": _OF_EVENTS["event"],
    "subtype": _OF_EVENTS["subtype"],
    "visit": _USUAL["queries"] + _OF_EVENTS["queries"],
    "event_id": _OF_EVENTS["event_id"],
    "session": _USUAL["sessions"],
    "user": _OF_EVENTS["user"],
    "product": _OF_EVENTS["product"],
    "position": _USUAL["places"] + _OF_EVENTS["places"],
    "list": _OF_EVENTS["list"],
    "time": _USUAL["times"] + _OF_EVENTS["times"],
    "quantity": _USUAL["units"],
}
EVENTS = LONG._replace(
    fields=(*_EVENT_HEADERS, "date", "world", "profit"),
    required=(("event",), ("product",)),
    tolerated=("quantity", "event_id"),
    guesses=tuple((field, (header,)) for field, headers in _EVENT_HEADERS.items() for header in headers),
    hints=dict.fromkeys((*_EVENT_HEADERS, "date"), "^$"),
    packers={"time": as_seconds, "event_id": as_hashes},
    with_namesakes=("event", "subtype", "product", "position", "list", "quantity"),
)
_PLAINLY_LISTS = LISTS._replace(readable={**LONG.readable, "product": are_displays})
LOG = LONG._replace(
    other_shapes=((("chosen",), EVENTS), (("product",), LISTS), (("visit", "impressions"), _PLAINLY_LISTS))
)
FIELDS = tuple(dict.fromkeys((*LONG.fields, *EVENTS.fields)))
