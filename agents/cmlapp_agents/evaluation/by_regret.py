"""An agent's value over shown draws, as each draw's optimum less the regret of the agent's displays.

That has the mean of its profit without the luck of its customers, so it never passes the optimum.
"""

from itertools import groupby

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.batch import Visits
from cmlapp_agents.episodes.estimates import MONTE_CARLO, Evaluation, estimate
from cmlapp_agents.episodes.rollouts import affordable_repeats, recorded_runs, told_markets
from cmlapp_gym import Market
from cmlapp_gym.envs.regret import Regret
from cmlapp_gym.market.states import States


def value_by_regret(agent: Agent, draws: int, seed: int, progress: bool) -> Evaluation:
    """The standard error is the regret's, since the optima of these draws are exact."""
    repeats, markets, rows = affordable_repeats(agent.market), told_markets(agent.market, draws, seed), []
    for episodes, runs in groupby(recorded_runs(agent, draws, seed, progress, repeats), lambda run: run.episodes):
        visits = Visits(*map(np.concatenate, zip(*(run.visits for run in runs), strict=True)))
        for first in range(0, len(episodes) * repeats, repeats):
            drawn = Visits._make(array[:, first : first + repeats] for array in visits)
            rows.append(_optimum_and_regret(next(markets), drawn))
    optima, regrets = np.transpose(rows)
    regret = estimate(regrets)
    return Evaluation(float(optima.mean()) - regret.value, regret.stderr, MONTE_CARLO, draws)


def _optimum_and_regret(market: Market, visits: Visits) -> tuple[float, float]:
    steps, worlds = visits.sold.shape
    sales = visits.sold[..., None] & (visits.picked[..., None] == np.arange(market.n_products))
    downloads = market.downloads + sales.cumsum(axis=0) - sales
    states = States(downloads.reshape(steps * worlds, -1), np.arange(steps).repeat(worlds))
    regret = Regret(market)
    return regret.optimum, regret(states, visits.ranking.reshape(steps * worlds, -1).astype(np.int64)).sum() / worlds
