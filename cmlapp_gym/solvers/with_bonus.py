"""The one-step optimum of logit customers for rows of states, where each sale earns a bonus on top of its profit."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.allowed import select, write_ranking
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Segments, segment_model
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel, step_kernel
from cmlapp_gym.kernels.house_rules import HouseRules, rules_at
from cmlapp_gym.kernels.knowledge import Knowledge, told_model
from cmlapp_gym.kernels.model import Model, Scratch, fill_attraction, new_scratch
from cmlapp_gym.kernels.one_for_all import Mixture, best_for_all, set_counts, set_prices
from cmlapp_gym.kernels.one_step import COLD, best_ranking
from cmlapp_gym.kernels.other_customers import CASCADE, BuiltIn, as_they_see_it
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import by_display, display_markets


class Bonus(NamedTuple):
    """What is earned beyond the profit."""

    of_a_sale: Floats  # (rows, N)
    of_a_pick: Floats  # (rows,) sold or not. It is 0 unless the market stops

    @classmethod
    def on_sales(cls, of_a_sale: Floats) -> "Bonus":
        return cls(of_a_sale, np.zeros(len(of_a_sale)))

    def among(self, rows: Any) -> "Bonus":
        return Bonus(self.of_a_sale[rows], self.of_a_pick[rows])


def future_as_a_bonus(market: Market, unchanged: Floats, after_a_sale: Floats) -> tuple[Floats, Bonus]:
    """What is still to come if nothing is picked, and what a pick adds to that, from the values at the next step."""
    shadow_prices = after_a_sale - unchanged[:, None]
    if market.no_purchase == "stop":  # only a pick keeps the market alive
        return np.zeros(len(unchanged)), Bonus(shadow_prices, np.ascontiguousarray(unchanged))
    return unchanged, Bonus.on_sales(shadow_prices)


def best_by_the_logit(market: Market, states: States, bonus: Bonus) -> tuple[Ints, Flags]:
    """The best ranking found in each row, and whether it is proven. Only one display for all segments may not be."""
    model, rows = market.model, len(states.steps)
    proven = np.ones(rows, bool)
    if not market.audience.shares_a_display:
        return best_for_one_kind(market, states, bonus), proven
    shared, mixture = np.empty((rows, market.capacity), np.uint32), market.audience.mixture()
    assert mixture
    _best_for_all(model, market.allowed.rules(), mixture, states.downloads, *bonus, new_scratch(model), shared, proven)
    return shared.astype(np.int64), proven


def has_only_other_attractions(market: Market) -> bool:
    """Whether each display is for one kind of customer who follows the logit rule, as under a season or a fad."""

    def follows_the_rule(alone: Market) -> bool:
        return not alone.customers or bool(alone.customers.compiled and alone.customers.compiled.kind != CASCADE)

    return not market.audience.shares_a_display and all(map(follows_the_rule, display_markets(market)))


def best_by_other_attractions(market: Market, states: States, bonus: Bonus) -> Ints:
    """Exact, in a market that ``has_only_other_attractions``."""
    rankings = np.empty((len(states.steps), market.capacity), np.int64)
    for _, alone, rows in by_display(market, states):
        customers = alone.customers.compiled if alone.customers else None
        some = States(states.downloads[rows], states.steps[rows])
        rankings[rows] = best_for_one_kind(alone, some, bonus.among(rows), customers)
    return rankings


def best_for_one_kind(market: Market, states: States, bonus: Bonus, customers: BuiltIn | None = None) -> Ints:
    """By the logit rule, for each row's segment, or else for the mean customer."""
    segments = None if states.segments is None else market.audience.values
    model, rankings = market.model, np.empty((len(states.steps), market.capacity), np.int64)
    state = states.downloads, states.steps if customers else None, states.known, states.segments
    work = np.zeros((2, len(model.margin))), new_scratch(model)
    _best_for_each(model, market.allowed.rules(), segments, customers, *state, *bonus, *work, rankings)
    return rankings


@step_kernel
def _best_for_each(
    stated: Model,
    rules: HouseRules | None,
    segments: Segments | None,
    customers: BuiltIn | None,
    downloads: Ints,
    steps: Any,
    known: Knowledge | None,
    arriving: Any,
    of_a_sale: Floats,
    of_a_pick: Floats,
    work: Floats,
    scratch: Scratch,
    rankings: Ints,
) -> None:
    """``work`` is scratch, with 0 for a gap."""
    for row in range(len(rankings)):
        model, attraction = told_model(stated, known, row, work[0]), work[1]
        if segments is not None:
            model = segment_model(stated, segments, arriving[row])
        fill_attraction(model, downloads[row], attraction)
        if customers is not None:
            for product in range(len(model.profit)):
                usual = attraction[product]
                attraction[product] = as_they_see_it(model, customers, usual, product, downloads[row], steps[row])
        fill_rewards(model.conversion, model.profit, of_a_sale[row], of_a_pick[row], scratch.reward)
        _forget(scratch.order)
        shown = _guess(model, attraction, scratch) if rules is None else COLD
        shown, _, _ = best_ranking(model, rules_at(rules, downloads[row]), attraction, scratch.reward, scratch, shown)
        write_ranking(scratch.order, shown, rankings[row])


@inline
def fill_rewards(conversion: Floats, profit: Floats, of_a_sale: Floats, of_a_pick: float, rewards: Floats) -> None:
    """What a pick of each product earns."""
    for product in range(len(profit)):
        rewards[product] = conversion[product] * (profit[product] + of_a_sale[product]) + of_a_pick


@inline
def _guess(model: Model, attraction: Floats, scratch: Scratch) -> int:
    """Rank at the λ that the best product would earn alone. From there the search needs about half as many passes."""
    score, level = scratch.score, 0.0
    for product in range(len(score)):
        weight = weight_of(model.visibility[0], attraction[product])
        score[product] = weight * scratch.reward[product] / denominator(model.outside_weight, weight)
    for product in range(len(score)):
        level = max(level, score[product])
    for product in range(len(score)):
        score[product] = attraction[product] * (scratch.reward[product] - level)
    return select(model.allowed, None, score, scratch.order)


@inline
def _forget(order: Indices) -> None:
    """Start each row afresh, so that its display cannot depend on the rest of the batch."""
    for product in range(len(order)):
        order[product] = product


@kernel
def _best_for_all(
    model: Model,
    rules: HouseRules | None,
    mixture: Mixture,
    downloads: Ints,
    of_a_sale: Floats,
    of_a_pick: Floats,
    scratch: Scratch,
    rankings: Indices,
    proven: Flags,
) -> None:
    for row in range(len(downloads)):
        set_counts(model, mixture, downloads[row])
        set_prices(model, mixture, of_a_sale[row], of_a_pick[row])
        _, proven[row] = best_for_all(model, rules_at(rules, downloads[row]), mixture, scratch, rankings[row])
