"""The pins and caps that a fitted market is to keep."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.market.fields.rule_values import BY_NAME
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.pins_and_caps import warn_of_idle_caps
from cmlapp_gym.tables.cells import as_text
from cmlapp_gym.tables.headers import keys_of
from cmlapp_shop.catalogues.price_list import PriceList
from cmlapp_shop.logs.log import Log

_HEADERS = {"category", "itemcategory", "productcategory"}


def rules_of(log: Log, names: list[str], prices: PriceList | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The market's fields, from what is ``given``, or else the catalogue, or for categories the log.

    They are tried on a stand-in, so that rules that cannot hold are refused before the fit.
    """
    fields: dict[str, Any] = {"category_cap": given.get("category_cap")}
    known = set(names)
    for field in BY_NAME:
        if not isinstance(changes := given.get(field) or {}, Mapping):
            raise InputError(f"{field} must be a dict by the products' names, not {brief(changes)}")
        listed = prices.rules.get(field, {}) if prices else {}
        if field == "category":
            listed = {name: cell for name, cell in (listed or _categories(log)).items() if name in known}
        fields[field] = {**listed, **changes} or None
    if any(value is not None for value in fields.values()):
        screen = np.arange(1, 1 + (log.position.max() if log.has_positions else log.sizes.max()))
        pinned_first = 1 + np.isin(screen, [*(fields["pin"] or {}).values()])
        warn_of_idle_caps(Market(name=names, appeal=np.ones(len(names)), profit=1, visibility=pinned_first, **fields))
    return fields


def _categories(log: Log) -> dict[str, str]:
    """From a column in which each product has one."""
    for column in log.unused:
        if keys_of(column.header) & _HEADERS:
            last = np.zeros(len(log.names), np.int64)
            last[log.product] = column.codes
            if (last[log.product] == column.codes).all():
                return dict(zip(log.names, (as_text(column.distinct[code]) for code in last), strict=True))
    return {}
