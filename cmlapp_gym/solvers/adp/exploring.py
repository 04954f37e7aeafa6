"""The states that the network is fitted on, and their targets.

Many worlds play the network's own policy, each at another point of its episode. A target is the state's backup, plus
the later backups' surprises δ = backup − V, weighed by λ a step. It holds no luck of the next sale.

The policy alone would never learn what it misses. So now and then a random product sells, and some episodes open with
a sloppy policy. The sum of δ stops at a sloppy step. It runs on past a random sale, after which the state is still near
the policy's own.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.adp.network import Network
from cmlapp_gym.solvers.adp.outlook import Outlook, after, goes_on
from cmlapp_gym.solvers.trying import climb_once
from cmlapp_gym.solvers.with_bonus import Bonus, best_for_one_kind, has_only_other_attractions

WORLDS = 512
_SPANS_IN_AN_EPISODE = 3  # a target looks about one of them ahead
_MOST_RANDOM_SALES = 0.12  # as a share of an episode's steps. On average it is a third of that
_SLOPPY_OPENINGS = 0.4  # as a share of the episodes
_NOISE_ON_PROFITS = 0.7  # the deviation of its logarithm


class Examples(NamedTuple):
    inputs: Ints  # (rows, N + 1) as ``Network.inputs`` gives them
    targets: Floats  # (rows,)


class _Step(NamedTuple):
    inputs: Ints
    backup: Floats
    next_value: Floats  # the network's, of the state that followed
    follows_on: Flags  # whether its target takes in the later steps


class Explorers:
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self._network, self._market, self._rng = network, (market := network.market), rng
        self._states = States(np.tile(market.downloads, (WORLDS, 1)), rng.integers(market.horizon, size=WORLDS))
        self._last_shown = np.full((WORLDS * market.audience.displays, market.capacity), market.n_products)
        self._chance_of_a_random_sale = np.zeros(WORLDS)
        self._sloppy_until = np.zeros(WORLDS, np.int64)
        self._error_in_profits = np.zeros((WORLDS, market.n_products))
        self._foresight = np.zeros((WORLDS, 1))  # the share of the shadow prices that a sloppy policy heeds

    def examples(self, steps: int) -> Examples:
        """Play on for so many steps."""
        played = [self._step() for _ in range(steps)]
        decay = max(0.5, 1 - _SPANS_IN_AN_EPISODE / self._market.horizon)
        targets = [played[-1].backup]
        for step in reversed(played[:-1]):
            targets.append(step.backup + decay * step.follows_on * (targets[-1] - step.next_value))
        return Examples(np.concatenate([step.inputs for step in played]), np.concatenate(targets[::-1]))

    def _step(self) -> _Step:
        market, states, rng = self._market, self._states, self._rng
        outlook = Outlook(self._network, states)
        backup = outlook.back_up(self._good_rankings(outlook))

        is_sloppy, is_random = states.steps < self._sloppy_until, rng.random(WORLDS) < self._chance_of_a_random_sale
        strays, product = is_sloppy | is_random, rng.integers(market.n_products, size=WORLDS)
        pushed = is_random[:, None] & (product[:, None] == np.arange(market.n_products))
        astray = outlook.back_up(self._stray_rankings(outlook, pushed)).chances
        outcomes = outlook.sample(np.where(strays[:, None], astray, backup.chances), rng.random(WORLDS))
        can_sell = astray[np.arange(WORLDS), product] > 0  # the customers may know of limits that the market does not
        outcomes = np.where(is_random & can_sell, product, outcomes)

        self._states = after(states, outcomes)
        has_ended = ~goes_on(market, states, outcomes)
        self._begin_again(np.flatnonzero(has_ended))
        follows_on = ~(is_sloppy | has_ended)
        return _Step(self._network.inputs(states), backup.value, outlook.value_after(outcomes), follows_on)

    def _good_rankings(self, outlook: Outlook) -> Ints:
        """The policy's. Where that takes a search, one pass from the last step's display will do."""
        market, states = self._market, outlook.states
        if has_only_other_attractions(market):
            return outlook.best_rankings()
        starts = (
            market.allowed.repaired(self._last_shown, states.downloads),
            best_for_one_kind(market, states, outlook.bonus),
        )
        self._last_shown = climb_once(market, states, outlook.bonus, np.stack(starts, axis=1).astype(np.uint32))
        return self._last_shown

    def _stray_rankings(self, outlook: Outlook, pushed: Flags) -> Ints:
        """The sloppy policy's; or where a product is pushed, the displays that would sell nothing else."""
        market, world = self._market, outlook.state_of
        sloppy = self._error_in_profits[world] + self._foresight[world] * outlook.bonus.of_a_sale
        of_a_sale = np.where(pushed[world].any(axis=1, keepdims=True), pushed[world] - market.profit, sloppy)
        return best_for_one_kind(market, outlook.states, Bonus(of_a_sale, outlook.bonus.of_a_pick))

    def _begin_again(self, worlds: Ints) -> None:
        market, rng, count = self._market, self._rng, len(worlds)
        self._states.downloads[worlds], self._states.steps[worlds] = market.downloads, 0
        self._sloppy_until[worlds] = rng.integers(market.horizon, size=count) * (rng.random(count) < _SLOPPY_OPENINGS)
        noise = rng.lognormal(0, _NOISE_ON_PROFITS, (count, market.n_products))
        self._error_in_profits[worlds] = market.profit * (noise - 1)
        self._chance_of_a_random_sale[worlds] = _MOST_RANDOM_SALES * rng.random(count) ** 2
        self._foresight[worlds] = rng.random((count, 1))
