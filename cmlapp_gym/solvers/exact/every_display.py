"""The optimum under other customers. The states are the same as ever, but every display must be tried in each."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.market.enumeration import numbered_displays
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import as_shown
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.solvers.exact.graph import StateGraph
from cmlapp_gym.solvers.exact.table import Answers
from cmlapp_gym.solvers.trying import SLOTS_AT_ONCE, best_of, worth_of
from cmlapp_gym.solvers.with_bonus import future_as_a_bonus


class TriedTable(NamedTuple):
    """Step after step, and within a step node after node. If personalised, a node has a display for each segment."""

    graph: StateGraph
    starts: Ints  # (T + 1,) of each step
    values: Floats  # before the segment is seen; with zeros for the end
    rankings: Indices  # (nodes, displays, c)

    def values_at(self, states: States) -> Floats:
        if states.segments is not None:
            return self.answers(states, None).best
        return self.values[self.starts[states.steps] + self.graph.nodes_of(states.downloads)]

    def answers(self, states: States, shown: Ints | None) -> Answers:
        nodes = self.graph.nodes_of(states.downloads)
        here, later = (self.starts[states.steps + ahead] for ahead in (0, 1))
        best = self.rankings[here + nodes, 0 if states.segments is None else states.segments]
        both = np.stack([best, best if shown is None else shown.astype(np.uint32)], axis=1)
        unmoved, worth = _backups(self.graph, nodes, states, both, self.values, later)
        value = self.values[here + nodes] if states.segments is None else unmoved + worth[:, 0]
        return Answers(value, best, unmoved + worth[:, 1])


def try_every_display(market: Market, keep: bool, progress: bool) -> tuple[float, TriedTable | None]:
    graph, listed, audience = StateGraph(market), numbered_displays(market), market.audience
    assert listed is not None
    sizes = [graph.nodes_at(step) for step in range(market.horizon + 1)]
    values, rankings = [np.zeros(sizes[-1])], list[Indices]()
    with (
        Threads(not market.customer_functions) as threads,
        progress_bar("backups", sum(sizes[:-1]), progress) as advance,
    ):
        for step in reversed(range(market.horizon)):

            def back_up(piece: range, step: int = step, later: Floats = values[-1]) -> tuple[Floats, Indices]:
                states = graph.states(nodes := np.arange(piece.start, piece.stop), step)
                nodes, displays = nodes.repeat(audience.displays), as_shown(market, listed, states.downloads)
                unmoved, worth = _backups(graph, nodes, states, displays, later, 0 * nodes)
                most, best = best_of(displays, worth)
                return unmoved + most, best

            pieces = spans(sizes[step], max(1, SLOTS_AT_ONCE // listed.size))
            best, attaining = map(np.concatenate, zip(*threads.map(back_up, pieces), strict=True))
            if not keep:
                values, rankings = [], []
            values.append(
                (best.reshape(sizes[step], -1) * audience.shares).sum(axis=1) if market.personalised else best
            )
            rankings.append(attaining.reshape(sizes[step], audience.displays, -1))
            advance(sizes[step])
    starts = np.append(0, np.cumsum(sizes[:-1]))
    table = TriedTable(graph, starts, np.concatenate(values[::-1]), np.concatenate(rankings[::-1])) if keep else None
    return float(values[-1][0]), table


def _backups(
    graph: StateGraph, nodes: Ints, states: States, displays: Indices, later: Floats, offsets: Ints
) -> tuple[Floats, Floats]:
    """What is still to come if nothing is picked, and what each of K displays adds to that.

    At the next step, a node is worth later[offset + node].
    """
    unchanged, after_a_sale = later[offsets + nodes], later[offsets[:, None] + graph.successors[nodes]]
    unmoved, bonus = future_as_a_bonus(graph.market, unchanged, after_a_sale)
    return unmoved, worth_of(graph.market, states, displays, bonus)
