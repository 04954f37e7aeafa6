"""The best display for the next customer alone."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym import checks
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import weigh
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import Model, attractions
from cmlapp_gym.market.arguments import is_plain_state, one_state
from cmlapp_gym.market.audience import Segment
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import RandomDisplay, outcomes_by_product
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.states import States
from cmlapp_gym.market.support import Support, Trait
from cmlapp_gym.market.variants import display_markets
from cmlapp_gym.solvers.shortlist import solve_one_step
from cmlapp_gym.solvers.shortlist_by_rules import solve_by_rules
from cmlapp_gym.solvers.trying import best_by_trying
from cmlapp_gym.solvers.with_bonus import Bonus, best_by_the_logit

SWEEP_SUPPORT = Support(
    "candidate_displays, unlike best_display,",
    refuses={
        Trait.SEGMENTS: "it sweeps one kind of customer. Take one by market.segment.",
        Trait.OTHER_CUSTOMERS: "its candidates are the logit rule's, and not other customers'. Give market.believed.",
    },
    most_products=300,
)


@dataclass(slots=True, eq=False)
class Display:
    """Products in the slots, and what one customer makes of them."""

    ranking: Ints  # product indices, most visible slot first
    positions: Ints  # where each goes on the screen, from 1
    expected_profit: float
    no_purchase: float  # the chance that the customer picks nothing
    proven: bool = True  # whether no display is better. False only after a local search


def best_display(
    market: Market | str, downloads: ArrayLike | None = None, *, step: int = 0, segment: Segment = None
) -> Display:
    """The one-step optimum: the display that earns most from the next customer.

    It maximises Σ_k θ_k·a_k·r_k / (w₀ + Σ_k θ_k·a_k), where the product in slot k has a = appeal + f(d)
    and r = conversion·profit. ``downloads`` defaults to the market's starting counts. Pins and caps are kept.

    A personalised market needs the arriving customer's ``segment``, by name or index. One display for all segments
    maximises the mean by share: exactly where displays are few, and otherwise by a local search.

    Other customers may go by the ``step``. They too get a local search, unless displays are few.
    """
    if not isinstance(market, Market):
        market = resolve(market).market
    if type(step) is not int or not 0 <= step < market.horizon:
        step = checks.whole("step", step, 0, market.horizon - 1)
    if market.has_other_customers:
        return _best_for_other_customers(market, downloads, step, segment)
    if market.segments or segment is not None:
        return _best_for_segments(market, downloads, segment)
    model = market.model
    if downloads is None:
        counts = model.downloads
    else:
        counts = downloads if is_plain_state(market, downloads) else one_state(market, downloads)[0]  # type: ignore[assignment]
    if rules := market.allowed.stated:
        ranking, slots, (shown, value, weights) = solve_by_rules(model, rules, counts)
    else:
        ranking, (shown, value, weights) = solve_one_step(model, counts, model.margin)
    if shown < 0:
        one_state(market, downloads)  # names the cause
    return _display(market, ranking[:shown], market.positions[slots if rules else slice(shown)], value, weights)


def _best_for_other_customers(market: Market, downloads: ArrayLike | None, step: int, segment: Segment) -> Display:
    counts = one_state(market, market.downloads if downloads is None else downloads)[0][None]
    state = States(counts, np.array([step]), segments=market.audience.seen(segment, 1))
    rankings, proven = best_by_trying(market, state, Bonus.on_sales(np.zeros(counts.shape)))
    return replace(describe_to_other_customers(market, state, rankings, segment)[0], proven=proven)


def describe_to_other_customers(market: Market, states: States, rankings: Ints, segment: Any) -> list[Display]:
    """To the given segments, or else on average."""
    if segment is not None:
        states = states._replace(segments=market.audience.indices(segment, len(rankings)))
    sale, miss = outcomes_by_product(market, states, RandomDisplay.certain(rankings))
    profits, leaving = (sale @ market.profit).tolist(), (1 - (sale + miss).sum(axis=1)).tolist()
    return [
        Display(ranking[filled], market.positions[filled], profits[row], leaving[row])
        for row, (ranking, filled) in enumerate(zip(rankings, rankings < market.n_products, strict=True))
    ]


def _best_for_segments(market: Market, downloads: ArrayLike | None, segment: Segment) -> Display:
    if (seen := market.audience.seen(segment, 1)) is not None:
        return best_display(market.segment(seen.item()), downloads)
    counts = one_state(market, market.downloads if downloads is None else downloads)[0][None]
    state = States(counts, np.zeros(1, np.int64))
    (ranking,), (proven,) = best_by_the_logit(market, state, Bonus.on_sales(np.zeros(counts.shape)))
    return replace(describe_display(market, ranking, downloads, segment), proven=bool(proven))


def candidate_displays(market: Market | str, downloads: ArrayLike | None = None) -> list[Display]:
    """The paper's candidates, by rising λ. A one-step optimum is always among them.

    Each product's score a·(r − λ) is a line in λ. The ranking by score changes only where two lines
    cross or one crosses 0, so one λ between each two crossings gives every candidate.
    """
    market = resolve(market).market
    SWEEP_SUPPORT.require(market)
    model, attraction = market.model, _attraction(market, downloads)
    counts = market.downloads if downloads is None else one_state(market, downloads)[0]
    one, other = np.triu_indices(market.n_products, 1)
    with np.errstate(all="ignore"):
        gap = (model.margin[one] - model.margin[other]) / (attraction[one] - attraction[other])
        crossings = np.append(model.margin[one] + attraction[other] * gap, model.margin[:-1])
    crossings = np.unique(crossings[np.abs(crossings) < 1e150])
    reach = 1 + np.abs(crossings).max()
    levels = np.array([sum(pair) / 2 for pair in pairwise([-2 * reach, *crossings, 2 * reach])])

    rankings = market.allowed.by_scores(attraction[:-1] * (model.margin[:-1] - levels[:, None]), counts)
    _, first_seen = np.unique(rankings, axis=0, return_index=True)
    return [_weighed(market, attraction, rankings[row]) for row in sorted(first_seen)]


def describe_display(
    market: Market, ranking: Ints, downloads: ArrayLike | None = None, segment: Segment = None
) -> Display:
    """The ``Display`` of a tidy `ranking` action: to a customer of that segment, or else on average."""
    if segment is not None or not market.segments:
        alone = market if segment is None else market.segment(segment)
        return _weighed(alone, _attraction(alone, downloads), ranking.astype(np.int64))
    each = [describe_display(alone, ranking, downloads) for alone in market.segment_markets]
    profit, leaving = market.audience.shares @ [(display.expected_profit, display.no_purchase) for display in each]
    return replace(each[0], expected_profit=float(profit), no_purchase=float(leaving))


def one_step_value(market: Market) -> float:
    """What the one-step optimum earns from the first customer, whoever that is."""
    values = [best_display(seen).expected_profit for seen in display_markets(market)]
    return float(market.audience.shares @ values) if market.personalised else values[0]


def ranking_of(market: Market, display: Display) -> Ints:
    """Its `ranking` action."""
    ranking = np.full(market.capacity, market.n_products)
    ranking[np.isin(market.positions, display.positions)] = display.ranking
    return ranking


def greedy_actions(market: Market, downloads: ArrayLike | None = None) -> Ints:
    """The one-step optimum as `ranking` actions: a row for each segment if personalised, or else one."""
    return np.array([ranking_of(market, best_display(seen, downloads)) for seen in display_markets(market)])


def _attraction(market: Market, downloads: ArrayLike | None) -> Floats:
    if downloads is None:
        return market.attraction
    return attractions(market.model, one_state(market, downloads)[0])


def _weighed(market: Market, attraction: Floats, ranking: Ints) -> Display:
    value, weights = _weigh_ranking(market.model, attraction, ranking.astype(np.uint32))
    filled = ranking < market.n_products
    return _display(market, ranking[filled], market.positions[filled], value, weights)


def _display(market: Market, ranking: Ints, positions: Ints, value: float, weights: float) -> Display:
    no_purchase = market.outside_weight / (market.outside_weight + weights) if weights else 1.0
    return Display(ranking, positions, value, no_purchase)


@kernel
def _weigh_ranking(model: Model, attraction: Floats, ranking: Indices) -> tuple[float, float]:
    """The expected profit of a ranking, and the sum of its weights."""
    value, _, weights = weigh(model, attraction, model.margin, ranking, len(ranking))
    return value, weights
