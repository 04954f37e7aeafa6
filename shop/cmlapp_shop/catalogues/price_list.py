"""A price list: the names and profits that go with a log, as shops export them."""

import time
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.errors import InputError, listing
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.catalogue import CATALOGUE, read_rules
from cmlapp_gym.market.fields.declared import RANGES
from cmlapp_gym.market.fields.rule_values import BY_NAME
from cmlapp_gym.tables.cells import are_numbers, as_text, is_total
from cmlapp_gym.tables.table import InputTable, TableOptions, extra_field
from cmlapp_shop.catalogues.attribute_columns import PRICE, is_price, read_attributes
from cmlapp_shop.catalogues.shop_exports import (
    HEADERS,
    WATCHED,
    are_states,
    first_rows,
    is_in_force,
    listed_stock,
    on_sale_of,
    tracked_rows,
    unused_columns,
)
from cmlapp_shop.dialects import DIALECTS

_IDS, _HARMLESS = DIALECTS["catalogue"]["ids"], DIALECTS["catalogue"]["looks_like"]["harmless"]
PRICE_LIST = CATALOGUE._replace(
    fields=("name", "profit", "price", "cost", "stock", "sale_price", "status", *BY_NAME),
    required=(("name",), ("profit", "price")),
    synonyms={"product": "name", "product name": "name"},
    ambiguous={},
    tolerated=("stock", "price", "cost", "sale_price", "status", *BY_NAME),
    guesses=(
        *(("name", (header,)) for header in _IDS),
        *((field, usual) for field, groups in DIALECTS["catalogue"]["fields"].items() for usual in groups),
    ),
    watched=WATCHED,
    hints={
        "stock": f"^(?!{_HARMLESS}).*(^stock(?!status)|inventory(q|l|c|$)|onhand|(qty|quantity|units)(in|left|avail))",
        "cost": "^cost|markup",
        "status": f"^(?!{_HARMLESS})(?!.*(date|at)$).*(status|state$|availab|discontinu)|^(is)?(active|enabled)",
        "sale_price": "^discount(?!from|to|start|end)",
        "pin": "^pinned",
        "category": "^$",
    },
    readable={**dict.fromkeys(("stock", "cost", "sale_price"), are_numbers), "status": are_states},
)
_MONEY = RANGES["profit"]


class PriceList(NamedTuple):
    names: list[str]
    profit: Floats  # NaN where the cost or the price is blank
    stock: Floats | None
    notes: list[str]  # what was assumed, merged or dropped
    cautions: list[str]
    on_sale: Floats | None = None  # 1 or 0 where it says so, and else NaN
    attributes: Mapping[str, Floats] = {}  # by header
    rules: Mapping[str, Mapping[str, Any]] = {}  # the pins and the categories, by product
    doubts: Sequence[str] = ()  # of columns that seem to say what can be sold, and could not be used

    def by_name(self, values: Floats, names: Sequence[str]) -> Floats:
        """NaN for those that are not listed."""
        listed = dict(zip(self.names, values.tolist(), strict=True))
        return np.array([listed.get(name, np.nan) for name in names])


def read_price_list(source: Any, options: TableOptions, logged: Sequence[str], attributes: Sequence[str]) -> PriceList:
    """The rows of one product are its variants. Rows without a name or a price, as for images, are skipped."""
    table = InputTable(source, PRICE_LIST, options, (*_IDS, *HEADERS, *attributes))
    first = first_rows(table)
    names, name = _names(table, first, logged, may_choose="name" not in (options.columns or {}))
    notes = [f"column {header!r} is taken as the {field}" for field, header in table.guessed.items()]
    price, cost, profit = _money(table, notes)
    is_tracked = tracked_rows(table)
    on_sale, stock = on_sale_of(table, first, is_tracked), listed_stock(table, is_tracked)
    kept = (name >= 0) & ~np.isnan(profit if price is None or "profit" in table else price)
    if kept[-1] and is_total(names[name[-1]]):
        kept[-1] = False
    if not kept.all():
        notes.append(f"rows with no product or no profit are skipped ({np.sum(~kept):,})")
    kept &= (on_sale != 0) | ~np.isin(name, name[kept & (on_sale != 0)])  # a variant off sale counts only if all are
    present, product = np.unique(name[kept], return_inverse=True)
    names, count = [names[index] for index in present], len(present)
    if further := kept.sum() - count:
        notes.append(f"further variants are merged into their product ({further:,})")

    def merged(values: Floats) -> tuple[Floats, Flags]:
        known = ~np.isnan(values[kept])
        mean, varies = mean_by(product[known], values[kept][known], count)
        return np.where(np.bincount(product[known], minlength=count), mean, np.nan), varies

    (mean, varies), cautions = merged(profit), []
    if varies.any():
        cautions.append(f"The variants of {listing(names, varies)} differ in profit, so each product has their mean.")
    if cost is not None and (free := merged(cost)[0] == 0).any() and np.nanmax(cost) > 0:
        cautions.append(
            f"The cost of {listing(names, free)} is 0, so its whole price counts as profit. If it is only missing, "
            "the advice favours it wrongly: fill it in."
        )
    if stock is not None:
        notes.append(f"column {table.header('stock')!r} is used as the stock")
        stock = np.bincount(product, stock[kept]).astype(float)
    values = read_attributes(table, attributes)
    if price is not None:  # as the customer pays it
        values |= dict.fromkeys([PRICE, *filter(is_price, attributes)], price)
    listed = {header: merged(column)[0] for header, column in values.items()}
    rules = {
        field: _first_given(names, product, np.array(cells, object)[kept]) for field, cells in read_rules(table).items()
    }
    doubts = [table.unread[field] for field in ("stock", "status", "sale dates") if field in table.unread]
    for text, is_a_doubt in unused_columns(table):
        notes.append(text)
        doubts += [f"{table.label}: {text}."] * is_a_doubt
    notes = [f"{table.label}: {note}" for note in notes]
    return PriceList(names, mean, stock, notes, cautions, merged(on_sale)[0], listed, rules, doubts)


def _first_given(names: list[str], product: Ints, cells: np.ndarray) -> dict[str, Any]:
    """Of each product's variants."""
    return {names[index]: cell for index, cell in zip(product[::-1], cells[::-1], strict=True) if cell}


def _names(table: InputTable, first: Ints, logged: Sequence[str], may_choose: bool) -> tuple[list[str], Ints]:
    """From the column that has the most of the log's. A variant that the log does not name goes by its product."""
    spelt = {unicodedata.normalize("NFC", name): name for name in logged} | {name: name for name in logged}

    def as_logged(name: str) -> str | None:
        """Unicode has two ways to write an accent, and two files need not agree."""
        return spelt.get(name) or spelt.get(unicodedata.normalize("NFC", name))

    others = [field for field in map(extra_field, _IDS) if may_choose and field in table]
    best = max(
        ["name", *others], key=lambda field: len({*map(as_logged, map(as_text, table[field].distinct))} - {None})
    )
    if best != "name":
        table["name"], table.guessed["name"] = table[best], table.header(best)
    names, name = table.names("name", may_be_blank=True)
    known = np.array([as_logged(text) is not None for text in names] + [False])
    listed = set(names)
    names = [text if (twin := as_logged(text)) is None or twin in listed else twin for text in names]
    return names, np.where(known[name] | (name[first] < 0), name, name[first])


def _money(table: InputTable, notes: list[str]) -> tuple[Floats | None, Floats | None, Floats]:
    """Each row's price, cost and profit."""
    fields = dict.fromkeys(("profit",) if "profit" in table else ("price", "cost"), _MONEY)
    values = table.numbers(fields, may_be_blank=fields)
    for field in ("price", "cost", "sale_price"):
        if field in table and field not in values:
            with suppress(InputError):
                values |= table.numbers({field: _MONEY}, may_be_blank=(field,))
    price, cost, profit, sale = map(values.get, ("price", "cost", "profit", "sale_price"))
    if sale is not None and (lapsed := (sale > 0) & ~is_in_force(table, sale > 0, time.time())).any():
        notes.append(f"a sale price that has ended, has not begun or is switched off is not used ({lapsed.sum():,})")
        sale = np.where(lapsed, np.nan, sale)
    if price is not None and sale is not None and (sale > 0).any():
        notes.append(f"a sale price takes the place of the price ({np.sum(sale > 0):,})")
        price = np.where(sale > 0, sale, price)
    if profit is not None:
        share = _as_share(table, profit, price, cost)
        if share is None:
            return price, None, profit
        if price is None:
            require_no_percentages(table, "profit")
        notes.append(f"column {table.header('profit')!r} is a share of the price")
        if cost is None or np.isnan(cost).all():
            return price, None, share * values["price"] - (values["price"] - price)
    assert price is not None
    if cost is not None and np.isnan(cost).all():
        raise InputError(
            f"{table.label}: the cost column {table.header('cost')!r} is empty, so there is no profit. Fill it in; or "
            f"to go by revenue, say --column profit={table.header('price')!r}."
        )
    notes.append(
        "a profit is the price less the cost"
        if cost is not None
        else "a profit is the whole price, since there is no cost"
    )
    return price, cost, price if cost is None else price - cost


def _as_share(table: InputTable, margin: Floats, price: Floats | None, cost: Floats | None) -> Floats | None:
    """Of the price, if the margins are that and not money. Without a sign, only the prices can tell."""
    known = ~np.isnan(margin)
    if table.in_percent("profit"):
        return margin / 100 if np.max(margin[known], initial=0) > 1.5 else margin
    if price is None or "profit" not in table.guessed or not known.any():
        return None
    if cost is not None and not np.isnan(cost[known]).all():
        errors = [np.nanmedian(np.abs(margin * unit - (price - cost))) for unit in (1, price, price / 100)]
        return (None, margin, margin / 100)[int(np.argmin(errors))]
    if (margin > price).any():
        return margin / 100
    return margin if (margin[known] < 1).all() and np.nanmedian(price) > 5 else None


def mean_by(group: np.ndarray, values: Floats, groups: int, weight: Floats | None = None) -> tuple[Floats, np.ndarray]:
    """Each group's mean, exact if its values agree; and whether they differ."""
    sample = np.zeros(groups)
    weight = np.ones(len(values)) if weight is None else weight
    sample[group] = values
    away = values - sample[group]
    mean = sample + np.bincount(group, weight * away, groups) / np.maximum(np.bincount(group, weight, groups), 1e-300)
    return mean, np.bincount(group, away != 0, groups) > 0


def require_no_percentages(table: InputTable, field: str) -> None:
    if field in table and table.in_percent(field):
        raise InputError(
            f"{table.label}: column {table.header(field)!r} is in percent, and a margin in percent is no profit. "
            "Give what one sale earns, in money."
        )
