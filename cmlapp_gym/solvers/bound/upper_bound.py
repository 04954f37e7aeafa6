"""The bound itself: the lower of the ceiling and the priced relaxation."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cmlapp_gym.fields import checks
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads
from cmlapp_gym.solvers.bound.ceiling import ceiling
from cmlapp_gym.solvers.bound.opening import opening_sales

if TYPE_CHECKING:
    from cmlapp_gym.solvers.bound.search import Plan

MOST_PRODUCTS_TO_PRICE = 10_000

# The bound and the planner share one search.
_last_search: dict[tuple[Market, float], "Plan"] = {}


@dataclass(frozen=True)
class Bound:
    value: float  # no policy earns more in expectation


def upper_bound(market: Market, *, effort: float = 1.0, progress: bool = False) -> Bound:
    """A proven bound on the expected profit of every policy, for a market of any size.

    The constraints that tie the products together are priced, which leaves one small recursion for each
    product. Any prices give a valid bound, and a search looks for low ones. ``effort`` scales its work,
    not a clock, so the result is repeatable. At 0 there is no search, and the bound is quick but loose.
    """
    value = ceiling(market)
    value += 1e-12 * abs(value)  # rounding must not take it under an optimum that it equals
    plan = find_plan(market, effort, progress)
    if plan is not None:
        with Threads() as threads, progress_bar("proof", 1, progress) as advance:
            exact_sales = opening_sales(market, plan.relaxation.steps, effort)
            priced = plan.relaxation.bound(plan.prices, exact_sales, threads, advance)
        if math.isfinite(priced):
            value = min(value, priced)
    return Bound(value)


def find_plan(market: Market, effort: float, progress: bool) -> "Plan | None":
    """The search's result, or None where prices cannot help or cannot be afforded."""
    from cmlapp_gym.solvers.bound.relaxation import denominator_floor
    from cmlapp_gym.solvers.bound.search import search  # SciPy is slow to import

    effort = checks.effort_value(effort)
    ceiling_is_exact = market.horizon == 1 or not market.counts_matter
    if not effort or ceiling_is_exact or market.n_products > MOST_PRODUCTS_TO_PRICE or not denominator_floor(market):
        return None
    plan = _last_search.get((market, effort)) or search(market, effort, progress)
    _last_search.clear()
    _last_search[market, effort] = plan
    return plan
