"""``solve_adp``, and the solution that it gives."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.extras import require_extra
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import spans
from cmlapp_gym.solvers.adp.earnings import earnings_from
from cmlapp_gym.solvers.adp.limits import require_within_limits
from cmlapp_gym.solvers.adp.network import Network, first_weights
from cmlapp_gym.solvers.adp.outlook import Outlook
from cmlapp_gym.solvers.adp.stored import Stored, read_solution, write_solution
from cmlapp_gym.solvers.by_state import ByState
from cmlapp_gym.solvers.exact.state_space import StateSpace

_ROUNDS = 400
_STEPS_TO_MEASURE, _FEWEST_EPISODES, _MOST_EPISODES = 100_000, 256, 4096
_VALUES_AT_ONCE = 2**20


class ApproximateSolution(ByState):
    """Learned values, and the policy that goes by them. It will do wherever an agent does.

    It is no optimum and no upper bound. ``value`` is measured, and the answers about states are estimates.
    """

    value: float  # what its policy earns, on episodes that fitting never saw
    stderr: float  # of that value

    def __init__(self, network: Network, value: float, stderr: float) -> None:
        self.network, self.value, self.stderr = network, value, stderr

    @property
    def market(self) -> Market:
        """The one that it was fitted to, with its true customers."""
        return self.network.market

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write it as an .npz file, which holds the market too, and no code."""
        write_solution(Path(path), Stored(self.network, self.value, self.stderr), overwrite)

    @classmethod
    def load(cls, path: str | PathLike[str], market: Any = None, *, customers: Any = None) -> "ApproximateSolution":
        """Read what ``save`` wrote. If a ``market`` is given, the solution must be for that one.

        A file knows a function of customers only by its name and its answers, so give it again, here or in the market.
        """
        given = None if market is None else resolve(market, customers=customers).market
        return cls(*read_solution(Path(path), given, customers))

    def values(self, states: States) -> Floats:
        self._require_reachable(states)
        outlooks = (Outlook(self.network, states.among(rows)) for rows in self._pieces(states))
        return np.concatenate([outlook.back_up(outlook.best_rankings()).value for outlook in outlooks])

    def best_rankings(self, states: States) -> Ints:
        self._require_reachable(states)
        return self.rankings(states)

    def rankings(self, states: States) -> Ints:
        """As an agent, which answers at any counts."""
        return np.concatenate(
            [Outlook(self.network, states.among(rows)).best_rankings() for rows in self._pieces(states)]
        )

    def values_of(self, states: States, shown: Ints) -> Floats:
        self._require_reachable(states)
        return np.concatenate(
            [Outlook(self.network, states.among(rows)).back_up(shown[rows]).value for rows in self._pieces(states)]
        )

    def _require_reachable(self, states: States) -> None:
        StateSpace(self.market, for_optimum=False).require_reachable(states)

    def _pieces(self, states: States) -> list[slice]:
        pieces = spans(max(1, len(states.steps)), _VALUES_AT_ONCE // (self.market.n_products + 1))
        return [slice(piece.start, piece.stop) for piece in pieces]

    def __repr__(self) -> str:
        return f"<ApproximateSolution that earns {self.value:.6g} ± {self.stderr:.2g} in {self.market!r}>"


def solve_adp(
    market: Market | str, *, customers: Any = None, effort: float = 1.0, seed: int = 0, progress: bool = False
) -> ApproximateSolution:
    """A near-optimal policy for a market that is too large for ``solve_dp``, by approximate dynamic programming.

    It is told the true ``customers``. Fitting needs the extra `train`, and its time grows in step with ``effort``. At
    0 there is none, and the policy is best for the next customer alone.

    Draws are refused. So is a market of over 1,000 products, 10,000 customers, or a million of the two multiplied.
    """
    market = resolve(market, customers=customers).market
    rounds = math.ceil(_ROUNDS * checks.effort_value(effort))
    to_fit, to_measure = np.random.default_rng(checks.seed_value(seed)).spawn(2)
    require_within_limits(market)
    network = Network(market, first_weights(market.n_products, to_fit), unit=1.0)
    if rounds and (market.counts_matter or market.no_purchase == "stop"):  # or else the next customer is all there is
        require_extra("train", "fits of learned values", "torch")
        from cmlapp_gym.solvers.adp.fitting import fit

        with progress_bar("fitting", rounds, progress) as advance:
            fit(network, rounds, to_fit, advance)

    episodes = int(np.clip(_STEPS_TO_MEASURE // market.horizon, _FEWEST_EPISODES, _MOST_EPISODES))
    starts = States(np.tile(market.downloads, (episodes, 1)), np.zeros(episodes, np.int64))
    with progress_bar("measuring", market.horizon, progress) as advance:
        earned = earnings_from(network, starts, to_measure, advance)
    return ApproximateSolution(network, float(earned.mean()), float(earned.std(ddof=1)) / math.sqrt(episodes))
