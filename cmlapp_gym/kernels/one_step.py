"""The one-step optimum. Greedy, the planner, the `prices` action and every Bellman backup call it."""

from typing import cast

import numpy as np

from cmlapp_gym.kernels.allowed import select
from cmlapp_gym.kernels.arrays import Floats, Indices
from cmlapp_gym.kernels.choice import weigh
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.house_rules import HouseRules, is_pinned
from cmlapp_gym.kernels.model import Model, Scratch

_ROUNDING = 2.0**-51
# Where a search starts from nothing. A plain 0 would make numba compile its callee once more, for that literal.
COLD = cast(int, np.int64(0))


@inline
def pick_reward(model: Model, product: int, shadow_price: float, future: float) -> float:
    """What a pick gains over no pick. Under `stop`, any pick also keeps the market's future alive."""
    gain = model.margin[product] + model.conversion[product] * shadow_price
    return gain + future if model.stops else gain


@inline
def best_ranking(
    model: Model, rules: HouseRules | None, attraction: Floats, reward: Floats, scratch: Scratch, shown: int
) -> tuple[int, float, float]:
    """Leave the best display in ``scratch.order``; return its length, expected reward and weight.

    Dinkelbach's method: rank by attraction·(reward − λ), set λ to that display's value, and repeat
    while it rises. The search starts from the display ``order[:shown]``, so a neighbouring state's
    answer gives a nearby λ and mostly needs one pass to confirm.

    Each pass is taken a rounding error above λ. A product of huge weight then cannot stall the search,
    and equally good displays resolve the same way from any start.
    """
    order, slots = scratch.order, len(model.visibility)
    if model.allowed.exactly:
        shown = slots
    value, size, weights = weigh(model, attraction, reward, order, shown)
    if rules is not None:  # the start may break one, and then its value could pass the optimum
        shown = _rank(model, rules, attraction, reward, value, scratch)
        value, size, weights = weigh(model, attraction, reward, order, shown)
    nudge = 1.0
    while True:
        slack = (64 + slots) * _ROUNDING * size
        level = value + nudge * slack
        if rules is None and nudge > 0 and _still_ranked(model, attraction, reward, level, order, shown):
            return shown, value, weights
        shown = _rank(model, rules, attraction, reward, level, scratch)
        found, found_size, weights = weigh(model, attraction, reward, order, shown)
        if nudge < 0 or abs(found - value) <= slack / 2:
            return shown, found, weights
        if found > value:
            value, size = found, found_size
        else:  # Past the optimum the display collapses, as under forced choice: take it from below.
            nudge = -1.0


@inline
def _score(attraction: Floats, reward: Floats, level: float, product: int) -> float:
    return attraction[product] * (reward[product] - level)


@inline
def _still_ranked(model: Model, attraction: Floats, reward: Floats, level: float, order: Indices, shown: int) -> bool:
    """Whether ``_rank`` would clearly leave the display as it is. Most searches end here."""
    bar, sorted_ = np.inf, True
    for place in range(shown):
        score = _score(attraction, reward, level, order[place])
        sorted_, bar = sorted_ & (score < bar), score
    if not sorted_ or (bar <= 0.0 and not model.allowed.exactly):
        return False
    bar, above = bar if shown == len(model.visibility) else 0.0, 0
    for product in range(len(order)):  # in this order it vectorises
        above += _score(attraction, reward, level, product) >= bar
    return above == shown


@inline
def _rank(
    model: Model, rules: HouseRules | None, attraction: Floats, reward: Floats, level: float, scratch: Scratch
) -> int:
    """Rank by score at λ = ``level``; return how many to show."""
    if rules is not None:
        for product in rules.queue:
            scratch.score[product] = _score(attraction, reward, level, product)
        shown = select(model.allowed, rules, scratch.score, scratch.order)
        for slot in range(shown):
            if model.visibility[slot] == 0.0 and not (model.allowed.exactly or is_pinned(rules, slot)):
                scratch.order[slot] = len(model.profit)
        return shown
    for product in range(len(scratch.order)):
        scratch.score[product] = _score(attraction, reward, level, product)
    shown = select(model.allowed, rules, scratch.score, scratch.order)
    while not model.allowed.exactly and shown > 0 and model.visibility[shown - 1] == 0.0:
        shown -= 1
    return shown
