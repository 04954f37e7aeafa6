"""What a log says directly: conversion, profit and the counts to start from."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.errors import InputError, listing
from cmlapp_gym.files.catalogue import PRICE_LIST, read_catalogue
from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.files.table import TableOptions
from cmlapp_gym.kernels.model import Floats, Ints


class Measured(NamedTuple):
    values: Floats
    stderr: Floats
    warnings: list[str]


def conversion_of(log: Log) -> Measured:
    """Sales over picks. A product that was never picked gets the overall rate."""
    picks, sales = (np.bincount(log.product[rows], minlength=len(log.names)) for rows in (log.chosen, log.sold))
    rate = np.where(picks > 0, sales / np.maximum(picks, 1), sales.sum() / picks.sum())
    unsold = (picks > 0) & (sales == 0)
    warnings = [f"Picked but never sold: {listing(log.names, unsold)}. Conversion is at its limit of 0."]
    return Measured(rate, np.sqrt(rate * (1 - rate) / np.maximum(picks, 1)), warnings if unsold.any() else [])


def profit_of(log: Log, catalogue: Any, options: TableOptions) -> Measured:
    """From the catalogue; or else the mean over a product's sales; or else 1."""
    products = len(log.names)
    if catalogue is not None:
        fields = read_catalogue(catalogue, options, PRICE_LIST)
        profits = dict(zip(fields["name"], fields["profit"], strict=True))
        if (missing := np.array([name not in profits for name in log.names])).any():
            raise InputError(f"the catalogue has no profit for {listing(log.names, missing)} of {log.label}")
        extra = len(profits) - products
        warnings = [f"The log never shows {extra:,} of the catalogue's products. They are left out."] if extra else []
        return Measured(np.array([profits[name] for name in log.names]), np.zeros(products), warnings)
    if log.profit is None:
        warning = "There is no catalogue and no profit column, so every profit is 1: the market counts sales."
        return Measured(np.ones(products), np.zeros(products), [warning])

    rows = log.sold & ~np.isnan(log.profit)
    # Without a sale, a profit on other rows is the product's own; a 0 there only says that nothing was sold.
    unsold = np.bincount(log.product[rows], minlength=products) == 0
    rows |= unsold[log.product] & (np.nan_to_num(log.profit) != 0)
    product, profit = log.product[rows], log.profit[rows]
    count = np.bincount(product, minlength=products)
    sample = np.zeros(products)
    sample[product] = profit  # deviations from one value keep a constant profit exact
    mean = sample + np.bincount(product, profit - sample[product], products) / np.maximum(count, 1)
    variance = np.bincount(product, (profit - mean[product]) ** 2, products) / np.maximum(count * (count - 1), 1)
    warnings = [f"The log has no profit for {listing(log.names, count == 0)}, so it is 0. A catalogue can give it."]
    return Measured(mean, np.sqrt(variance), [] if count.all() else warnings)


def starting_counts(log: Log) -> Ints:
    """With one world, the counts at its end. With several, the lowest that each product was shown with."""
    if log.world.any():
        counts = np.full(len(log.names), log.downloads.max())
        np.minimum.at(counts, log.product, log.downloads)
    else:
        counts = np.zeros(len(log.names), np.int64)
        np.maximum.at(counts, log.product, log.downloads + log.sold)
    return counts


def starting_stock(log: Log) -> Floats | None:
    """With one world, what its last rows leave. With several, the most that each product was shown with."""
    if log.stock is None:
        return None
    stock = np.zeros(len(log.names))
    if log.world.any():
        np.maximum.at(stock, log.product, log.stock)
    else:
        stock[log.product] = log.stock - log.sold
    return stock
