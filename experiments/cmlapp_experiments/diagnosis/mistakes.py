"""From a state and the displays that an agent shows there, to a mistake that a reader can act on."""

import numpy as np

from cmlapp_experiments.diagnosis.findings import Mistake
from cmlapp_gym import Market, Solution
from cmlapp_gym.kernels.arrays import Flags, Floats, sums_by
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States

_ROUNDING = 1e-12


def is_a_loss(loss: Floats, best: Floats | float, market: Market) -> Flags:
    """An equally good display may differ from the best by rounding."""
    return loss > _ROUNDING * (np.abs(best) + np.abs(market.profit).max())


def mistake_in(solution: Solution, state: States, display: RandomDisplay, chance: float, loss: float) -> Mistake:
    market = solution.space.market
    rankings, which = np.unique(display.rankings[0].astype(np.int64), axis=0, return_inverse=True)
    best, attaining, after = solution.answers(state.among(np.zeros(len(rankings), np.int64)), rankings)
    return Mistake(
        step=int(state.steps[0]),
        downloads=state.downloads[0],
        chance=float(chance),
        shown=rankings[np.argmax(sums_by(which.ravel(), display.chances[0]) * (best - after))],
        best=attaining[0].astype(np.int64),
        loss=float(loss),
        misses=state.known.misses[0] if state.known else None,
        segment=None if state.segments is None else market.audience.names[state.segments[0]],
    )
