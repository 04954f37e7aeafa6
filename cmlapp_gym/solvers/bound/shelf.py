"""Which slots carry a price, and what the rest of a display can weigh."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.kernels.model import attractions
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.bound.recursion import Shelf

_MOST_PRICED_SLOTS = 10
_SLOTS_THAT_SHARE_SALES = 8


def shelf_of(market: Market, steps: int) -> tuple[Shelf, Floats]:
    """The shelf, and the number of slots that each priced one stands for.

    A slot between two priced ones pays the price on the line between theirs. A product's gain there is the
    same mixture of its gains at the two, so only those need checking.
    """
    visibility = market.model.visibility
    knots, shares = priced_slots(market)
    first, last = np.transpose([np.flatnonzero(share)[[0, -1]] for share in shares])
    each, stops = market.segment_markets, can_stop(market)
    rest = np.empty((len(each), 0, 0))
    if stops:
        screens = [*(np.delete(visibility, slot) for slot in last), visibility]
        rest = np.array([_heaviest(alone, screens, steps) for alone in each])
    floor, exit_weight = np.array([(denominator_floor(alone), stops * alone.outside_weight) for alone in each]).T.copy()
    shelf = Shelf(knots.copy(), visibility[last], visibility[first], floor, rest, exit_weight)
    return shelf, np.array([share.sum() for share in shares])


def can_stop(market: Market) -> bool:
    """Whether a customer may end it by picking nothing from a shelf that has any weight."""
    return market.no_purchase == "stop" and any(alone.outside_weight for alone in market.segment_markets)


def priced_slots(market: Market) -> tuple[Floats, list[Floats]]:
    """Their visibilities, and each one's share in every slot."""
    visibility = market.model.visibility
    knots = np.unique(visibility)[::-1]
    if len(knots) > _MOST_PRICED_SLOTS:
        knots = knots[np.unique(np.geomspace(1, len(knots), _MOST_PRICED_SLOTS).round().astype(int)) - 1]
    return knots, [np.interp(-visibility, -knots, hat) for hat in np.eye(len(knots))]


def denominator_floor(market: Market) -> float:
    """The least that the outside weight and the other slots add to a shown product's weight."""
    if not market.allowed.exactly:
        return market.outside_weight
    # The c − 1 least attractive products, the most attractive of them in the least visible slot.
    lowest = np.sort(market.attraction[:-1] * ~market.can_run_out)[: market.capacity - 1]
    return market.outside_weight + float(np.sum(market.model.visibility[1:] * lowest))


def _heaviest(market: Market, screens: list[Floats], steps: int) -> Floats:
    """For each list of visibilities, the most that the choice denominator can be after each number of sales in all."""
    sales, starts = np.arange(steps), np.sort(market.attraction)[::-1]
    growth = (attractions(market.model, market.downloads + sales[:, None]) - market.attraction).max(axis=1)
    growth = np.maximum.accumulate(growth)  # attractions fall where products sell out
    left = sales[:, None] - sales  # for the earlier slots, by the sales in all and this slot's
    rows = []
    for visibility in screens:
        most = np.full(steps, market.outside_weight + float(np.sum(visibility * starts[: len(visibility)])))
        for rank, theta in enumerate(visibility, 1):
            if rank <= _SLOTS_THAT_SHARE_SALES:
                most = np.where(left >= 0, most[left] + theta * growth, 0).max(axis=1)
            else:  # the slots before it have grown no less
                most += theta * growth[sales // rank]
        rows.append(most)
    return np.array(rows)
