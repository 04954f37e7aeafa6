"""What an agent earns, shows and sells over the horizon, averaged over episodes."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents import Agent
from cmlapp_agents.rollouts import recorded_runs
from cmlapp_gym.kernels.model import Floats, Ints

_MOST_PERIODS = 50


class Trace(NamedTuple):
    edges: Ints  # (periods + 1,) customers
    profit: Floats  # (periods,) expected, for each customer
    exposure: Floats  # (periods, N) a product's mean visibility, as a share of the best slot's
    sales: Floats  # (N,) in an episode


def trace(agent: Agent, episodes: int, seed: int, progress: bool) -> Trace:
    market, products = agent.market, agent.market.n_products
    periods = max(1, min(market.horizon, _MOST_PERIODS, 2_000_000 // products))
    edges = np.arange(periods + 1) * market.horizon // periods
    visibility = market.model.visibility / (market.model.visibility[0] or 1)
    profit, exposure, sales = np.zeros(periods), np.zeros((periods, products + 1)), np.zeros(products)
    for run in recorded_runs(agent, episodes, seed, progress):
        period = np.searchsorted(edges, run.steps, side="right") - 1
        places = period[:, None, None] * (products + 1) + run.visits.ranking
        np.add.at(profit, period, run.visits.expected_profit.sum(axis=1))
        np.add.at(exposure.ravel(), places.ravel(), np.broadcast_to(visibility, places.shape).ravel())
        np.add.at(sales, run.visits.picked[run.visits.sold], 1.0)
    customers = episodes * np.diff(edges)
    return Trace(edges, profit / customers, exposure[:, :-1] / customers[:, None], sales / episodes)
