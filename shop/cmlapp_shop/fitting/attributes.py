"""Attributes: columns that multiply an appeal by exp(effect × value).

The fit takes each row's value less its product's present one. So an appeal is that at the present values, which is what
the market needs. One that never varies within a product cannot be told from the appeals, and informs their prior.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmlapp_gym.errors import InputError, InputWarning, brief
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_shop.catalogues.attribute_columns import PRICE, is_price
from cmlapp_shop.catalogues.price_list import PriceList, mean_by
from cmlapp_shop.fitting.estimation import Estimate
from cmlapp_shop.fitting.population import Population
from cmlapp_shop.fitting.posterior import Posterior
from cmlapp_shop.logs.log import Log

MOST_ATTRIBUTES = 20
_LOG = "log:"
_MOST_BLANK = 0.2  # of the rows, for a price that is used unasked
_ALMOST_ALWAYS, _UNLIKELY = 0.99, 1e-6
_SHARED = 0.7  # of a variance
_OTHER_UNITS = 3.0  # a catalogue whose values are so many times the log's
_WEIGHT = 4.0  # a trait that the user names may do so much more than one that we try unasked


class Attribute(NamedTuple):
    name: str  # as it was named
    present: Floats  # by the market's product, after any logarithm; NaN where unknown
    scale: float  # of its values within products; 0 if it never varies there
    at_mean: bool = False  # whether the log's mean stands for its last value, which was one visitor's own

    @property
    def header(self) -> str:
        return header_of(self.name)

    def away(self, log: Log, present: Floats) -> Floats:
        """For each row, from the ``present`` of its product, in units of the scale. A blank is no change."""
        values = _transformed(self.name, log.attributes.get(self.header, np.full(len(log.product), np.nan)), log.label)
        return np.nan_to_num(values - present[log.product]) / (self.scale or 1)


def header_of(name: str) -> str:
    return name.removeprefix(_LOG)


def checked_names(attributes: Sequence[str]) -> list[str]:
    names = [attributes] if isinstance(attributes, str) else attributes
    if not isinstance(names, Sequence) or not all(isinstance(name, str) and header_of(name) for name in names):
        raise InputError(f"attributes must be a list of headers, each perhaps after log:, not {brief(attributes)}")
    if len(names) > MOST_ATTRIBUTES:
        raise InputError(f"there are {len(names):,} attributes, and the limit is {MOST_ATTRIBUTES}")
    return list(dict.fromkeys(names))


def attributes_of(log: Log, names: list[str], asked: Sequence[str], prices: PriceList | None) -> list[Attribute]:
    """Those asked for; and a price that varies."""
    found = [_attribute(name, log, names, prices) for name in asked]
    price = log.attributes.get(PRICE)
    if price is not None and not any(is_price(each.header) for each in found):
        seen = price[~log.chosen]  # one that is logged only with a sale would give the picks away
        if len(seen) and np.isnan(seen).mean() < _MOST_BLANK and not (price <= 0).any():
            found += filter(lambda each: each.scale, [_attribute(_LOG + PRICE, log, names, prices)])
    return found


def with_effects(log: Log, attributes: Sequence[Attribute], names: Sequence[str]) -> Log:
    """``names`` are the market's. A product that it lacks is taken at its mean."""
    index, columns = {name: number for number, name in enumerate(names)}, []
    for attribute in (each for each in attributes if each.scale):
        present = np.append(attribute.present, np.nan)[[index.get(name, -1) for name in log.names]]
        columns.append(attribute.away(log, present))
    return log._replace(effects=np.transpose(columns) if columns else None)


def at_present_prices(log: Log, attributes: Sequence[Attribute]) -> Log:
    """With the profits that its rows would have. A profit may follow its price one for one, in proportion, or not."""
    price = next((each for each in attributes if is_price(each.header) and each.scale), None)
    if price is None or log.profit is None:
        return log
    now = np.exp(price.present) if price.name.startswith(_LOG) else price.present
    then, now = log.attributes[price.header], now[log.product]
    stated = (np.nan_to_num(log.profit) != 0) & (then > 0)
    profit, product = log.profit[stated], log.product[stated]
    options = profit, profit + (now - then)[stated], profit * now[stated] / then[stated]
    scatter = [np.sum((each - mean_by(product, each, len(log.names))[0][product]) ** 2) for each in options]
    moved = log.profit.copy()
    moved[stated] = options[np.argmin(scatter)].round(10)
    return log._replace(profit=moved)


def _attribute(name: str, log: Log, names: list[str], prices: PriceList | None) -> Attribute:
    header, present, scale, at_mean = header_of(name), np.full(len(names), np.nan), 0.0, False
    listed = prices.by_name(prices.attributes[header], names) if prices and header in prices.attributes else None
    if header not in log.attributes and listed is None:
        raise InputError(f"{log.label} has no column {brief(header)} to take as an attribute, and nor has a catalogue")
    if header in log.attributes:
        _require_for_all_rows(log, header)
        values = _transformed(name, log.attributes[header], log.label)
        product, values = log.product[~np.isnan(values)], values[~np.isnan(values)]
        present[product] = values
        mean, varies = mean_by(product, values, len(log.names))
        scale = float(np.std(values - mean[product])) if varies.any() else 0.0
        if at_mean := bool(scale) and is_price(header) and _is_quoted(log, header):
            present[product] = mean[product]
    if listed is not None:
        if is_price(header):
            listed = np.where((listed > 0) & _in_the_same_units(header, listed, log), listed, np.nan)
        listed = _transformed(name, listed, "the catalogue")
        present = np.where(np.isnan(listed), present, listed)
    return Attribute(name, present, scale, at_mean)


def _require_for_all_rows(log: Log, header: str) -> None:
    """A value that is logged only with a pick, or only without one, would give the picks away."""
    values = log.attributes[header]
    filled = np.nan_to_num(values) != 0
    in_a_visit = np.logical_or.reduceat(filled, log.starts[:-1])
    for picked, marked, what in (
        (log.chosen, filled, "only where there was a pick"),
        (log.picked, in_a_visit, "only in visits with a pick"),
        (log.chosen, np.isnan(values) & filled.any(), "only where there was no pick"),
    ):
        by_chance = picked.mean() ** marked.sum() if picked.mean() < _ALMOST_ALWAYS**5 else 1
        if by_chance < _UNLIKELY and picked[marked].mean() >= _ALMOST_ALWAYS:
            raise InputError(
                f"{log.label}: column {brief(header)} is filled in {what}, so it would seem to cause the picks. "
                "Log it for every product that is shown, or leave it out of the attributes."
            )


def _is_quoted(log: Log, header: str) -> bool:
    """Whether a visit's prices are high or low together, and the next visit's are not: as for a hotel's dates."""
    price = log.attributes[header]
    known = price > 0
    away = np.where(known, price - mean_by(log.product[known], price[known], len(log.names))[0][log.product], 0)
    level = np.add.reduceat(away, log.starts[:-1]) / log.sizes
    together = log.sizes.mean() >= 2 and log.sizes @ level**2 > _SHARED * (away @ away)
    return bool(together and level[1:] @ level[:-1] < _SHARED * (level @ level))


def _transformed(name: str, values: Floats, label: str) -> Floats:
    if not name.startswith(_LOG):
        flags = ((values == 0) | (values == 1) | np.isnan(values)).all()
        return np.nan_to_num(values) if flags else values  # a blank flag is no
    if (values <= 0).any():
        raise InputError(
            f"{label}: {brief(header_of(name))} is {values[values <= 0][0]:g} in a row, so it has no logarithm"
        )
    return np.log(values)


def _in_the_same_units(header: str, listed: Floats, log: Log) -> bool:
    """Prices in cents beside prices in dollars would pass for a hundredfold rise."""
    logged = log.attributes.get(header, np.full(len(log.product), np.nan))
    ratios = (listed[log.product] / np.where(logged > 0, logged, np.nan))[:: max(1, len(logged) // 10_000)]
    ratio = np.median(ratios[ratios > 0]) if (ratios > 0).any() else 1.0
    if not (same := bool(1 / _OTHER_UNITS < ratio < _OTHER_UNITS)):
        warnings.warn(
            f"the catalogue's prices are about {ratio:.3g} times those in {log.label}, so they are taken to be in "
            "other units. The market is at the log's last prices.",
            InputWarning,
            2,
        )
    return same


def backward_price(attributes: Sequence[Attribute], estimate: Estimate) -> Attribute | None:
    """One by which dearer sells better. Then the price follows demand, and its effect would be false."""
    effects = zip(_varying(attributes), estimate.parameters[estimate.layout.effects], strict=True)
    return next((attribute for attribute, effect in effects if is_price(attribute.header) and effect > 0), None)


def as_traits(attributes: Sequence[Attribute]) -> list[Floats]:
    """For the prior. A product whose value is not known stands at the mean."""
    return [
        np.nan_to_num(each.present - np.nanmean(each.present)) / _unit(each)
        for each in _telling_products_apart(attributes)
    ]


def effects_of(
    attributes: Sequence[Attribute], estimate: Estimate, posterior: Posterior, population: Population | None
) -> dict[str, tuple[float, float]]:
    """By name, each with its standard error. The prior's come last among its slopes."""
    block, constant = estimate.layout.effects, _telling_products_apart(attributes) if population else []
    within = zip(_varying(attributes), estimate.parameters[block], posterior.deviation[block], strict=True)
    found = {each.name: (effect / each.scale, error / each.scale) for each, effect, error in within}
    if population:
        errors = np.linalg.norm(population.root, axis=1)
        for index, each in enumerate(constant, len(errors) - len(constant)):
            found[each.name] = population.slopes[index] / _unit(each), errors[index] / _unit(each)
    return {
        each.name: (float(found[each.name][0]), float(found[each.name][1])) for each in attributes if each.name in found
    }


def _varying(attributes: Sequence[Attribute]) -> list[Attribute]:
    return [each for each in attributes if each.scale]


def _telling_products_apart(attributes: Sequence[Attribute]) -> list[Attribute]:
    return [
        each for each in attributes if not each.scale and np.fmax.reduce(each.present) > np.fmin.reduce(each.present)
    ]


def _unit(attribute: Attribute) -> float:
    return float(np.nanstd(attribute.present)) / _WEIGHT
