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
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.solvers.exact.state_space import TABLE_WORK, StateSpace

_FEWEST_EPISODES = 50  # much regret may lie in rare slips, which fewer would miss, and call the result certain


class Decisions(NamedTuple):
    """A row for each customer."""

    episode: Ints
    downloads: Ints
    steps: Ints
    misses: Ints
    segments: Ints
    ranking: Ints


def can_use_regret(market: Market, episodes: int, most_work: float) -> bool:
    """Whether the exact table of each episode's market can be had, and would take out any luck."""
    work = StateSpace(next(told_markets(market, 1, 0)) if market.shows_draw else market, for_optimum=True).work
    has_luck = market.counts_matter or market.hides_draw or market.personalised or market.no_purchase == "stop"
    worth_it = episodes * work <= most_work if market.shows_draw else episodes >= _FEWEST_EPISODES
    return has_luck and worth_it and work <= TABLE_WORK


def optima_and_regrets(
    agents: Sequence[tuple[Agent, int]], episodes: int, seed: int, progress: bool
) -> tuple[Floats, Floats]:
    """Each episode's optimum; and each agent's regret in it, over that agent's number of repeats.

    The agents share a market, whose tables are made once for all.
    """
    market, regrets = agents[0][0].market, np.zeros((len(agents), episodes))
    played = [_decisions(agent, episodes, seed, repeats, progress) for agent, repeats in agents]
    if not market.shows_draw:
        regret = Regret(market)
        optima = np.full(episodes, regret.optimum)
        for row, pieces in zip(regrets, played, strict=True):
            for piece in pieces:
                np.add.at(row, piece.episode, _regrets(regret, market, piece))
    else:
        optima = np.empty(episodes)
        wholes = [Decisions._make(map(np.concatenate, zip(*pieces, strict=True))) for pieces in played]
        with progress_bar("draws", episodes, progress) as advance:
            for episode, told in enumerate(told_markets(market, episodes, seed)):
                optima[episode] = (regret := Regret(told)).optimum
                for row, whole in zip(regrets, wholes, strict=True):
                    rows = whole.episode == episode
                    row[episode] = _regrets(regret, told, Decisions._make(array[rows] for array in whole)).sum()
                advance(1)
    return optima, regrets / [[repeats] for _, repeats in agents]


def _regrets(regret: Regret, market: Market, decisions: Decisions) -> Floats:
    states = states_at(market, decisions.downloads, decisions.steps, decisions.misses)
    return regret(states._replace(segments=decisions.segments if market.personalised else None), decisions.ranking)


def _decisions(agent: Agent, episodes: int, seed: int, repeats: int, progress: bool) -> Iterator[Decisions]:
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
        )
