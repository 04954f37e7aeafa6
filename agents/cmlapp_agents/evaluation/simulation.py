"""Write an agent's episodes as a log."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_agents.episodes.batch import Run
from cmlapp_agents.episodes.rollouts import recorded_runs
from cmlapp_agents.evaluation.log_writer import log_writer
from cmlapp_agents.evaluation.method import checked_episodes
from cmlapp_agents.evaluation.rehearsal import check_for_memory
from cmlapp_agents.factory import make_agent
from cmlapp_gym import Market, TooLargeError
from cmlapp_gym.market.problem import resolve

MOST_ROWS = 10**9


def simulate(
    agent: Any,
    market: Any,
    out: str | PathLike[str],
    *,
    customers: Any = None,
    action: str | None = None,
    observation: str | None = None,
    episodes: int = 1,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
) -> int:
    """Stream a log to a CSV or Parquet file, with a world for each episode; return the number of visits.

    They are the episodes that ``evaluate`` plays under the same seed.
    """
    problem = resolve(market, customers=customers, action=action, observation=observation)
    market = problem.market
    episodes = checked_episodes(market, episodes)
    if (rows := episodes * market.horizon * market.capacity) > MOST_ROWS:
        raise TooLargeError(
            f"this log could have {rows:,} rows, and the limit is {MOST_ROWS:,}. Ask for fewer episodes."
        )
    visits = 0
    with log_writer(Path(out), market.name, market.audience.names, market.has_stock, overwrite) as append:
        player = make_agent(agent, problem, progress=progress)
        check_for_memory(player, episodes)
        for run in recorded_runs(player, episodes, seed, progress):
            append(_rows(market, run))
            visits += int((run.visits.ranking < market.n_products).any(axis=2).sum())
    return visits


def _rows(market: Market, run: Run) -> dict[str, Any]:
    """World by world, visit by visit, and down the screen."""
    down_the_screen = np.argsort(market.positions)
    world, step, place = np.nonzero(run.visits.ranking.swapaxes(0, 1)[:, :, down_the_screen] < market.n_products)
    slot = down_the_screen[place]
    product = run.visits.ranking[step, world, slot]
    chosen = product == run.visits.picked[step, world]
    converted = chosen & run.visits.sold[step, world]
    counts = run.visits.counts[step, world, slot]
    return {
        "visit": (run.episodes.start + world) * market.horizon + run.steps.start + step + 1,
        "product": product,
        "position": market.positions[slot],
        "chosen": chosen.astype(np.int64),
        "world": run.episodes.start + world + 1,
        "downloads": counts,
        "converted": converted.astype(np.int64),
        "profit": np.where(converted, run.profit[world, product], 0.0),
        "stock": market.stock[product] - (counts - market.downloads[product]),
        "segment": run.visits.segment[step, world],
    }
