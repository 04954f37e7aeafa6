"""The fields that have a value for each product or position, from the ways to give them."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.fields import checks
from cmlapp_gym.kernels.arrays import Floats


def appeals(appeal: Any, log_appeal: Any) -> Floats:
    if (appeal is None) == (log_appeal is None):
        raise InputError("give either appeal or log_appeal" + ("" if appeal is None else ", not both"))
    field, values = ("log_appeal", log_appeal) if appeal is None else ("appeal", appeal)
    array = checks.numbers(field, values, checks.PRODUCT_FIELDS[field])
    if not len(array):
        raise InputError(f"{field} is empty, but a market needs a product")
    return np.exp(array) if appeal is None else array


def per_product(field: str, values: Any, products: int) -> NDArray[Any]:
    if values is None:
        raise InputError(f"{field} is missing")
    allowed = checks.PRODUCT_FIELDS[field]
    if isinstance(values, Real | str):
        return np.full(products, checks.number(field, values, allowed))
    return same_length(field, checks.numbers(field, values, allowed), products)


def unless_default(field: str, values: Any, products: int) -> Floats | None:
    default = checks.LATER_FIELDS[field]
    if values is None or (isinstance(values, float) and values == default):
        return None
    array = per_product(field, values, products)
    return None if (array == default).all() else array


def same_length(field: str, values: Any, products: int) -> Any:
    if len(values) != products:
        raise InputError(f"{field} has {len(values):,} entries, but appeal has {products:,}")
    return values


def screen_of(visibility: Any, capacity: Any, products: int) -> tuple[Floats, int]:
    """The visibility of each position, and the number of slots."""
    screen = np.ones(products) if visibility is None else checks.numbers("visibility", visibility, checks.VISIBILITY)
    if not len(screen):
        raise InputError("visibility is empty, but a market needs a position")
    most = min(products, len(screen))
    slots = most if capacity is None else checks.whole("capacity", capacity, 1)
    if slots > most:
        limit = "products" if most == products else "positions in visibility"
        raise InputError(f"capacity is {brief(capacity)}, but the number of {limit} is {most:,}")
    return (screen[:slots] if visibility is None else screen), slots
