"""The optimum under other customers. The states are the same as ever, but every display must be tried in each."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import Model
from cmlapp_gym.market.enumeration import numbered_displays
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import as_shown, picks_of_other_customers
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.solvers.exact.graph import StateGraph
from cmlapp_gym.solvers.exact.table import Answers

_SLOTS_AT_ONCE = 2**15  # so that the customers' arrays stay in the cache


class TriedTable(NamedTuple):
    """Step after step, and within a step node after node."""

    graph: StateGraph
    starts: Ints  # (T + 1,) of each step
    values: Floats  # with a row of zeros for the end
    rankings: Indices

    def values_at(self, states: States) -> Floats:
        return self.values[self.starts[states.steps] + self.graph.nodes_of(states.downloads)]

    def answers(self, states: States, shown: Ints) -> Answers:
        nodes, displays = self.graph.nodes_of(states.downloads), shown[:, None].astype(np.uint32)
        here, later = (self.starts[states.steps + ahead] for ahead in (0, 1))
        after_shown, _ = _best_of(self.graph, nodes, states, displays, self.values, later)
        return Answers(self.values[here + nodes], self.rankings[here + nodes], after_shown)


def try_every_display(market: Market, keep: bool, progress: bool) -> tuple[float, TriedTable | None]:
    graph, displays = StateGraph(market), numbered_displays(market)
    assert displays is not None and market.customers
    sizes = [graph.nodes_at(step) for step in range(market.horizon + 1)]
    values, rankings = [np.zeros(sizes[-1])], list[Indices]()
    with (
        Threads(market.customers.is_built_in) as threads,
        progress_bar("backups", sum(sizes[:-1]), progress) as advance,
    ):
        for step in reversed(range(market.horizon)):

            def back_up(piece: range, step: int = step, later: Floats = values[-1]) -> tuple[Floats, Indices]:
                states = graph.states(nodes := np.arange(piece.start, piece.stop), step)
                return _best_of(graph, nodes, states, as_shown(market, displays, states.downloads), later, 0 * nodes)

            pieces = spans(sizes[step], max(1, _SLOTS_AT_ONCE // displays.size))
            best, attaining = map(np.concatenate, zip(*threads.map(back_up, pieces), strict=True))
            if not keep:
                values, rankings = [], []
            values.append(best)
            rankings.append(attaining)
            advance(sizes[step])
    starts = np.append(0, np.cumsum(sizes[:-1]))
    table = TriedTable(graph, starts, np.concatenate(values[::-1]), np.concatenate(rankings[::-1])) if keep else None
    return float(values[-1][0]), table


def _best_of(
    graph: StateGraph, nodes: Ints, states: States, displays: Indices, later: Floats, offsets: Ints
) -> tuple[Floats, Indices]:
    """In each state, the best of K displays and its value. At the next step, a node is worth later[offset + node]."""
    picks = picks_of_other_customers(graph.market, states, displays)
    unchanged, after_a_sale = later[offsets + nodes], later[offsets[:, None] + graph.successors[nodes]]
    values, rankings = np.empty(len(nodes)), np.empty((len(nodes), displays.shape[2]), np.uint32)
    by_slot = np.ascontiguousarray(picks.transpose(2, 0, 1))
    _maximise(graph.market.model, by_slot, displays, unchanged, after_a_sale, values, rankings)
    return values, rankings


@kernel
def _maximise(
    model: Model,
    picks: Floats,
    displays: Indices,
    unchanged: Floats,
    after_a_sale: Floats,
    values: Floats,
    rankings: Indices,
) -> None:
    """``picks`` is (c, rows, K). Of equally good displays the last wins, which shows least."""
    slots, rows, options = picks.shape
    for row in range(rows):
        own, gain, future = displays[min(row, len(displays) - 1)], after_a_sale[row], unchanged[row]
        without_a_pick = 0.0 if model.stops else future
        for product in range(len(gain)):  # from here on, what a pick of it adds
            sale = model.profit[product] + gain[product] - future
            gain[product] = model.conversion[product] * sale + (future - without_a_pick)
        most, best = -np.inf, 0
        for option in range(options):
            value = 0.0
            for slot in range(slots):
                value += picks[slot, row, option] * gain[min(own[option, slot], len(gain) - 1)]
            if value >= most:
                most, best = value, option
        values[row] = without_a_pick + most
        for slot in range(slots):
            rankings[row, slot] = own[best, slot]
