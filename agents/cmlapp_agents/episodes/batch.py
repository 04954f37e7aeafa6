"""A batch of episodes under one agent, played a run of steps at a time."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import Strategy, View, decide
from cmlapp_gym.definition.market import in_slots
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Arrivals, segment_model
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.draws import Truth
from cmlapp_gym.kernels.dynamics import Worlds, new_worlds, serve
from cmlapp_gym.kernels.house_rules import HouseRules, rules_at
from cmlapp_gym.kernels.knowledge import Knowledge, learn, learn_from_visits, told_model
from cmlapp_gym.kernels.model import Model, Scratch, fill_attraction, new_scratch
from cmlapp_gym.kernels.one_for_all import Mixture
from cmlapp_gym.kernels.streams import Streams
from cmlapp_gym.market.drawn import Draws, knowledge_at
from cmlapp_gym.market.states import LastVisit, States
from cmlapp_gym.market.visits import serve_other_customers

_BETWEEN_REPEATS = np.uint64(0xD1B54A32D192ED03)


class Visits(NamedTuple):
    """Every visit of a run, by step and then world. Visits that never happened show nothing."""

    ranking: Indices  # (steps, worlds, c)
    counts: Ints  # (steps, worlds, c) the downloads of the products shown
    segment: Ints  # (steps, worlds) the customer's
    picked: Ints
    sold: Flags
    expected_profit: Floats


class Run(NamedTuple):
    """Some steps of a batch of episodes."""

    episodes: range
    steps: range
    returns: Floats  # (episodes,) the expected profits summed so far
    downloads: Ints  # (worlds, N) the counts now
    profit: Floats  # (worlds, N) of a sale
    visits: Visits  # empty unless asked for


class Memory(NamedTuple):
    """What a strategy keeps of each world between decisions. If personalised, a world has a row for each segment."""

    order: Indices  # (rows, N) as its last search left it
    ranking: Indices  # (rows, c)
    due: Ints  # (rows,) the step up to which that holds if nothing sells
    told: Floats  # (2, N + 1) scratch for one drawn world's margins and attractions


class DecidedInPython(NamedTuple):
    """The strategy of an agent in Python, whose displays are in the memory already."""

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        return view.step + 1


class Batch:
    """With ``repeats``, so many streams of customers visit each episode's market, and its return is their mean."""

    def __init__(self, agent: Agent, episodes: range, streams: Streams, repeats: int = 1) -> None:
        self._agent, self._episodes = agent.for_episodes(int(streams[0])), episodes
        self._sequential = agent.needs.sequential_steps
        market, count = self._agent.market, len(episodes) * repeats
        customers = streams[:, None] + np.arange(repeats, dtype=np.uint64) * _BETWEEN_REPEATS
        self._worlds = worlds = new_worlds(market.model, market.attraction, customers.ravel())
        draws = Draws(market, worlds, streams.repeat(repeats))
        draws.begin(np.arange(count))
        self._truth, self._known, self._arrivals, self._seen = draws.truth, draws.known, draws.arrivals, draws.seen
        if (believed := self._agent.believed_market) is not market:
            self._known = knowledge_at(believed, np.tile(believed.downloads, (count, 1)))
        self._believed = believed.model if self._known else None
        rows = count * market.audience.displays
        self._memory = Memory(
            np.tile(np.arange(market.n_products, dtype=np.uint32), (rows, 1)),
            np.full((rows, market.capacity), market.n_products, np.uint32),
            np.zeros(rows, np.int64),
            np.zeros((2, market.n_products + 1)),
        )
        self._rules = market.allowed.rules()
        self._strategy = self._agent.played_in(worlds) if isinstance(self._agent, CompiledAgent) else None
        self._scratch, self._returns = new_scratch(market.model), np.zeros(count)

    @property
    def _in_play(self) -> tuple[Model, Worlds, Truth | None, Arrivals | None, Memory, Scratch, Floats]:
        model = self._agent.market.model
        return model, self._worlds, self._truth, self._arrivals, self._memory, self._scratch, self._returns

    @property
    def ended(self) -> bool:
        return bool(self._worlds.ended.all())

    def play(self, steps: range, recording: bool) -> Run:
        agent, worlds, known = self._agent, self._worlds, self._known
        visits = _new_visits(len(steps) * recording, len(worlds.step), agent.market.capacity)
        if isinstance(agent, CompiledAgent) and self._strategy is not None:
            told = self._rules, agent.mixture(), self._believed, known
            _play(self._strategy, *self._in_play, *told, steps.start, len(steps), visits)
        else:
            for row, step in enumerate(steps):
                if len(live := np.flatnonzero(~worlds.ended | self._sequential)):
                    states = States(
                        worlds.downloads, np.full(len(worlds.step), step), known, self._seen, LastVisit.of(worlds)
                    )
                    kept = live if self._seen is None else live * agent.market.audience.displays + self._seen[live]
                    self._memory.ranking[kept] = agent.rankings(states.among(live))
                visit = Visits._make(array[row : row + 1] for array in visits)
                self._serve_displays(step, visit)
                if known:
                    learn_from_visits(agent.believed_market.model, worlds, known)
        returns = self._returns.reshape(len(self._episodes), -1).mean(axis=1)
        profit = np.broadcast_to((self._truth or agent.market).profit, worlds.downloads.shape)
        return Run(self._episodes, steps, returns, worlds.downloads, profit, visits)

    def _serve_displays(self, step: int, visit: Visits) -> None:
        """Those that an agent in Python has put in the memory."""
        market, worlds = self._agent.market, self._worlds
        if not market.has_other_customers:
            nothing_to_go_by = None, None, None, None  # for a strategy: no rules, mixture, belief or evidence
            _play(DecidedInPython(), *self._in_play, *nothing_to_go_by, step, 1, visit)
            return
        rows = np.arange(len(worlds.step)) * market.audience.displays + (0 if self._seen is None else self._seen)
        shown = np.where(worlds.ended[:, None], np.uint32(market.n_products), self._memory.ranking[rows])
        if len(visit.picked):
            visit.ranking[0], visit.counts[0] = shown, in_slots(worlds.downloads, shown)
            visit.segment[0] = self._arrivals.segment if self._arrivals else 0
        serve_other_customers(market, worlds, self._arrivals, shown.T.copy(), expected=True)
        self._returns += worlds.reward
        if len(visit.picked):
            visit.picked[0], visit.sold[0], visit.expected_profit[0] = worlds.picked, worlds.sold, worlds.reward


def _new_visits(steps: int, worlds: int, slots: int) -> Visits:
    shape = (steps, worlds)
    by_slot = (np.empty((*shape, slots), np.uint32), np.empty((*shape, slots), np.int64))
    return Visits(
        *by_slot, np.zeros(shape, np.int64), np.empty(shape, np.int64), np.empty(shape, bool), np.empty(shape)
    )


@kernel
def _play(
    strategy: Strategy,
    model: Model,
    worlds: Worlds,
    truth: Truth | None,
    arrivals: Arrivals | None,
    memory: Memory,
    scratch: Scratch,
    returns: Floats,
    rules: HouseRules | None,
    mixture: Mixture | None,
    believed: Model | None,
    known: Knowledge | None,
    first: int,
    steps: int,
    visits: Visits,
) -> None:
    """Add each world's expected profits to ``returns``, and fill ``visits`` unless it is empty.

    With draws, the strategy goes by the ``believed`` model and what is ``known`` of each world.
    """
    for step in range(first, first + steps):
        for world in range(len(returns)):
            segment, row = 0, world
            if arrivals is not None and arrivals.segments.personalised:
                segment, row = arrivals.segment[world], _recall(memory, worlds, arrivals, world)
            if not worlds.ended[world] and (worlds.sold[world] or step >= memory.due[row]):
                told, attraction = model, worlds.attraction[world]
                if believed is not None:  # the world's own attractions would give the truth away
                    told, attraction = told_model(believed, known, world, memory.told[0]), memory.told[1]
                    fill_attraction(told, worlds.downloads[world], attraction)
                if arrivals is not None and arrivals.segments.personalised:
                    told, attraction = segment_model(model, arrivals.segments, segment), memory.told[1]
                    fill_attraction(told, worlds.downloads[world], attraction)
                now = rules_at(rules, worlds.downloads[world])
                view = View(
                    worlds.downloads[world], attraction, step, worlds.stream[world], known, world, segment, now, mixture
                )
                search = Scratch(memory.order[row], scratch.score, scratch.reward)
                ranking = memory.ranking[row]
                memory.due[row] = decide(strategy, told, view, search, ranking)
                for slot in range(len(ranking)):
                    worlds.shown[slot, world] = ranking[slot]
        if len(visits.picked):
            _note_displays(model, worlds, arrivals, visits, step - first)
        serve(model, worlds, truth, arrivals, True)
        if believed is not None:
            learn(believed, worlds, known)
        for world in range(len(returns)):
            returns[world] += worlds.reward[world]
        if len(visits.picked):
            for world in range(len(returns)):
                visits.picked[step - first, world] = worlds.picked[world]
                visits.sold[step - first, world] = worlds.sold[world]
                visits.expected_profit[step - first, world] = worlds.reward[world]


@inline
def _recall(memory: Memory, worlds: Worlds, arrivals: Arrivals, world: int) -> int:
    """Put the arriving segment's last display on show, and return its row. A sale outdates every segment's."""
    n_segments = len(arrivals.segments.share)
    if worlds.sold[world]:
        for segment in range(n_segments):
            memory.due[world * n_segments + segment] = 0
    row = world * n_segments + arrivals.segment[world]
    for slot, product in enumerate(memory.ranking[row]):
        worlds.shown[slot, world] = product
    return row


@inline
def _note_displays(model: Model, worlds: Worlds, arrivals: Arrivals | None, visits: Visits, row: int) -> None:
    empty = len(model.appeal)
    for world in range(len(worlds.step)):
        if arrivals is not None:
            visits.segment[row, world] = arrivals.segment[world]
        for slot in range(len(worlds.shown)):
            product = empty if worlds.ended[world] else worlds.shown[slot, world]
            visits.ranking[row, world, slot] = product
            visits.counts[row, world, slot] = worlds.downloads[world, min(product, empty - 1)]
