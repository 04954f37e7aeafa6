"""What each action costs against the exact optimum."""

from typing import Any

import numpy as np

from cmlapp_gym.errors import TooLargeError
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.exact.solution import shared_solution


class Regret:
    def __init__(self, market: Market) -> None:
        try:
            self._solution = shared_solution(market)
        except TooLargeError as error:
            raise TooLargeError(f"regret needs the exact optimum of every state, but this market is {error}") from None

    @property
    def optimum(self) -> float:
        return self._solution.value

    def require_known(self, states: States) -> None:
        self._solution.space.require_reachable(states)

    def __call__(self, states: States, rankings: Ints) -> Floats:
        best, _, after_shown = self._solution.answers(states, rankings)
        return np.maximum(best - after_shown, 0.0)  # an equally good display may round higher

    def __reduce__(self) -> tuple[Any, ...]:
        return Regret, (self._solution.space.market,)
