"""Play many episodes. Episode i meets the same customers whatever the agent, the batch or the threads."""

from collections.abc import Iterator
from enum import IntEnum
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from cmlapp_agents.agent import Agent
from cmlapp_agents.batch import Batch, Run
from cmlapp_agents.rules.rule import RuleAgent
from cmlapp_gym import Market, TooLargeError
from cmlapp_gym.fields import checks
from cmlapp_gym.kernels.model import Floats
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads, spans, thread_count

MOST_EPISODES = 10**8
MOST_WORK = 1e12  # in the units of episode_work
_WORK_IN_A_CALL = 2**22


class Purpose(IntEnum):
    """Episodes for one purpose share no random numbers with those for another, whatever the seeds."""

    EVALUATION = 0
    VALIDATION = 1
    PLANNING = 2


def default_episodes(market: Market) -> int:
    """A thousand, or fewer where that would take long."""
    return int(np.clip(2e9 / episode_work(market), 10, 1000))


def checked_episodes(market: Market, episodes: int | None) -> int:
    episodes = default_episodes(market) if episodes is None else checks.whole("episodes", episodes, 1, MOST_EPISODES)
    if episodes * episode_work(market) > MOST_WORK:
        raise TooLargeError(
            f"{episodes:,} episodes of {market.horizon:,} customers are too many to simulate. "
            f"For this market the limit is {int(MOST_WORK // episode_work(market)):,} episodes."
        )
    return episodes


def episode_returns(
    agent: Agent, episodes: int, seed: int, purpose: Purpose = Purpose.EVALUATION, progress: bool = False
) -> Floats:
    """Each episode's sum of expected profits: unbiased, and less noisy than the sampled profit."""
    market = agent.market
    returns = np.empty(episodes)
    batches = _batches(agent, episodes, seed, purpose, recording=False)
    with (
        Threads(isinstance(agent, RuleAgent)) as threads,
        progress_bar(agent.name, episodes * market.horizon, progress) as advance,
    ):
        # One call's steps at a time go to the threads, so that Ctrl-C is heard within a long episode.
        while group := list(islice(batches, max(16, 2 * thread_count()))):
            while group:
                runs = list(threads.map(lambda batch: next(batch, None), group))
                group = [
                    batch for batch, run in zip(group, runs, strict=True) if run and run.steps.stop < market.horizon
                ]
                for run in filter(None, runs):
                    returns[run.episodes.start : run.episodes.stop] = run.returns
                    advance(len(run.episodes) * len(run.steps))
    return returns


def recorded_runs(agent: Agent, episodes: int, seed: int, progress: bool = False) -> Iterator[Run]:
    """The same episodes as ``episode_returns``, with every visit, a bounded piece at a time."""
    with progress_bar(agent.name, episodes * agent.market.horizon, progress) as advance:
        for batch in _batches(agent, episodes, seed, Purpose.EVALUATION, recording=True):
            for run in batch:
                yield run
                advance(len(run.episodes) * len(run.steps))


def episode_work(market: Market) -> float:
    """Roughly in proportion to an episode's time. Its cold start costs as much as a few customers."""
    return (market.horizon + 4) * _customer_work(market)


def _customer_work(market: Market) -> int:
    return market.n_products + 50 + market.capacity * (100 if market.capacity > 128 else 2)  # many slots need a heap


def _batches(agent: Agent, episodes: int, seed: int, purpose: Purpose, recording: bool) -> Iterator[Iterator[Run]]:
    market = agent.market
    generator = np.random.default_rng(np.random.SeedSequence(checks.seed_value(seed), spawn_key=(purpose,)))
    if isinstance(agent, RuleAgent):  # few enough worlds to stay in the cache, and to share among threads
        worlds = min(256, 2**15 // market.n_products, max(16, episodes // 16))
    else:
        worlds = min(1024, 2**20 // market.n_products)
    for batch in spans(episodes, max(1, worlds)):
        yield _runs(agent, batch, generator.integers(2**64, size=len(batch), dtype=np.uint64), recording)


def _runs(agent: Agent, episodes: range, streams: NDArray[np.uint64], recording: bool) -> Iterator[Run]:
    market, batch = agent.market, Batch(agent, episodes, streams)
    cost = len(episodes) * (_customer_work(market) + recording * 16 * market.capacity)
    for steps in spans(market.horizon, max(1, _WORK_IN_A_CALL // cost)):
        yield batch.play(steps, recording)
        if batch.ended:
            return
