"""The best display for the next customer alone."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import weigh
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import Model, attractions
from cmlapp_gym.market.arguments import is_plain_state, one_state
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.support import Support
from cmlapp_gym.solvers.shortlist import solve_one_step

SWEEP_SUPPORT = Support("candidate_displays, unlike best_display,", most_products=300)


@dataclass(slots=True, eq=False)
class Display:
    """Products in the slots, and what one customer makes of them."""

    ranking: Ints  # product indices, most visible slot first
    positions: Ints  # where each goes on the screen, from 1
    expected_profit: float
    no_purchase: float  # the chance that the customer picks nothing


def best_display(market: Market, downloads: ArrayLike | None = None) -> Display:
    """The one-step optimum: the display that earns most from the next customer.

    It maximises Σ_k θ_k·a_k·r_k / (w₀ + Σ_k θ_k·a_k), where the product in slot k has a = appeal + f(d)
    and r = conversion·profit. ``downloads`` defaults to the market's starting counts.
    """
    model = market.model
    if downloads is None:
        counts = model.downloads
    else:
        counts = downloads if is_plain_state(market, downloads) else one_state(market, downloads)[0]  # type: ignore[assignment]
    ranking, (shown, value, weights) = solve_one_step(model, counts, model.margin)
    if shown < 0:
        one_state(market, downloads)  # names the cause
    return _display(market, ranking[:shown], market.positions[:shown], value, weights)


def candidate_displays(market: Market, downloads: ArrayLike | None = None) -> list[Display]:
    """The paper's candidates, by rising λ. A one-step optimum is always among them.

    Each product's score a·(r − λ) is a line in λ. The ranking by score changes only where two lines
    cross or one crosses 0, so one λ between each two crossings gives every candidate.
    """
    SWEEP_SUPPORT.require(market)
    model, attraction = market.model, _attraction(market, downloads)
    one, other = np.triu_indices(market.n_products, 1)
    with np.errstate(all="ignore"):
        gap = (model.margin[one] - model.margin[other]) / (attraction[one] - attraction[other])
        crossings = np.append(model.margin[one] + attraction[other] * gap, model.margin[:-1])
    crossings = np.unique(crossings[np.abs(crossings) < 1e150])
    reach = 1 + np.abs(crossings).max()
    levels = np.array([sum(pair) / 2 for pair in pairwise([-2 * reach, *crossings, 2 * reach])])

    rankings = market.allowed.by_scores(attraction[:-1] * (model.margin[:-1] - levels[:, None]))
    _, first_seen = np.unique(rankings, axis=0, return_index=True)
    return [_weighed(market, attraction, rankings[row]) for row in sorted(first_seen)]


def describe_display(market: Market, ranking: Ints, downloads: ArrayLike | None = None) -> Display:
    """The ``Display`` of a tidy `ranking` action."""
    return _weighed(market, _attraction(market, downloads), ranking.astype(np.int64))


def ranking_of(market: Market, display: Display) -> Ints:
    """The `ranking` action of a display without gaps."""
    return np.pad(display.ranking, (0, market.capacity - len(display.ranking)), constant_values=market.n_products)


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
