"""A batch of episodes under one agent, played a run of steps at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_agents.agent import Agent
from cmlapp_agents.rules.rule import Rule, RuleAgent, View, decide
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.dynamics import Flags, Worlds, new_worlds, serve
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch, new_scratch


class Visits(NamedTuple):
    """Every visit of a run, by step and then world. Visits that never happened show nothing."""

    ranking: Indices  # (steps, worlds, c)
    counts: Ints  # (steps, worlds, c) the downloads of the products shown
    picked: Ints  # (steps, worlds)
    sold: Flags
    expected_profit: Floats


class Run(NamedTuple):
    """Some steps of a batch of episodes."""

    episodes: range
    steps: range
    returns: Floats  # (episodes,) the expected profits summed so far
    downloads: Ints  # (episodes, N) the counts now
    visits: Visits  # empty unless asked for


class Memory(NamedTuple):
    """What a rule keeps of each world from one decision to the next."""

    order: Indices  # (worlds, N) as its last search left it
    ranking: Indices  # (worlds, c)
    due: Ints  # (worlds,) the step up to which that holds if nothing sells


class Given(NamedTuple):
    """The rule of an agent in Python, whose displays are in the memory already."""

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        return view.step + 1


class Batch:
    def __init__(self, agent: Agent, episodes: range, streams: NDArray[np.uint64]) -> None:
        market, count = agent.market, len(episodes)
        self._agent, self._episodes = agent.for_episodes(int(streams[0])), episodes
        self._worlds = new_worlds(market.model, market.attraction, streams)
        self._memory = Memory(
            np.tile(np.arange(market.n_products, dtype=np.uint32), (count, 1)),
            np.full((count, market.capacity), market.n_products, np.uint32),
            np.zeros(count, np.int64),
        )
        self._scratch, self._returns = new_scratch(market.model), np.zeros(count)

    @property
    def ended(self) -> bool:
        return bool(self._worlds.ended.all())

    def play(self, steps: range, recording: bool) -> Run:
        agent, worlds = self._agent, self._worlds
        state = (agent.market.model, worlds, self._memory, self._scratch, self._returns)
        visits = _new_visits(len(steps) * recording, len(self._episodes), agent.market.capacity)
        if isinstance(agent, RuleAgent):
            _play(agent.rule, *state, steps.start, len(steps), visits)
        else:
            for row, step in enumerate(steps):
                if len(live := np.flatnonzero(~worlds.ended | agent.recurrent)):
                    self._memory.ranking[live] = agent.rankings(worlds.downloads[live], np.full(len(live), step))
                _play(Given(), *state, step, 1, Visits._make(array[row : row + 1] for array in visits))
        return Run(self._episodes, steps, self._returns, worlds.downloads, visits)


def _new_visits(steps: int, worlds: int, slots: int) -> Visits:
    shape = (steps, worlds)
    by_slot = (np.empty((*shape, slots), np.uint32), np.empty((*shape, slots), np.int64))
    return Visits(*by_slot, np.empty(shape, np.int64), np.empty(shape, bool), np.empty(shape))


@kernel
def _play(
    rule: Rule,
    model: Model,
    worlds: Worlds,
    memory: Memory,
    scratch: Scratch,
    returns: Floats,
    first: int,
    steps: int,
    visits: Visits,
) -> None:
    """Add each world's expected profits to ``returns``, and fill ``visits`` unless it is empty."""
    for step in range(first, first + steps):
        for world in range(len(returns)):
            if not worlds.ended[world] and (worlds.sold[world] or step >= memory.due[world]):
                view = View(worlds.downloads[world], worlds.attraction[world], step, worlds.stream[world])
                own, ranking = Scratch(memory.order[world], scratch.score, scratch.reward), memory.ranking[world]
                memory.due[world] = decide(rule, model, view, own, ranking)
                for slot in range(len(ranking)):
                    worlds.shown[slot, world] = ranking[slot]
        if len(visits.picked):
            _note_displays(model, worlds, visits, step - first)
        serve(model, worlds, True)
        for world in range(len(returns)):
            returns[world] += worlds.reward[world]
        for world in range(len(returns) if len(visits.picked) else 0):
            visits.picked[step - first, world] = worlds.picked[world]
            visits.sold[step - first, world] = worlds.sold[world]
            visits.expected_profit[step - first, world] = worlds.reward[world]


@inline
def _note_displays(model: Model, worlds: Worlds, visits: Visits, row: int) -> None:
    empty = len(model.appeal)
    for world in range(len(worlds.step)):
        for slot in range(len(worlds.shown)):
            product = empty if worlds.ended[world] else worlds.shown[slot, world]
            visits.ranking[row, world, slot] = product
            visits.counts[row, world, slot] = worlds.downloads[world, min(product, empty - 1)]
