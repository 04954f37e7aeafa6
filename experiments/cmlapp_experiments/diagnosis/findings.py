"""What a diagnosis found."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cmlapp_gym import Market, Solution
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints, sums_by
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States

MOST_MISTAKES = 20
LEARNED = "adp"  # as ``Findings.against``, however the learned values were given
_ROUNDING = 1e-12


class Stage(NamedTuple):
    """What the agent loses in some steps, if the learned policy plays on from there. Under 0, it does better."""

    first_step: int
    last_step: int
    loss: float
    stderr: float


class Habit(NamedTuple):
    """Mistakes of one kind: in these steps, the agent shows this product more, or less, than the learned policy."""

    product: str
    too_much: bool
    first_step: int
    last_step: int
    cost: float  # of all of them, in an episode on average
    stderr: float


class Mistake(NamedTuple):
    """A state in which the agent's display is not the best. Both displays are `ranking` actions.

    Against learned values it is an example of its ``habit``, and the learned policy stands in for the best.
    """

    step: int
    downloads: Ints
    chance: float  # that an episode meets this state; or has this habit
    shown: Ints  # if the agent shows several there, the one that costs most
    best: Ints
    loss: float  # in this state: V*(s) − Q*(s, a), averaged over the agent's displays
    misses: Ints | None = None  # where conversions are hidden
    segment: str | None = None  # of the arriving customer, if personalised
    habit: Habit | None = None

    @property
    def cost(self) -> float:
        """Its part in the agent's whole loss; or its habit's."""
        return self.habit.cost if self.habit else self.chance * self.loss


class CriticError(NamedTuple):
    """A critic's values less the policy's true ones, by step, over the states that the policy meets there."""

    bias: Floats  # (T,) NaN at a step that no episode reaches
    rms: Floats  # (T,)
    true_value: Floats  # (T,) the mean of the true ones


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    agent: str
    market: Market
    value: float  # the agent's expected profit
    stderr: float  # of the value; 0 when exact
    method: str  # "exact" or "monte-carlo"
    episodes: int  # 0 when exact
    optimum: float | None  # None if the market is too large to solve, or ``against`` was given
    against: str  # "optimal"; or without an optimum, the agent that stands in for it
    # (T,) what each step loses. It sums to optimum − value, or else to that agent's lead
    loss_by_step: Floats = field(repr=False)
    loss_stderr: float = field(repr=False)  # of that sum
    stages: tuple[Stage, ...] = field(default=(), repr=False)  # against learned values; the loss is even within each
    profit_by_step: Floats = field(repr=False)  # (T,) expected
    best_profit_by_step: Floats = field(repr=False)
    exposure: Floats = field(repr=False)  # (T, N) the expected visibility of each product's slot
    best_exposure: Floats = field(repr=False)
    mistakes: tuple[Mistake, ...] = field(default=(), repr=False)  # the 20 states that cost most, or up to 8 habits
    critic: CriticError | None = field(default=None, repr=False)  # None without a critic, or an exact value
    notes: tuple[str, ...] = field(default=(), repr=False)  # what a reader should know of these figures

    @property
    def loss(self) -> float:
        return float(self.loss_by_step.sum())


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
