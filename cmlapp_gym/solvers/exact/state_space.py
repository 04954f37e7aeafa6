"""The states that a market can reach: how many there are, and their numbering."""

import math
from functools import cached_property

import numpy as np

from cmlapp_gym.errors import InputError, TooLargeError
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.audience import MOST_DISPLAYS_TO_TRY
from cmlapp_gym.market.enumeration import MOST_INDICES, numbered_displays
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.market.support import Support, Trait
from cmlapp_gym.runtime.memory import require_memory
from cmlapp_gym.runtime.work import ASKED_ENTRY, BACKUP, SECOND
from cmlapp_gym.solvers.exact.numbering import Numbering, list_states, new_numbering, sums_of_last

EVALUATION = Support(
    "the exact solver",
    {
        Trait.SHOWN_DRAWS: "each episode shows another market. Solve one, from market.sample, or use compare.",
        Trait.HIDDEN_APPEALS: "what is known of a hidden appeal depends on every display. Hide only conversions.",
    },
)
SUPPORT = EVALUATION._replace(
    refuses={
        **EVALUATION.refuses,
        Trait.ONE_DISPLAY_OF_MANY: f"one display for all segments is exact only among {MOST_DISPLAYS_TO_TRY:,} "
        "displays, and this market has more. Personalise, or use the bound and the planner.",
    }
)
MOST_WORK = 400 * SECOND
_QUICK_WORK = 10 * SECOND  # five products over 80 customers
MOST_STEPS = 10**6
_MOST_COUNTED = 1e15
_USUAL_MEMORY = 32e6  # bytes; past it, the steps are solved in several passes if that saves any
_FEWEST_STEPS_IN_A_PASS = 8
_BYTES_OF_A_NODE = 80  # for each product, while a ``StateGraph`` is built


def work_to_ask(market: Market) -> float:
    """Its other customers, about one display in one state."""
    return ASKED_ENTRY * (market.n_products + market.capacity) * len(market.audience.shares)


class StateSpace:
    """The vectors of added sales, each up to its stock; and of misses, where conversions are hidden.

    A *level* holds those of one sum, which can be met from that step on. With ``for_optimum``, only
    the counts that change what customers do are told apart.
    """

    def __init__(self, market: Market, *, for_optimum: bool) -> None:
        self.market, self.learns = market, market.hides_draw
        all_counts = market.influenced or market.has_other_customers or not for_optimum
        unknown = np.isfinite(market.spreads.trials) & (market.stock > 0) if self.learns else False
        self._followed = (market.stock < math.inf) | unknown | all_counts  # the counts that a state must get right
        caps = np.minimum(market.stock, market.horizon - 1).astype(np.int64) * (
            market.can_run_out | unknown | all_counts
        )
        if self.learns:
            caps = np.append(caps, (market.horizon - 1) * unknown)
        self._width = len(caps)
        self._products = np.flatnonzero(caps)
        self._caps = caps[self._products]
        self._support = SUPPORT if for_optimum else EVALUATION
        self.dimensions, self.obstacle = len(self._products), self._support.obstacle(market)
        weighing = len(market.audience.shares) * market.n_products * BACKUP
        self.work_of_a_backup = max(weighing, market.audience.step_work) if for_optimum else weighing
        if market.has_other_customers:
            self.work_of_a_backup = work_to_ask(market) * (self._displays_to_try if for_optimum else 1)

    @cached_property
    def _displays_to_try(self) -> float:
        displays = numbered_displays(self.market)
        return math.inf if displays is None else len(displays)

    @cached_property
    def level_sizes(self) -> Floats:
        """Infinite, if there are too many to count."""
        horizon, caps = self.market.horizon, self._caps
        if horizon > MOST_STEPS or self.obstacle:
            return np.array([math.inf])
        levels = np.arange(1, min(horizon - 1, int(caps.sum())) + 1)
        free = np.count_nonzero(caps == horizon - 1)
        with np.errstate(over="ignore"):
            sizes = np.append(1, (levels + free - 1) / levels).cumprod().round()
        for cap in caps[caps < horizon - 1]:
            if sizes.sum() > _MOST_COUNTED / self.market.n_products:
                return np.array([math.inf])
            sizes = sums_of_last(sizes, cap + 1)
        return sizes

    @cached_property
    def backups(self) -> float:
        with np.errstate(over="ignore"):
            count = float(np.sum(self.level_sizes * (self.market.horizon - np.arange(len(self.level_sizes)))))
        return count if count <= _MOST_COUNTED else math.inf

    @property
    def work(self) -> float:
        return self.backups * self.work_of_a_backup

    @property
    def within_limits(self) -> bool:
        return self.work <= MOST_WORK

    @property
    def is_quick(self) -> bool:
        """Whether the optimum takes seconds, given the memory."""
        if self.dimensions or self.obstacle or self.market.has_other_customers:
            return self.work <= _QUICK_WORK
        return self.market.no_purchase == "continue" or self.within_limits

    @cached_property
    def steps_in_a_pass(self) -> int:
        """Two levels are held at a time, over all steps of a pass. Between passes, so is one step of every state."""
        horizon, affordable = self.market.horizon, int(_USUAL_MEMORY / 16 / self.level_sizes.max())
        saves = affordable >= _FEWEST_STEPS_IN_A_PASS and self._memory(affordable) < self._memory(horizon)
        return affordable if saves else horizon

    def largest_level(self, steps: int) -> int:
        """Its values, in a pass of so many steps."""
        sizes = self.level_sizes
        return int(np.max(sizes * (np.minimum(steps, self.market.horizon - np.arange(len(sizes))) + 1)))

    def _memory(self, steps: int) -> float:
        return 16.0 * self.largest_level(steps) + 8 * float(self.level_sizes.sum()) * (steps < self.market.horizon)

    def require_room(self, keep: bool, advice: str) -> None:
        market = self.market
        self._support.require(market)
        count = f"{self.backups:,.0f}" if math.isfinite(self.backups) else "too many"
        problem = f"{market.n_products:,} products over {market.horizon:,} customers take {count} backups"
        problem += ", as hidden conversions make misses count too" * self.learns
        if market.has_other_customers and not self.within_limits:
            raise TooLargeError(f"too large to solve exactly: {problem}{self._past_the_limit_on_displays()} {advice}")
        if not self.within_limits:
            raise TooLargeError(
                f"too large to solve exactly: {problem}. The limits are {MOST_WORK / self.work_of_a_backup:,.0f} "
                f"backups at this many products, and {MOST_STEPS:,} customers. {advice}"
            )
        kept = 8 * float(self.level_sizes.sum()) + self.backups * (8 + 4 * market.capacity * market.audience.displays)
        needed = kept if keep else self._memory(self.steps_in_a_pass)
        if market.has_other_customers:
            needed = 2 * kept * keep + _BYTES_OF_A_NODE * market.n_products * float(self.level_sizes.sum())
        require_memory(needed, f"too large to solve exactly: {problem}, which", advice)

    def _past_the_limit_on_displays(self) -> str:
        tried = self.work_of_a_backup / work_to_ask(self.market)
        each = f"{tried:,.0f}" if math.isfinite(tried) else f"over {MOST_INDICES:,}"
        return (
            f", and with other customers each tries {each} displays. The limits are {MOST_INDICES:,} displays, and "
            f"{MOST_WORK / work_to_ask(self.market):,.0f} tries in all."
        )

    @cached_property
    def numbering(self) -> Numbering:
        return new_numbering(self._products, self._caps, len(self.level_sizes))

    def counts(self, level: int, places: range) -> tuple[Ints, Ints]:
        """The downloads, and the misses if they count, in consecutive states of a level."""
        added, products = np.zeros((len(places), self._width), np.int64), self.market.n_products
        list_states(self.numbering, level, places.start, np.zeros(self.dimensions, np.int64), added)
        return self.market.downloads + added[:, :products], added[:, products:]

    def reaches(self, states: States) -> bool:
        added = (states.downloads - self.market.downloads) * self._followed
        picks = added.sum(axis=-1, dtype=float) + (
            states.known.misses.sum(axis=-1) if self.learns and states.known else 0
        )
        return not (((added < 0) | (added > self.market.stock)).any() or (picks > states.steps).any())

    def require_reachable(self, states: States) -> None:
        if not self.reaches(states):
            raise InputError(
                f"these downloads{' and misses' * self.learns} cannot be reached by this step: "
                "counts start from the market's, each customer adds at most one, and none passes its stock"
            )
