"""Diagnose by Monte Carlo: against the optimum's values where those can be had, or else against another agent."""

from typing import Any

import numpy as np

from cmlapp_agents import Agent
from cmlapp_agents.episodes.estimates import MONTE_CARLO, estimate
from cmlapp_agents.evaluation.by_regret import Decisions, judged_decisions, states_of
from cmlapp_agents.evaluation.reference import optimal_agent
from cmlapp_agents.strategies.lookup import Solved, TrueOptimum
from cmlapp_experiments.comparison.traces import Trace, trace
from cmlapp_experiments.diagnosis.findings import MOST_MISTAKES, Findings, Mistake, is_a_loss, mistake_in
from cmlapp_gym import Solution
from cmlapp_gym.kernels.arrays import Floats, Ints, sums_by
from cmlapp_gym.market.outcomes import RandomDisplay

_NO_COMMON_STATES = "Each episode is in another market, so no state is met twice, and none is listed as a mistake."
_NOISY_MISTAKES = "The mistakes' chances are counted in these episodes, so the rare ones are rough."


def findings_by_regret(agent: Agent, episodes: int, repeats: int, seed: int, progress: bool) -> Findings:
    """An episode counts as the optimum less the regret of each display in it, as in ``evaluate``."""
    market, best = agent.market, optimal_agent(agent.market, progress)
    optima, regrets, by_step = np.zeros(episodes), np.zeros(episodes), np.zeros(market.horizon)
    met = _StatesMet(best.solution) if isinstance(best, Solved | TrueOptimum) else None
    for _, optimum, decisions, regret in judged_decisions([(agent, repeats)], episodes, seed, progress):
        optima[decisions.episode] = optimum
        regret = regret * is_a_loss(regret, optimum, market)
        regrets += sums_by(decisions.episode, regret, episodes) / repeats
        by_step += sums_by(decisions.steps, regret, market.horizon) / (episodes * repeats)
        if met:
            met.add(decisions, regret)
    result = estimate(optima - regrets)
    return Findings(
        **side_by_side(best, agent, episodes, repeats, seed, progress)[0],
        value=result.value,
        stderr=result.stderr,
        optimum=estimate(optima).value,
        against="optimal",
        loss_by_step=by_step,
        loss_stderr=estimate(regrets).stderr,
        mistakes=met.costliest(episodes * repeats) if met else (),
        notes=(_NOISY_MISTAKES if met else _NO_COMMON_STATES,),
    )


def findings_against(rival: Agent, agent: Agent, episodes: int, repeats: int, seed: int, progress: bool) -> Findings:
    fields, ours, theirs = side_by_side(rival, agent, episodes, repeats, seed, progress)
    result = estimate(ours.returns)
    return Findings(
        **fields,
        value=result.value,
        stderr=result.stderr,
        optimum=None,
        against=rival.name,
        loss_by_step=theirs.profit - ours.profit,
        loss_stderr=estimate(theirs.returns - ours.returns).stderr,
    )


def side_by_side(
    rival: Agent, agent: Agent, episodes: int, repeats: int, seed: int, progress: bool
) -> tuple[dict[str, Any], Trace, Trace]:
    """The fields that all findings by Monte Carlo share, and the agent's and the rival's episodes.

    Both meet the same customers.
    """
    market = agent.market
    ours, theirs = (trace(each, episodes, seed, progress, repeats, market.horizon) for each in (agent, rival))
    fields = {
        "agent": agent.name,
        "market": market,
        "method": MONTE_CARLO,
        "episodes": episodes,
        "profit_by_step": ours.profit,
        "best_profit_by_step": theirs.profit,
        "exposure": ours.exposure * market.model.visibility[0],
        "best_exposure": theirs.exposure * market.model.visibility[0],
    }
    return fields, ours, theirs


class _StatesMet:
    """How often each display was shown in each state, and its regret there. Its size is that of what is distinct."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._market = solution, solution.space.market
        width = 2 + 2 * self._market.n_products + self._market.capacity
        self._rows, self._times, self._regrets = np.empty((0, width), np.int64), np.empty(0), np.empty(0)

    def add(self, decisions: Decisions, regrets: Floats) -> None:
        market = self._market
        state = decisions.steps, decisions.segments * market.personalised, decisions.downloads
        rows = np.column_stack([*state, decisions.misses * market.hides_draw, decisions.ranking])
        self._rows, which = _distinct(np.vstack([self._rows, rows]))
        self._times = sums_by(which, np.append(self._times, np.ones(len(rows))))
        self._regrets = sums_by(which, np.append(self._regrets, regrets))

    def costliest(self, episodes: int) -> tuple[Mistake, ...]:
        market = self._market
        states, which = _distinct(self._rows[:, : -market.capacity])
        times, regrets = sums_by(which, self._times), sums_by(which, self._regrets)
        mistakes = []
        for index in np.argsort(-regrets, kind="stable")[: min(MOST_MISTAKES, np.count_nonzero(regrets))]:
            steps, segments, downloads, misses = np.hsplit(states[[index]], [1, 2, 2 + market.n_products])
            state = states_of(market, downloads.copy(), steps[0], misses.copy(), segments[0])
            rankings = self._rows[None, which == index, -market.capacity :].astype(np.uint32)
            shown = RandomDisplay(rankings, self._times[None, which == index])
            chance, loss = times[index] / episodes, regrets[index] / times[index]
            mistakes.append(mistake_in(self._solution, state, shown, chance, loss))
        return tuple(mistakes)


def _distinct(rows: Ints) -> tuple[Ints, Ints]:
    """As ``np.unique(axis=0)``, which is several times as slow."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
    which = np.empty(len(rows), np.int64)
    which[order] = is_new.cumsum() - 1
    return rows[order[is_new]], which
