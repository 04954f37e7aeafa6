"""More sets of prices, each for another way in which the first sales can go.

One set must suit all of them, so every obscure product may count on being the one that takes off. But any set bounds
every state, and so does the least of several. As in heuristic search, we play the bound's own best policy through the
opening, and search new prices where it comes out. All that is drawn or searched here only chooses among proofs.
"""

import math
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import picks_and_sales
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import Advance
from cmlapp_gym.runtime.threads import Threads
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.bound.opening import Opening, opening_sales
from cmlapp_gym.solvers.bound.proof import Proof, exact_work, priced_steps
from cmlapp_gym.solvers.bound.search import Plan, search_on

_SETS_IN_A_ROUND = 3  # which takes about as long as a bound at the effort 1
_WORK_OF_A_PROOF = 2 * SECOND  # the most, since each set needs one
_WORLDS = 256
_WEIGHT_OF_TIME = 1.5  # a whole episode as a distance, where sales of wholly other products are 1 apart
_LEAST_SLACK = 0.1  # as a distance: a state gains from a search even where there has been one


class Exits(NamedTuple):
    """Where some episodes reached the frontier."""

    sales: Ints  # (rows, N) added
    steps: Ints  # (rows,)


def effort_of_the_first_prices(market: Market, effort: float) -> float:
    """The rest goes into following the luck. Where that cannot be afforded, they get all."""
    first, steps = min(effort, math.sqrt(effort)), priced_steps(market, effort)
    can_follow = exact_work(market, steps) <= _WORK_OF_A_PROOF and opening_sales(market, steps, 1)
    return first if can_follow and priced_steps(market, first) == steps else effort


def follow_the_luck(plan: Plan, rounds: int, exact_sales: int, threads: Threads, advance: Advance) -> float:
    """The bound with so many sales solved exactly, which is never above that of the plan's prices alone."""
    relaxation, rng = plan.relaxation, np.random.default_rng(0)
    market, steps = relaxation.market, relaxation.steps
    opening = Opening(market, steps, min(exact_sales, opening_sales(market, steps, 1)))
    sets, envelopes = [plan.prices], [Proof(relaxation, plan.prices, threads).envelope(exact_sales)]
    searched = np.empty((0, market.n_products + 1))
    for _ in range(rounds if opening.has_a_frontier else 0):
        rankings: list[Indices] = []
        opening.bound(envelopes, rankings)
        exits = _play_through(opening, rankings, rng)
        places = np.column_stack([exits.sales / (2 * opening.sales), _WEIGHT_OF_TIME * exits.steps / steps])
        for _ in range(min(_SETS_IN_A_ROUND, len(places))):
            row = _most_in_need(places, searched)
            sales, step, searched = exits.sales[row], int(exits.steps[row]), np.vstack([searched, places[row]])
            best = np.argmin([envelope.at(sales[None])[0, step] for envelope in envelopes])
            prices = search_on(relaxation, sets[best], sales, step, threads)
            if math.isfinite((envelope := Proof(relaxation, prices, threads).envelope(exact_sales)).rounding):
                sets.append(prices)
                envelopes.append(envelope)
        advance(1)
    return Opening(market, steps, exact_sales).bound(envelopes)


def _play_through(opening: Opening, rankings: list[Indices], rng: np.random.Generator) -> Exits:
    market, products = opening.market, np.arange(opening.market.n_products)
    displays_at = {
        sales.tobytes(): by_step
        for level, kept in enumerate(rankings)
        for sales, by_step in zip(opening.level(level), kept, strict=True)
    }
    sales, steps = np.zeros((_WORLDS, len(products)), np.int64), np.zeros(_WORLDS, np.int64)
    playing = np.arange(_WORLDS)
    for step in range(opening.steps - 1):  # after the last, nothing is left to bound
        states = market.audience.each(States(market.downloads + sales[playing], steps[playing]))
        shown = np.array([displays_at[each.tobytes()][opening.steps - 1 - step] for each in sales[playing]])
        by_segment = picks_and_sales(market, states, shown.reshape(-1, market.capacity))[:2]
        picks, sold = (market.audience.shares @ each.reshape(len(playing), -1, len(products)) for each in by_segment)
        luck = rng.random(len(playing))
        sales[playing] += (sold.cumsum(axis=1) <= luck[:, None]).sum(axis=1, keepdims=True) == products
        steps[playing] += 1
        goes_on = luck < picks.sum(axis=1) if market.no_purchase == "stop" else True
        if not len(playing := playing[goes_on & (sales[playing].sum(axis=1) < opening.sales)]):
            break
    has_left = sales.sum(axis=1) == opening.sales
    return Exits(sales[has_left], steps[has_left])


def _most_in_need(places: Floats, searched: Floats) -> int:
    """The exit whose prices promise most, by chance times slack over the exits near it.

    The slack is not known. We take it to grow with the distance from the places that have been searched.
    """
    from scipy.spatial.distance import cdist  # slow to import

    nearest = cdist(places, searched, "cityblock").min(axis=1, initial=1.0)
    share_removed = (1 - cdist(places, places, "cityblock") / np.maximum(nearest, 1e-9)).clip(0)
    return int(np.argmax((share_removed * (nearest + _LEAST_SLACK)).sum(axis=1)))
