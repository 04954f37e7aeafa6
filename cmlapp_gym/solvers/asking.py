"""The model's answers for one state or a batch, for those who write a planner of their own."""

from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import picks_and_sales
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.questions import checked_question
from cmlapp_gym.solvers.trying import best_by_trying
from cmlapp_gym.solvers.with_bonus import Bonus, best_by_the_logit


class NextCustomer(NamedTuple):
    """What the next customer does in each of B states. For one state, the first axis is left out."""

    picks: Floats  # (B, N) the chance that each product is picked
    sales: Floats  # (B, N) the chance that it is picked and bought
    profit: Any  # (B,) expected


def next_customer(
    market: Market | str, ranking: ArrayLike, downloads: ArrayLike, step: ArrayLike = 0, *, segment: Any = None
) -> NextCustomer:
    """The chances of the next customer, who is shown this `ranking` action at these counts after ``step`` customers.

    Each argument is one value for all states, or has a row for each. Stock, conversion, pins, caps and the true
    customers all count. Without a ``segment``, the answer is the mean over the segments. A drawn market is taken at its
    stated values.
    """
    market = resolve(market).market
    states, rankings, is_one = checked_question(market, downloads, step, segment, "ranking", ranking)
    answer = picks_and_sales(market, states, market.allowed.repaired(rankings, states.downloads))
    return NextCustomer(*(values[0] for values in answer)) if is_one else NextCustomer(*answer)


def best_rankings(
    market: Market | str, downloads: ArrayLike, step: ArrayLike = 0, *, bonus: ArrayLike = 0, segment: Any = None
) -> Ints:
    """The `ranking` actions that earn most from the next customer, if each sale earns its profit plus its ``bonus``.

    The result is (B, c), or (c,) for one state. The arguments are as for ``next_customer``, with a bonus for each
    product. A personalised market needs the ``segment``.

    It is exact under the logit, and where there are at most 20,000 displays. Past that, other customers and segments
    that share a display get a local search.
    """
    market = resolve(market).market
    states, bonus, is_one = checked_question(market, downloads, step, segment, "bonus", bonus)
    states = states._replace(segments=market.audience.seen(states.segments, len(bonus)))
    search = best_by_trying if market.has_other_customers else best_by_the_logit
    rankings, _ = search(market, states, Bonus.on_sales(bonus))
    return rankings[0] if is_one else rankings
