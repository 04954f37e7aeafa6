"""The markets that learned values are for."""

from cmlapp_gym.errors import TooLargeError
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.support import Support, Trait
from cmlapp_gym.solvers.trying import require_room_to_climb

SUPPORT = Support(
    "solve_adp",
    {
        Trait.SHOWN_DRAWS | Trait.HIDDEN: "its values are those of one market, and here each episode draws another. "
        'Give draw="none", or one draw from market.sample.'
    },
    most_products=1000,
)
MOST_STEPS, MOST_PRODUCTS_TIMES_STEPS = 10_000, 10**6


def require_within_limits(market: Market) -> None:
    SUPPORT.require(market)
    if market.horizon > MOST_STEPS or market.n_products * market.horizon > MOST_PRODUCTS_TIMES_STEPS:
        raise TooLargeError(
            f"beyond solve_adp: {market.n_products:,} products over {market.horizon:,} customers. The limits are "
            f"{MOST_STEPS:,} customers, and {MOST_PRODUCTS_TIMES_STEPS:,} for products × customers. Shorten the "
            "horizon, or at this size use upper_bound (cmlapp bound) and the planner agent."
        )
    if market.has_other_customers:
        require_room_to_climb(market)
