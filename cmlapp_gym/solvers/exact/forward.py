"""Follow a policy forward through the states that it can meet, with the chance of each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints, sums_by
from cmlapp_gym.market.outcomes import RandomDisplay, mean_visibility, outcomes_by_product
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.threads import spans
from cmlapp_gym.solvers.exact.graph import StateGraph

RandomPolicy = Callable[[States], RandomDisplay]
_DISPLAYS_AT_ONCE = 2**16


class Layer(NamedTuple):
    """The states that a policy can meet at one step. The rows are those of ``graph.states(nodes, step)``."""

    step: int
    nodes: Ints
    chance: Floats  # (rows,) that an episode meets the state
    profit: Floats  # (rows,) expected from the next customer
    moving: Floats  # (rows, successors) from ``graph.moves``, as is staying
    staying: Floats  # (rows,)
    exposure: Floats  # (N,) the expected visibility of each product, if that was asked for


def follow(graph: StateGraph, policy: RandomPolicy, options: int = 1, with_exposure: bool = False) -> Iterator[Layer]:
    """``options`` is the number of displays that the policy chooses among."""
    market, audience = graph.market, graph.market.audience
    nodes, at_node = np.zeros(1, np.int64), np.ones(1)
    for step in range(market.horizon):
        chance = np.outer(at_node, audience.shares).ravel() if market.personalised else at_node
        parts, exposure = [], np.zeros(market.n_products)
        for piece in spans(len(nodes), max(1, _DISPLAYS_AT_ONCE // (options * audience.displays))):
            states = graph.states(nodes[piece.start : piece.stop], step)
            outcomes = outcomes_by_product(market, states, display := policy(states))
            parts.append((outcomes.sale @ market.profit, *graph.moves(outcomes)))
            if with_exposure:
                rows = slice(piece.start * audience.displays, piece.stop * audience.displays)
                exposure += chance[rows] @ mean_visibility(market, states.downloads, display)
        profit, moving, staying = map(np.concatenate, zip(*parts, strict=True))
        yield (layer := Layer(step, nodes, chance, profit, moving, staying, exposure))
        nodes, at_node = _next_nodes(graph, layer)
        if not len(nodes):
            return


def _next_nodes(graph: StateGraph, layer: Layer) -> tuple[Ints, Floats]:
    here = layer.nodes.repeat(graph.market.audience.displays)
    targets = np.column_stack([graph.successors[here], here])
    chances = np.column_stack([layer.moving, layer.staying])
    at_node = sums_by(targets.ravel(), (chances * layer.chance[:, None]).ravel(), len(graph.downloads))
    possible = np.zeros(len(at_node), bool)  # even where the chance is too small for a float
    possible[targets[chances > 0]] = True
    return np.flatnonzero(possible), at_node[possible]


def value_before(graph: StateGraph, layer: Layer, later: Floats) -> Floats:
    """Of each of the layer's states under its policy, if ``later`` is the value of each node at the next step."""
    here = layer.nodes.repeat(graph.market.audience.displays)
    return (
        layer.profit + np.einsum("ij,ij->i", layer.moving, later[graph.successors[here]]) + layer.staying * later[here]
    )


def by_node(graph: StateGraph, layer: Layer, values: Floats) -> Floats:
    """From the values of a layer's states, that of every node before the segment is seen. It is 0 where unmet."""
    market, found = graph.market, np.zeros(len(graph.downloads))
    found[layer.nodes] = (
        values.reshape(len(layer.nodes), -1) @ market.audience.shares if market.personalised else values
    )
    return found
