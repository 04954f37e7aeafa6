"""What a log says directly: conversion, profit, and the counts and stock to start from."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.errors import InputError, brief, listing
from cmlapp_gym.kernels.arrays import Floats, Ints, sums_by
from cmlapp_gym.market.estimated import Remark
from cmlapp_shop.catalogues.attribute_columns import PRICE
from cmlapp_shop.catalogues.price_list import PriceList, mean_by
from cmlapp_shop.fitting.drift import PERIODS, Drift, find_drift, periods_of
from cmlapp_shop.fitting.posterior import chance_alike
from cmlapp_shop.fitting.residuals import Cells
from cmlapp_shop.fitting.segment_estimates import SegmentConversions, segment_conversions
from cmlapp_shop.fitting.shrinkage import beta_prior, normal_posterior
from cmlapp_shop.logs.log import Log

_PRICE_CHANGE = 0.05  # of a profit's mean


class Measured(NamedTuple):
    values: Floats
    stderr: Floats
    remarks: list[Remark]


class Conversion(NamedTuple):
    values: Floats
    trials: Floats  # the picks that each is worth; inf where it is 0 or 1
    stderr: Floats
    drift: Drift | None = None
    chance_alike: float = 0.0
    overall: tuple[float, float] = (1.0, 0.0)  # all sales, and all picks without one
    by_segment: SegmentConversions | None = None

    def if_alike(self, rng: np.random.Generator) -> float | None:
        """By that chance, a draw of the one conversion of all."""
        return rng.beta(*self.overall) if rng.random() < self.chance_alike else None


def conversion_of(log: Log, products: int, shrink: bool) -> Conversion:
    """Of each product's present era. ``products`` may go on past the log's."""
    if not log.has_sales:
        return Conversion(np.ones(products), np.full(products, np.inf), np.zeros(products))
    product, weight, sold = log.product[log.chosen], log.weight[log.picked], log.sold[log.chosen]
    usual = np.bincount(product, weight * sold)[product] / np.bincount(product, weight)[product]
    periods = periods_of(log, PERIODS)[log.picked]
    drift = find_drift(Cells.of(sold, usual, weight), product, periods, len(log.names))
    if shrink:
        weight = weight * (drift.eras(product, periods) == product)
    picks, sales = sums_by(product, weight, products), sums_by(product, weight * sold, products)
    overall = sales.sum() / picks.sum()
    shrink &= bool(0 < overall < 1)
    mean, worth = beta_prior(sales, picks) if shrink else (overall, 0.0)
    alike = chance_alike(sales / (1 - overall), picks) if shrink else 0.0
    rate = np.where(picks + worth > 0, (sales + worth * mean) / np.maximum(picks + worth, 1e-300), mean)
    rate, trials = rate + alike * (overall - rate), np.clip(picks + worth, 1, 1e15)
    stderr, trials = np.sqrt(rate * (1 - rate) / trials), np.where((rate > 0) & (rate < 1), trials, np.inf)
    by_segment = None
    if log.segment is not None:
        cell, cells = log.segment[log.chosen] * np.int64(products) + product, len(log.segments) * products
        sold_to, picked_by = (sums_by(cell, values, cells).reshape(-1, products) for values in (weight * sold, weight))
        by_segment = segment_conversions(sold_to, picked_by, rate, shrink)
    return Conversion(rate, trials, stderr, drift, alike, (sales.sum(), picks.sum() - sales.sum()), by_segment)


def profit_of(log: Log, names: list[str], prices: PriceList | None, shrink: bool) -> Measured:
    """Of a sale. That of a unit is from the price list; or else the mean over a product's sales; or else 1."""
    if prices:
        listed = prices.by_name(prices.profit, names)
        if prices.on_sale is not None:  # what is off sale needs none
            listed[np.isnan(listed) & (prices.by_name(prices.on_sale, names) == 0)] = 0
        if (missing := np.isnan(listed)).any():
            blank = " Its cost is blank: fill that in." * bool(set(prices.names) & set(np.array(names)[missing]))
            raise InputError(f"the catalogue has no profit for {listing(names, missing)} of {log.label}.{blank}")
        unit = Measured(listed, np.zeros(len(names)), list(map(Remark, prices.cautions)))
    elif log.profit is None:
        warning = "There is no catalogue and no profit column, so every profit is 1: the market counts sales."
        warning += " To go by revenue, say --column profit=price." * (PRICE in log.attributes)
        unit = Measured(np.ones(len(names)), np.zeros(len(names)), [Remark(warning)])
    else:
        unit = _logged_profit(log, log.profit, shrink)
    if log.quantity is None:
        return unit
    units, errors = units_of(log, len(names), shrink)
    assumed = "Each profit is taken to be for one unit, and is multiplied by the mean quantity in the product's sales."
    stderr = np.hypot(unit.stderr * units, unit.values * errors)
    return Measured(unit.values * units, stderr, [*unit.remarks, Remark(assumed)])


def listed_profit(log: Log) -> Floats | None:
    """If every product's is known whether or not it sold. Otherwise knowing it would itself tell of the appeal."""
    if log.profit is None:
        return None
    rows = ~log.chosen & (np.nan_to_num(log.profit) != 0)
    listed = rows.sum() > 0.9 * np.sum(~log.chosen)
    rows |= log.sold & ~np.isnan(log.profit)
    return mean_by(log.product[rows], log.profit[rows], len(log.names))[0] if listed else None


def _logged_profit(log: Log, profit: Floats, shrink: bool) -> Measured:
    products, stated = len(log.names), np.nan_to_num(profit) != 0
    rows = log.sold & ~np.isnan(profit)
    # Without a sale, a profit on other rows is the product's own; a 0 there only says that nothing was sold.
    rows |= stated & (np.bincount(log.product[rows], minlength=products) == 0)[log.product]
    mean, errors, seen = _means(log, rows, profit, products, shrink)
    warnings = []
    if not seen.all():
        warnings.append(f"The log has no profit for {listing(log.names, ~seen)}, so it is 0. A catalogue can give it.")
    lowest, highest, rows = np.full(products, np.inf), np.full(products, -np.inf), rows | stated
    np.minimum.at(lowest, log.product[rows], profit[rows])
    np.maximum.at(highest, log.product[rows], profit[rows])
    if (varies := highest - lowest > _PRICE_CHANGE * np.abs(mean)).any():
        first = varies.argmax()
        warnings.append(
            f"The profit varies for {listing(log.names, varies)}: {brief(log.names[first])} has from {lowest[first]:g} "
            f"to {highest[first]:g}. Each gets its mean over sales. A price also changes the appeal, "
            "which is averaged too."
        )
    return Measured(mean, errors, list(map(Remark, warnings)))


def _means(
    log: Log, rows: np.ndarray, values: Floats, products: int, shrink: bool
) -> tuple[Floats, Floats, np.ndarray]:
    """By product: the mean over these rows, its standard error, and whether it has any."""
    product, values, weight = log.product[rows], values[rows], log.row_weight[rows]
    mean, varies = mean_by(product, values, products, weight)
    count = np.bincount(product, weight, products)
    seen, spare = count > 0, np.maximum(count - 1, 0)
    squares = np.bincount(product, weight * (values - mean[product]) ** 2, products)
    # A few values may agree by chance, so each product borrows one from how much all vary.
    usual = squares.sum() / max(spare @ mean**2, 1e-300) * mean**2 * shrink * (varies | (count < 3))
    errors = np.sqrt((squares + usual) / np.maximum(spare + shrink, 1) / np.maximum(count, 1))
    if shrink and errors.any():
        mean[seen], errors[seen] = normal_posterior(mean[seen], errors[seen])
    return mean, errors, seen


def starting_counts(log: Log) -> Ints:
    """With one world, the counts at its end. With several, the lowest that each product was shown with."""
    if log.world.any():
        counts = np.full(len(log.names), log.downloads.max())
        np.minimum.at(counts, log.product, log.downloads)
    else:
        counts = np.zeros(len(log.names), np.int64)
        np.maximum.at(counts, log.product, log.downloads + np.rint(log.sold * log.row_weight).astype(np.int64))
    return counts


def units_of(log: Log, products: int, shrink: bool) -> tuple[Floats, Floats]:
    """In one sale of each product, with their standard errors."""
    if log.quantity is None:
        return np.ones(products), np.zeros(products)
    units, errors, seen = _means(log, log.sold & (log.quantity > 0), log.quantity, products, shrink)
    units[~seen] = units[seen].mean() if seen.any() else 1
    return units, errors
