"""The bound itself: the least of the ceiling, the fluid bound and the priced relaxation."""

import math
from dataclasses import dataclass
from typing import Any

from cmlapp_gym import checks
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.pins_and_caps import has_caps
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.support import Support, Trait
from cmlapp_gym.market.variants import without_idle_segments, without_rules
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads
from cmlapp_gym.solvers.bound.ceiling import ceiling
from cmlapp_gym.solvers.bound.fluid import fluid_bound
from cmlapp_gym.solvers.bound.following import effort_of_the_first_prices, follow_the_luck
from cmlapp_gym.solvers.bound.opening import opening_sales
from cmlapp_gym.solvers.bound.proof import priced_steps, prove
from cmlapp_gym.solvers.bound.search import for_proving, search
from cmlapp_gym.solvers.bound.shelf import denominator_floor
from cmlapp_gym.solvers.exact.solution import solve_dp
from cmlapp_gym.solvers.exact.state_space import StateSpace

_OF_ONE_DRAW = "drawn markets have no one proven bound. Bound one draw, from market.sample, or use compare."
_OF_THE_LOGIT = "its proof rests on the logit rule, so it does not hold for other customers. Use solve_dp, or compare."
SUPPORT = Support("the bound", {Trait.SHOWN_DRAWS | Trait.HIDDEN: _OF_ONE_DRAW, Trait.OTHER_CUSTOMERS: _OF_THE_LOGIT})
MOST_PRODUCTS_TO_PRICE = 10_000


@dataclass(frozen=True)
class Bound:
    """What ``upper_bound`` proves."""

    value: float  # no policy earns more in expectation


def upper_bound(market: Market | str, *, customers: Any = None, effort: float = 1.0, progress: bool = False) -> Bound:
    """A proven bound on the expected profit of every policy, for a market of any size.

    The constraints that tie the products together are priced, which leaves one small recursion for each
    product. Any prices give a valid bound, and a search looks for low ones. ``effort`` scales its work,
    not a clock, so the result is repeatable. At 0 there is no search, and the bound is quick but loose. Above 1,
    it also searches prices that depend on the first sales, which helps where chance decides what takes off.

    It is the bound of the market without its pins and caps, and with any segments personalised. It refuses
    ``customers`` other than the logit's.
    """
    market = resolve(market, customers=customers).market
    SUPPORT.require(market)
    effort, given, market = checks.effort_value(effort), market, as_bounded(market)
    value = solve_dp(given).value if _is_solved_instead(given) else ceiling(market)
    if market.can_run_out.any():
        value = min(value, fluid_bound(market))
    value += 1e-12 * abs(value)  # rounding must not take it under an optimum that it equals
    if effort and can_be_priced(market) and math.isfinite(priced := _by_prices(market, effort, progress)):
        value = min(value, priced)
    return Bound(value)


def _by_prices(market: Market, effort: float, progress: bool) -> float:
    first = effort_of_the_first_prices(market, effort)
    plan, rounds = search(market, for_proving(market), first, progress), math.ceil(effort - first)
    with Threads() as threads, progress_bar("more prices" if rounds else "proof", rounds or 1, progress) as advance:
        if rounds:
            return follow_the_luck(plan, rounds, opening_sales(market, plan.relaxation.steps, effort), threads, advance)
        return prove(plan.relaxation, plan.prices, effort, threads, advance)


def can_be_priced(market: Market) -> bool:
    """Whether prices can help, and be afforded."""
    return not (_ceiling_is_exact(market) or _why_not_priced(market))


def why_loose(market: Market, effort: float = 1.0) -> str | None:
    """A caution, where the market alone tells that the bound can lie far above the optimum."""
    causes = ", and ".join(filter(None, (what_is_ignored(market), _why_simple(market, effort))))
    return f"The bound may be loose, since {causes}. A low share of it need not mean a bad agent." if causes else None


def what_is_ignored(market: Market) -> str | None:
    return None if _is_solved_instead(market) else _freedoms(market)


def _freedoms(market: Market) -> str | None:
    """That the bound gives the seller."""
    freedoms = []
    if rules := [kind for kind, present in (("pins", market.pin.any()), ("caps", has_caps(market))) if present]:
        freedoms.append(f"ignores the {' and the '.join(rules)}")
    if market.audience.shares_a_display and market.audience.differs:
        freedoms.append("lets each segment have a display of its own")
    return f"it {', and '.join(freedoms)}" if freedoms else None


def _is_solved_instead(market: Market) -> bool:
    """Where the ceiling would be exact but for those."""
    return bool(_freedoms(market)) and _ceiling_is_exact(market) and StateSpace(market, for_optimum=True).is_quick


def _why_simple(market: Market, effort: float) -> str | None:
    if _ceiling_is_exact(market):
        return None
    cause = _why_not_priced(market) if effort else "an effort of 0 gives only its simple form"
    if not cause and (steps := priced_steps(market, effort)) < market.horizon:
        return f"in a market that can stop, only its simple form covers the customers after the first {steps:,}"
    return cause


def _ceiling_is_exact(market: Market) -> bool:
    return market.horizon == 1 or not market.counts_matter


def _why_not_priced(market: Market) -> str | None:
    if market.n_products > MOST_PRODUCTS_TO_PRICE:
        return f"only its simple form takes over {MOST_PRODUCTS_TO_PRICE:,} products"
    return (
        None if all(map(denominator_floor, market.segment_markets)) else "only its simple form takes this forced choice"
    )


def as_bounded(market: Market) -> Market:
    """The market that the bound is proved for, in which the seller can do all that they can in this one."""
    free = without_idle_segments(without_rules(market))
    return free.replace(personalised=True) if free.segments else free
