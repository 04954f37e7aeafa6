"""Find out whether a user's agent goes by the state alone, which an exact value takes for granted.

Backward induction asks about the states in any order. An agent with a memory then gives other answers than it would in
an episode, so a few episodes are played forward first, and every later answer is held against those.
"""

from functools import cached_property

import numpy as np

from cmlapp_agents.agent import Agent, Wrapper
from cmlapp_agents.episodes.batch import Batch
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.states import States, joined

_MOST_EPISODES = 128
_MOST_VISITS, _MOST_SINGLE_VISITS = 4000, 900
_MOST_STEPS = 1000
_MOST_ENTRIES = 2**19  # visits times products
_VISITS_FOR_A_SLIP = 1000  # a network rounds otherwise in a batch of another size, which may tip a rare tie


class Rehearsal(Wrapper):
    """Plays ``agent`` as an environment would, for no longer than so many episodes, and keeps its answers."""

    def __init__(self, agent: Agent, episodes: int = _MOST_EPISODES) -> None:
        super().__init__(agent, agent.market, deterministic=False)
        self._notes, self._slips = list[tuple[States, Ints]](), 0
        visits = _MOST_VISITS if agent.needs.takes_batches else _MOST_SINGLE_VISITS
        visits = max(8, min(visits, _MOST_ENTRIES // self.market.n_products))
        steps = min(self.market.horizon, _MOST_STEPS, visits)
        episodes = min(episodes, _MOST_EPISODES, visits // steps)
        streams = np.random.default_rng(0).integers(2**64, size=episodes, dtype=np.uint64)
        for group in np.split(streams, 1 if agent.needs.takes_batches else len(streams)):
            Batch(self, range(len(group)), group).play(range(steps), recording=False)
        states, rankings = zip(*self._notes, strict=True)
        self._states, self._rankings = joined(states), np.concatenate(rankings)

    @property
    def believed_market(self) -> Market:
        return self.inner.believed_market

    def rankings(self, states: States) -> Ints:
        self._notes.append((states, self.inner.rankings(states)))
        return self._notes[-1][1]

    def repeats_out_of_order(self) -> bool:
        """In two batches of other sizes. The second holds no episode's start, where a memory would clear itself."""
        order = np.random.default_rng(0).permutation(len(self._rankings))
        order = order[np.argsort(self._states.steps[order] > 0, kind="stable")]
        batches = filter(len, np.split(order, [2 * len(order) // 3 + 1]))
        try:
            again = np.concatenate([self.inner.rankings(self._states.among(batch)) for batch in batches])
        except Exception:  # it has answered these very states, so it trips over what it kept of the last batch
            return False
        return self._still_holds((again != self._rankings[order]).any(axis=1).sum())

    def agrees_with(self, states: States, rankings: Ints) -> bool:
        """Whether these answers are those of the episodes, where the states are the same."""
        known, first, visits = self._by_state
        keys = _keys(states)
        place = np.searchsorted(known, keys).clip(max=len(known) - 1)
        met = np.flatnonzero(known[place] == keys)
        differs = (rankings[met] != self._rankings[first[place[met]]]).any(axis=1)
        return self._still_holds(visits[place[met]][differs].sum())

    @cached_property
    def _by_state(self) -> tuple[Ints, Ints, Ints]:
        return np.unique(_keys(self._states), return_index=True, return_counts=True)

    def _still_holds(self, slips: int | np.integer) -> bool:
        self._slips += int(slips)
        allowed = 2 if len(self._rankings) >= _VISITS_FOR_A_SLIP else 0  # one tie, met by both tests
        return self._slips <= allowed


def check_for_memory(agent: Agent, episodes: int = _MOST_EPISODES) -> Rehearsal | None:
    """Mark a user's agent as stateful if its answers do not repeat. Return the rehearsal of one that has passed."""
    if agent.needs.is_ours or not agent.deterministic:
        return None
    rehearsal = Rehearsal(agent, episodes)
    if rehearsal.repeats_out_of_order():
        return rehearsal
    agent.mark_stateful()
    return None


def _keys(states: States) -> Ints:
    """A hash of each state."""
    parts = states.steps, states.downloads, states.known and states.known.misses, states.segments
    counts = np.column_stack([part for part in parts if part is not None])
    return counts @ np.random.default_rng(0).integers(2**63, size=counts.shape[1])
