"""An agent as an environment meets it: by actions of one form, of which each is uniform with the chance ε."""

import itertools
import math

import numpy as np
from gymnasium import spaces

from cmlapp_agents.agent import Agent, Wrapper
from cmlapp_agents.policies.chances import ActionChances, Array, Listed, every_ranking
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints, sums_by
from cmlapp_gym.market.arguments import display_rows
from cmlapp_gym.market.enumeration import MOST_INDICES
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States


class Exploring(Wrapper):
    def __init__(self, agent: Agent, interface: Interface, epsilon: float, seed: int = 0) -> None:
        super().__init__(agent, agent.market, deterministic=agent.deterministic and not epsilon, known_options=0)
        self._interface, self._epsilon = interface, epsilon
        self._generator, self._space = np.random.default_rng(seed), interface.form.space()
        self._repeats = agent.deterministic or (isinstance(agent, PolicyAgent) and not agent.samples)
        self._uniform = _uniform_actions(interface) if epsilon else None
        self._uniform_displays: dict[bytes, tuple[Indices, Floats]] = {}  # by what is in stock
        is_known = agent.deterministic or (self._policy and agent.needs.known_options) or epsilon == 1
        if is_known and not self.deterministic and (self._uniform or not epsilon):
            displays = math.perm(self.market.n_products + 1, self.market.capacity)  # about
            options = max(1, agent.needs.known_options) + (displays if epsilon else 0)
            self.needs = self.needs._replace(known_options=options)

    @property
    def _policy(self) -> PolicyAgent | None:
        """A policy's own actions are kept. Any other agent's displays are put in the form, as nearly as they can be."""
        if isinstance(self.inner, PolicyAgent) and self.inner.origin.interface.action == self._interface.action:
            return self.inner
        return None

    def mark_stateful(self) -> None:
        self._repeats = False
        super().mark_stateful()

    def for_episodes(self, seed: int) -> "Exploring":
        twin, interface = self.around(self.inner.for_episodes(seed)), self._interface
        if twin.inner.market is not self.market:  # one that is made for the draw
            interface = Interface(twin.inner.market, interface.action, interface.observation)
        vars(twin).update(market=twin.inner.market, _interface=interface, _generator=np.random.default_rng([seed, 1]))
        return twin

    def rankings(self, states: States) -> Ints:
        return self._displays(self._explored(self._own_actions(states)), states)

    def actions_and_chances(self, states: States) -> tuple[Array, Floats | None]:
        """With the chance of each action that was taken; None if that is not known, or is a density."""
        own = self._own_actions(states)
        known: ActionChances | None = self._policy.action_chances(states) if self._policy else None
        if known is None and (self._repeats or self._epsilon == 1):
            known = Listed(own[:, None], np.ones((len(own), 1)))
        actions = self._explored(own)
        if known is None or (self._epsilon and isinstance(self._space, spaces.Box)):
            return actions, None
        if_uniform = np.prod(1 / np.asarray(getattr(self._space, "nvec", getattr(self._space, "n", 1))))
        return actions, (1 - self._epsilon) * known.chance_of(actions) + self._epsilon * if_uniform

    def random_display(self, states: States) -> RandomDisplay:
        if self._epsilon == 1:
            return self._uniform_display(states)
        if self._policy:
            own = self._policy.random_display(states)
        else:
            own = RandomDisplay.certain(self._displays(self._own_actions(states), states))
        if not self._epsilon:
            return own
        parts = own, self._uniform_display(states)
        rankings = [np.broadcast_to(part.rankings, (*part.chances.shape, self.market.capacity)) for part in parts]
        chances = np.hstack([(1 - self._epsilon) * own.chances, self._epsilon * parts[1].chances])
        return RandomDisplay(np.ascontiguousarray(np.concatenate(rankings, axis=1)), chances)

    def _own_actions(self, states: States) -> Array:
        if self._policy:
            return self._policy.actions(states)
        if not self.market.is_drawn:  # one that is made for the draw knows it
            states = states._replace(known=None)
        return self._interface.actions_for(self.inner.rankings(states), states)

    def _explored(self, own: Array) -> Array:
        if not self._epsilon:
            return own
        space, rows = self._space, len(own)
        if isinstance(space, spaces.Box):
            uniform: Array = self._generator.uniform(-1, 1, own.shape).astype(np.float32)
        else:
            uniform = self._generator.integers(getattr(space, "nvec", getattr(space, "n", 0)), size=own.shape)
        return np.where(self._generator.random(rows) < self._epsilon, uniform.T, own.T).T

    def _displays(self, actions: Array, states: States) -> Ints:
        return display_rows(self.market, self._interface.form.rankings(actions, states), states.downloads)

    def _uniform_display(self, states: States) -> RandomDisplay:
        """Which display an action leads to depends on the state only through what is in stock."""
        in_stock = np.packbits(self.market.stock_left(states.downloads) > 0, axis=1)
        keys = in_stock.view(f"V{in_stock.shape[1]}").ravel()
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        each = [self._merged(keys[row].tobytes(), states.among([row])) for row in first]
        most = max(len(chances) for _, chances in each)
        rankings = np.array([np.resize(shown, (most, self.market.capacity)) for shown, _ in each])
        chances = np.array([np.pad(chances, (0, most - len(chances))) for _, chances in each])
        return RandomDisplay(rankings if len(each) == 1 else rankings[kind], chances[kind])

    def _merged(self, key: bytes, state: States) -> tuple[Indices, Floats]:
        assert self._uniform
        if key not in self._uniform_displays:
            (actions,), (chances,) = self._uniform
            displays = self._displays(actions, state.among(np.zeros(len(actions), np.int64)))
            distinct, which = np.unique(displays, axis=0, return_inverse=True)
            self._uniform_displays[key] = distinct.astype(np.uint32), sums_by(which.ravel(), chances)
        return self._uniform_displays[key]


def _uniform_actions(interface: Interface) -> Listed | None:
    """Actions that lead to each display as often as uniform ones do. None for `prices`, or if they are too many."""
    market, space = interface.market, interface.form.space()
    products, slots = market.n_products, market.capacity
    if isinstance(space, spaces.Discrete):
        return Listed(np.arange(space.n)[None], np.full((1, space.n), 1 / space.n))
    if interface.action == "ranking" and slots * math.log(products + 1) <= math.log(MOST_INDICES):
        actions = every_ranking(products + 1, slots)
        return Listed(actions[None], np.full((1, len(actions)), 1 / len(actions)))
    if interface.action == "scores" and math.lgamma(products + 2) <= math.log(MOST_INDICES):
        # Only the order of the scores counts, and how many are positive.
        places, positive = np.array(list(itertools.permutations(range(products)))), np.arange(products + 1)
        scores = (positive[:, None, None] - places - 0.5) / products
        chances = np.array([math.comb(products, count) for count in positive]) / 2**products / len(places)
        return Listed(scores.reshape(1, -1, products), chances.repeat(len(places))[None])
    return None
