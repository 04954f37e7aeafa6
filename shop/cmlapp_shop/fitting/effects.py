"""The attributes' effects: which of them a fit keeps, and what it reports of each."""

from collections.abc import Sequence

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_shop.catalogues.attribute_columns import is_price
from cmlapp_shop.fitting.attributes import Attribute
from cmlapp_shop.fitting.estimation import Estimate
from cmlapp_shop.fitting.population import Population
from cmlapp_shop.fitting.posterior import Posterior

_WEIGHT = 4.0  # a trait that the user names may do so much more than one that we try unasked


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
