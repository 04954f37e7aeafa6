"""What results are measured against."""

from typing import NamedTuple

from cmlapp_gym import Market, TooLargeError, solve_dp, upper_bound
from cmlapp_gym.kernels.model import NONE
from cmlapp_gym.solvers.exact.state_space import StateSpace

_WORK_WORTH_SOLVING = 2.5e9  # backups times products: five products over 80 customers


class Reference(NamedTuple):
    kind: str  # "optimum" or "bound"
    value: float

    def share(self, value: float) -> float | None:
        """None where the best that can be had is no profit."""
        return value / self.value if self.value > 0 else None


def reference_for(market: Market, progress: bool = False) -> Reference:
    """The exact optimum where it takes seconds, and otherwise the bound."""
    if market.model.influence == NONE or StateSpace(market, for_optimum=True).work <= _WORK_WORTH_SOLVING:
        try:
            return Reference("optimum", solve_dp(market, progress=progress).value)
        except TooLargeError:
            pass
    return Reference("bound", upper_bound(market, progress=progress).value)


def without_influence(market: Market) -> Market:
    """Its optimum is the row `no-influence`."""
    return market.replace(influence="none")
