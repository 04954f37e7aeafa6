"""What results are measured against."""

import warnings
from typing import Any, NamedTuple

from cmlapp_gym import InputWarning, Market, TooLargeError, solve_dp, upper_bound
from cmlapp_gym.solvers.exact.state_space import StateSpace

_WORK_WORTH_SOLVING = 2.5e9  # backups times products: five products over 80 customers


class Reference(NamedTuple):
    kind: str  # "optimum" or "bound"
    value: float

    def share(self, value: float) -> float | None:
        """None where the best that can be had is no profit."""
        return value / self.value if self.value > 0 else None

    def gap_closed(self, value: float, fixed: float, fixed_stderr: float = 0.0) -> float | None:
        """The share of the way from `fixed` up to here. None where that way is too short to measure."""
        gap = self.value - fixed
        return (value - fixed) / gap if gap > max(1e-3 * abs(self.value), 4 * fixed_stderr) else None


def is_solved_exactly(market: Market) -> bool:
    """Whether the exact optimum takes seconds, given the memory."""
    space = StateSpace(market, for_optimum=True)
    if not space.dimensions:
        return market.no_purchase == "continue" or space.within_limits
    return space.within_limits and space.work <= _WORK_WORTH_SOLVING


def reference_for(market: Market, progress: bool = False) -> Reference:
    """The exact optimum where it takes seconds, and otherwise the bound."""
    if is_solved_exactly(market):
        try:
            return Reference("optimum", solve_dp(market, progress=progress).value)
        except TooLargeError:
            warnings.warn(
                "the exact optimum needs more memory than is free, so shares are of the bound", InputWarning, 2
            )
    return Reference("bound", upper_bound(market, progress=progress).value)


def without_influence(market: Market) -> Market:
    return market.replace(influence="none")


def as_played(agent: Any, market: Market) -> tuple[Any, Market]:
    """`no-influence` is no agent: it stands for the best that can be had in the market without influence."""
    if agent != "no-influence":
        return agent, market
    calm = without_influence(market)
    return "optimal" if not calm.counts_matter or is_solved_exactly(calm) else "planner", calm
