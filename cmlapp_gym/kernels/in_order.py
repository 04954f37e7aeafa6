"""The display of an *order*: a list of products, with N for a gap, of which the first c in stock are shown."""

from cmlapp_gym.kernels.arrays import Indices, Ints
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.house_rules import HouseRules, admit, free_slot, open_display
from cmlapp_gym.kernels.model import Model, in_stock


@inline
def show_in_order(
    model: Model, rules: HouseRules | None, counts: Ints, order: Indices, keeps_sold_out: bool, ranking: Indices
) -> int:
    """Around the pins, and passing over what is past its cap. Return the first free slot that the order leaves."""
    gap = len(model.profit)
    slot = open_display(rules, gap, ranking)
    for product in order:
        if slot == len(ranking):
            break
        if (product == gap or keeps_sold_out or in_stock(model, product, counts[product])) and admit(rules, product):
            ranking[slot], slot = product, free_slot(rules, slot + 1)
    return slot
