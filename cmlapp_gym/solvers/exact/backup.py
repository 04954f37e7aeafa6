"""Bellman backups over a run of consecutive states."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.choice import weigh
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch, private
from cmlapp_gym.kernels.one_step import best_ranking, pick_reward, write_ranking
from cmlapp_gym.solvers.exact.numbering import added_sales, advance, seek


class Cursor(NamedTuple):
    """The state being backed up."""

    sums: Ints  # (N,) prefix sums of its added sales
    stride: Indices  # (N + 1,) how far ahead in rank one more sale of each product lies; then 0
    attraction: Floats  # (N + 1,)


def new_cursor(products: int) -> Cursor:
    return Cursor(private(products, np.int64), private(products + 1, np.uint32), private(products + 1))


@kernel
def back_up(
    model: Model,
    binomial: Ints,
    attraction_after: Floats,
    following: Floats,
    first: int,
    values: Floats,
    rankings: Indices,
    optimise: bool,
    cursor: Cursor,
    scratch: Scratch,
) -> None:
    """Fill ``values`` for the states from rank ``first``, given the ``following`` layer (empty: all 0).

    With ``optimise`` each state plays its best display, which goes into ``rankings`` unless that is
    empty. Otherwise it plays the one given there. ``attraction_after`` is by added sales and product.
    """
    products, slots = len(model.appeal), len(model.visibility)
    sums, stride, attraction = cursor
    reward = scratch.reward
    seek(binomial, first, sums)
    changed, shown, future = products - 1, np.int64(0), 0.0
    for product in range(products):
        reward[product] = model.margin[product]
    for row in range(len(values)):
        for product in range(min(changed + 1, products - 1), -1, -1):
            attraction[product] = attraction_after[added_sales(sums, product), product]
            if len(binomial):
                stride[product] = stride[product + 1] + binomial[product, sums[product] + 1]
        if len(following):
            ahead = following[first + row :]
            future = ahead[0]
            for product in range(products):
                shadow_price = ahead[stride[product]] - future
                reward[product] = pick_reward(model, product, shadow_price, future)
        if optimise:
            shown, value, _ = best_ranking(model, attraction, reward, scratch, shown)
            if len(rankings):
                write_ranking(scratch.order, shown, rankings[row])
        else:
            value, _, _ = weigh(model, attraction, reward, rankings[row], slots)
        values[row] = value if model.stops else future + value
        changed = advance(sums)


@kernel
def back_up_each(
    model: Model,
    binomial: Ints,
    attraction_after: Floats,
    layers: Floats,
    starts: Ints,
    steps: Ints,
    ranks: Ints,
    values: Floats,
    rankings: Indices,
    cursor: Cursor,
    scratch: Scratch,
) -> None:
    """``back_up`` under the given ``rankings``, for states that lie anywhere in a table of all ``layers``."""
    for row in range(len(values)):
        following, value, ranking = layers[starts[steps[row] + 1] :], values[row : row + 1], rankings[row : row + 1]
        back_up(model, binomial, attraction_after, following, ranks[row], value, ranking, False, cursor, scratch)
