"""An episode's return as the optimum less the regret of each display in it.

That has the mean of its profit without the luck of its customers, so it never passes the optimum, and is nearly exact
for an agent that is nearly optimal.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.rollouts import recorded_runs, told_markets
from cmlapp_gym import Market
from cmlapp_gym.envs.regret import Regret
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import progress_bar


class Decisions(NamedTuple):
    """A row for each customer."""

    episode: Ints
    downloads: Ints
    steps: Ints
    misses: Ints
    segments: Ints
    ranking: Ints
    outcome: Ints  # the product that sold; N for none; or N + 1 where the market stopped


class Judged(NamedTuple):
    agent: int  # its index
    optimum: float  # of these decisions' market
    decisions: Decisions
    regrets: Floats


def optima_and_regrets(
    agents: Sequence[tuple[Agent, int]], episodes: int, seed: int, progress: bool
) -> tuple[Floats, Floats]:
    """Each episode's optimum; and each agent's regret in it, over that agent's number of repeats."""
    optima, regrets = np.empty(episodes), np.zeros((len(agents), episodes))
    for index, optimum, decisions, found in judged_decisions(agents, episodes, seed, progress):
        optima[decisions.episode] = optimum
        np.add.at(regrets[index], decisions.episode, found)
    return optima, regrets / [[repeats] for _, repeats in agents]


def judged_decisions(agents: Sequence[tuple[Agent, int]], episodes: int, seed: int, progress: bool) -> Iterator[Judged]:
    """A piece at a time. The agents share a market, whose tables are made once for all."""
    market = agents[0][0].market
    played = [decisions_of(agent, episodes, seed, repeats, progress) for agent, repeats in agents]
    if not market.shows_draw:
        regret = Regret(market)
        for index, pieces in enumerate(played):
            yield from (_judged(index, regret, market, piece) for piece in pieces)
        return
    wholes = [Decisions._make(map(np.concatenate, zip(*pieces, strict=True))) for pieces in played]
    with progress_bar("draws", episodes, progress) as advance:
        for episode, told in enumerate(told_markets(market, episodes, seed)):
            regret = Regret(told)
            for index, whole in enumerate(wholes):
                rows = whole.episode == episode
                yield _judged(index, regret, told, Decisions._make(array[rows] for array in whole))
            advance(1)


def _judged(index: int, regret: Regret, market: Market, decisions: Decisions) -> Judged:
    states = states_of(market, decisions.downloads, decisions.steps, decisions.misses, decisions.segments)
    return Judged(index, regret.optimum, decisions, regret(states, decisions.ranking))


def states_of(market: Market, downloads: Ints, steps: Ints, misses: Ints, segments: Ints) -> States:
    """With what the seller of this market goes by."""
    return states_at(market, downloads, steps, misses)._replace(segments=segments if market.personalised else None)


def decisions_of(agent: Agent, episodes: int, seed: int, repeats: int, progress: bool) -> Iterator[Decisions]:
    market = agent.market
    for run in recorded_runs(agent, episodes, seed, progress, repeats):
        picked = run.visits.picked[..., None] == np.arange(market.n_products)
        sold = picked & run.visits.sold[..., None]
        left = (run.visits.picked < 0) & (market.no_purchase == "stop")
        if run.steps.start == 0:
            carried: Sequence[Ints | int] = 0, 0, 0
        # Each count as it stands before each step, and after the last.
        sales, misses, ended = totals = [
            before + np.insert(events, 0, False, axis=0).cumsum(axis=0)
            for before, events in zip(carried, (sold, picked & ~sold, left), strict=True)
        ]
        carried = [total[-1] for total in totals]
        step, world = served = np.nonzero(ended[:-1] == 0)
        yield Decisions(
            episode=run.episodes.start + world // repeats,
            downloads=market.downloads + sales[served],
            steps=run.steps.start + step,
            misses=misses[served],
            segments=run.visits.segment[served],
            ranking=run.visits.ranking[served].astype(np.int64),
            outcome=np.where(run.visits.sold, run.visits.picked, market.n_products + left)[served],
        )
