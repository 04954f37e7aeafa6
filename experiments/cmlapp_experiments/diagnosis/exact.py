"""Account for an agent's whole loss, state by state.

Its loss in a state is V*(s) − Q*(s, a). Weighed by the chance that it meets s, those sum to the optimum less its value.
One pass forward finds the chances, and one backward the values.
"""

from collections.abc import Iterable

import numpy as np

from cmlapp_agents import Agent
from cmlapp_agents.episodes.estimates import EXACT
from cmlapp_agents.evaluation.exact import Watched
from cmlapp_agents.policies.critic import Critic
from cmlapp_experiments.diagnosis.findings import MOST_MISTAKES, CriticError, Findings, Mistake, is_a_loss, mistake_in
from cmlapp_gym import Solution
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.memory import require_memory
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import spans
from cmlapp_gym.solvers.exact.forward import Layer, by_node, follow, value_before
from cmlapp_gym.solvers.exact.graph import StateGraph
from cmlapp_gym.solvers.exact.solution import evaluable_states, shared_solution

_STATES_AT_ONCE = 2**16


def exact_findings(agent: Agent, watched: Watched, critic: Critic | None, progress: bool) -> Findings:
    market = agent.market
    _require_room(agent)
    solution, graph = shared_solution(market, progress), StateGraph(market)
    layers = []
    with progress_bar(agent.name, market.horizon, progress) as advance:
        for layer in follow(graph, watched.random_display, max(1, agent.needs.known_options), with_exposure=True):
            layers.append(layer)
            advance(1)

    def optimal(states: States) -> RandomDisplay:
        return RandomDisplay.certain(solution.best_rankings(states))

    profit, exposure = _by_step(graph, layers)
    best_profit, best_exposure = _by_step(graph, follow(graph, optimal, with_exposure=True))
    loss_by_step, mistakes = _losses(agent, solution, graph, layers)
    return Findings(
        agent=agent.name,
        market=market,
        value=float(profit.sum()),
        stderr=0.0,
        method=EXACT,
        episodes=0,
        optimum=solution.value,
        against="optimal",
        loss_by_step=loss_by_step,
        loss_stderr=0.0,
        profit_by_step=profit,
        best_profit_by_step=best_profit,
        exposure=exposure,
        best_exposure=best_exposure,
        mistakes=mistakes,
        critic=critic and _critic_error(critic, graph, layers),
        notes=critic.cautions if critic else (),
    )


def _require_room(agent: Agent) -> None:
    """As if it met every state, as one that samples does. The optimum's table is counted too."""
    market = agent.market
    states = evaluable_states(market).backups * market.audience.displays
    numbers = market.n_products * (1 + market.hides_draw) + 5 + market.capacity / 2
    advice = "Give episodes, or a shorter horizon."
    require_memory(8 * numbers * states, f"an exact diagnosis of {states:,.0f} states", advice)


def _by_step(graph: StateGraph, layers: Iterable[Layer]) -> tuple[Floats, Floats]:
    """The expected profit, and each product's exposure."""
    profit, exposure = np.zeros(graph.market.horizon), np.zeros((graph.market.horizon, graph.market.n_products))
    for layer in layers:
        profit[layer.step], exposure[layer.step] = layer.chance @ layer.profit, layer.exposure
    return profit, exposure


def _losses(
    agent: Agent, solution: Solution, graph: StateGraph, layers: list[Layer]
) -> tuple[Floats, tuple[Mistake, ...]]:
    market, displays = graph.market, graph.market.audience.displays
    by_step, later, costliest = np.zeros(market.horizon), np.zeros(len(graph.downloads)), []
    for layer in reversed(layers):
        best = solution.values(graph.states(layer.nodes, layer.step))
        loss = best - value_before(graph, layer, later)
        loss *= is_a_loss(loss, best, market)
        cost, later = layer.chance * loss, by_node(graph, layer, best)
        by_step[layer.step] = cost.sum()
        rows = np.argpartition(-cost, min(MOST_MISTAKES, len(cost) - 1))[:MOST_MISTAKES]
        costliest += [(-cost[row], layer.step, row, loss[row]) for row in rows if cost[row] > 0]
    mistakes = []
    for _, step, row, its_loss in sorted(costliest)[:MOST_MISTAKES]:
        state = graph.states(layers[step].nodes[[row // displays]], step).among([row % displays])
        mistakes.append(mistake_in(solution, state, agent.random_display(state), layers[step].chance[row], its_loss))
    return by_step, tuple(mistakes)


def _critic_error(critic: Critic, graph: StateGraph, layers: list[Layer]) -> CriticError:
    bias, rms, mean = np.full((3, graph.market.horizon), np.nan)
    later = np.zeros(len(graph.downloads))
    for layer in reversed(layers):
        true = value_before(graph, layer, later)
        later = by_node(graph, layer, true)
        pieces = (layer.nodes[piece.start : piece.stop] for piece in spans(len(layer.nodes), _STATES_AT_ONCE))
        error = np.concatenate([critic.values(graph.states(nodes, layer.step)) for nodes in pieces]) - true
        if reached := layer.chance.sum():
            weights = layer.chance / reached
            bias[layer.step], mean[layer.step] = weights @ error, weights @ true
            rms[layer.step] = np.sqrt(weights @ error**2)
    return CriticError(bias, rms, mean)
