"""The display of an *order*: a list of products, with N for a gap, of which the first c in stock are shown."""

from cmlapp_gym.kernels.arrays import Indices, Ints
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.model import Model, in_stock


@inline
def show_in_order(model: Model, counts: Ints, order: Indices, keeps_sold_out: bool, ranking: Indices) -> int:
    """Return the first slot that the order does not reach. From there on are gaps."""
    gap, filled = len(model.profit), 0
    for product in order:
        if filled == len(ranking):
            break
        if product == gap or keeps_sold_out or in_stock(model, product, counts[product]):
            ranking[filled], filled = product, filled + 1
    for slot in range(filled, len(ranking)):
        ranking[slot] = gap
    return filled
