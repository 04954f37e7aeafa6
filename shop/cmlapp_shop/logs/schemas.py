"""The three shapes of a log, and the headers that trackers and people give their columns."""

from cmlapp_gym.checks import Range
from cmlapp_gym.tables.cells import are_counts, are_numbers
from cmlapp_gym.tables.headers import Schema
from cmlapp_gym.tables.times import are_times, as_seconds

POSITIONS = Range(0, 10_000, whole=True)
AMOUNT = Range(0, 1e15)

_QUERIES = ("search id", "srch id", "query id", "request id", "page view id", "impression id", "choice id", "chid")
_SESSIONS = ("session", "session id", "ga session id", "domain sessionid", "session key", "sid")
_PRODUCTS = ("item", "item id", "item name", "sku", "alternative", "alt", "product sku", "article id", "asin")
_PLACES = (
    *("rank", "slot", "pos", "position", "item list index", "item list position", "ordinal", "positions"),
    *("list position", "item position", "product position", "display position", "result position", "item rank"),
)
_CLICKS = (
    "click",
    "clicked",
    "clicks",
    "is click",
    "click bool",
    "choice",
    "picked",
    "selected",
    "items clicked in list",
)
_BUYING = (
    *("purchase", "purchased", "purchases", "is purchase", "is purchased", "has purchase", "items purchased"),
    *("bought", "is bought", "booked", "booking bool", "ordered", "is ordered", "orders", "transactions", "sold"),
    *("conversion", "conversions", "is converted", "is conversion", "order placed", "buy", "did buy"),
)
_TIMES = (
    "timestamp",
    "datetime",
    "created at",
    "event time",
    "event timestamp",
    "visit time",
    "ts",
    "derived tstamp",
    "event ts",
    "occurred at",
    "time stamp",
)
_UNITS = ("qty", "units", "quantity")
_IT = ("item", "items", "item id", "product", "product id", "id", "sku")
_LATER = ("stock", "time", "date", "weight", "quantity", "available", "impressions")

LONG = Schema(
    kind="log",
    fields=("visit", "product", "position", "chosen", "world", "downloads", "converted", "profit", *_LATER),
    required=(("visit", "impressions"), ("product",), ("chosen",)),
    synonyms={"visit id": "visit", "product id": "product", "product name": "product", "world id": "world"},
    ambiguous={},
    most_rows=20_000_000,
    tolerated=_LATER,
    guesses=(
        ("visit", _QUERIES),
        ("visit", _SESSIONS),
        ("impressions", ("views", "times shown", "impression count", "items viewed in list")),
        ("product", _PRODUCTS),
        ("position", _PLACES),
        ("chosen", _CLICKS),
        ("chosen", _BUYING),
        ("converted", _BUYING),
        ("time", _TIMES),
        ("quantity", _UNITS),
        ("available", ("availability", "avail", "is available", "in stock", "is in stock")),
        ("stock", ("inventory", "stock level", "units in stock")),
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
    shape="It has one row for each product shown, not a column for each, like this: "
    "visit,product,position,chosen | 1,Mug,1,0 | 1,Tray,2,1 | 2,Tray,1,0",
)
# A row for each visit, with its display in one cell.
LISTS = LONG._replace(
    fields=tuple(field for field in LONG.fields if field != "impressions"),
    required=(("product",), ("chosen",)),
    guesses=(
        ("product", ("impressions", "items", "products", "item ids", "product ids", "display", "shown", "slate")),
        (
            "chosen",
            tuple(f"{how} {what}" for how in ("click", "clicked", "chosen", "picked", "selected") for what in _IT),
        ),
        ("converted", tuple(f"{how} {what}" for how in ("purchased", "bought") for what in _IT)),
        *(guess for guess in LONG.guesses if guess[0] != "impressions"),
    ),
)
# A row for each thing that happened. Of several headers for a field, the first that is there is taken.
_EVENT_HEADERS = {
    "event": ("event name", "action name", "event type", "action type", "action", "type"),
    "subtype": ("type", "action", "event type", "event name"),  # for an event such as `interaction`
    "visit": (*_QUERIES, "ranking id"),
    "event_id": ("event id", "message id", "insert id", "event uuid", "uuid"),
    "session": _SESSIONS,
    "user": (
        "user pseudo id",
        "client id",
        "anonymous id",
        "visitor id",
        "domain userid",
        "user token",
        "distinct id",
        "user id",
        "customer id",
    ),
    "product": (
        "item id",
        "product id",
        "object id",
        "object ids",
        "item ids",
        "product ids",
        "sku",
        "item name",
        "items",
        "products",
        "item",
        "id",
    ),
    "position": (*_PLACES, "index"),
    "list": ("item list id", "item list name", "list id", "list name"),
    "time": (*_TIMES, "collector tstamp"),
    "quantity": _UNITS,
}
EVENTS = LONG._replace(
    fields=(*_EVENT_HEADERS, "date", "world", "profit"),
    required=(("event",), ("product",)),
    tolerated=("quantity", "event_id"),
    guesses=tuple((field, (header,)) for field, headers in _EVENT_HEADERS.items() for header in headers),
    hints=dict.fromkeys((*_EVENT_HEADERS, "date"), "^$"),
    packers={"time": as_seconds, "event_id": lambda cells: [cell and hash(cell) for cell in cells]},
    with_namesakes=("event", "subtype", "product", "position", "list", "quantity"),
    shape="",
)
LOG = LONG._replace(other_shapes=(("chosen", EVENTS), ("product", LISTS)))
FIELDS = tuple(dict.fromkeys((*LONG.fields, *EVENTS.fields)))
