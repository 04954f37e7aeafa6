"""A price list: the names and profits that go with a log, as shops export them."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.fields.declared import RANGES
from cmlapp_gym.files.catalogue import CATALOGUE, is_total, read_stock
from cmlapp_gym.files.table import InputTable, TableOptions
from cmlapp_gym.kernels.arrays import Floats

PRICE_LIST = CATALOGUE._replace(
    fields=("name", "profit", "price", "cost", "stock"),
    required=(("name",), ("profit", "price")),
    synonyms={"product": "name", "product name": "name"},
    ambiguous={},
    tolerated=("stock", "price", "cost"),
    guesses=(
        ("name", ("handle",)),
        ("name", ("sku", "product id", "item", "item id", "item name")),
        ("profit", ("margin", "unit profit")),
        ("price", ("variant price", "unit price")),
        ("cost", ("cost per item", "unit cost")),
    ),
)


class PriceList(NamedTuple):
    names: list[str]
    profit: Floats
    stock: Floats | None
    notes: list[str]  # what was assumed, merged or dropped
    cautions: list[str]

    def spelt_as(self, names: Sequence[str]) -> "PriceList":
        """Unicode has two ways to write an accent, and two files need not agree."""
        listed, used = set(self.names), set(names)
        theirs = {unicodedata.normalize("NFC", name): name for name in names if name not in listed}
        spelt = [name if name in used else theirs.pop(unicodedata.normalize("NFC", name), name) for name in self.names]
        return self._replace(names=spelt)


def read_price_list(source: Any, options: TableOptions) -> PriceList:
    """The rows of one name are its variants. Rows without a name or a profit, such as those of images, are skipped."""
    table = InputTable(source, PRICE_LIST, options)
    names, name = table.names("name", may_be_blank=True)
    notes = [f"column {header!r} is taken as the {field}" for field, header in table.guessed.items()]
    used = ("profit",) if "profit" in table else ("price", "cost")
    values = table.numbers(dict.fromkeys(used, RANGES["profit"]), may_be_blank=used)
    profit = values[used[0]] - values.get("cost", 0)
    if "profit" not in table:
        notes.append(
            "a profit is the price less the cost"
            if "cost" in table
            else "a profit is the whole price, since there is no cost"
        )

    kept = (name >= 0) & ~np.isnan(profit)
    if kept[-1] and is_total(names[name[-1]]):
        kept[-1] = False
    present, product = np.unique(name[kept], return_inverse=True)
    names, profit, rows = [names[index] for index in present], profit[kept], np.bincount(product)
    if not kept.all():
        notes.append(f"rows with no product or no profit are skipped ({np.sum(~kept):,})")
    if (rows > 1).any():
        notes.append(f"further variants are merged into their product ({np.sum(rows - 1):,})")
    mean, varies = mean_by(product, profit, len(names))
    cautions = []
    if varies.any():
        cautions.append(f"The variants of {listing(names, varies)} differ in profit, so each product has their mean.")
    if (stock := read_stock(table)) is not None:
        notes.append(f"column {table.header('stock')!r} is used as the stock")
        stock = np.bincount(product, stock[kept]).astype(float)
    return PriceList(names, mean, stock, [f"{table.label}: {note}" for note in notes], cautions)


def mean_by(group: np.ndarray, values: Floats, groups: int, weight: Floats | None = None) -> tuple[Floats, np.ndarray]:
    """Each group's mean, exact if its values agree; and whether they differ."""
    sample = np.zeros(groups)
    weight = np.ones(len(values)) if weight is None else weight
    sample[group] = values
    away = values - sample[group]
    mean = sample + np.bincount(group, weight * away, groups) / np.maximum(np.bincount(group, weight, groups), 1e-300)
    return mean, np.bincount(group, away != 0, groups) > 0
