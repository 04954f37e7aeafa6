"""Play many episodes. Episode i meets the same customers whatever the agent, the batch or the threads."""

from collections.abc import Iterator
from enum import IntEnum
from itertools import islice

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.batch import Batch, Run
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import Market, checks
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.kernels.streams import Streams
from cmlapp_gym.market.drawn import first_told
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads, spans, thread_count
from cmlapp_gym.runtime.work import GLANCE

_WORK_IN_A_CALL = 2**21  # about two milliseconds, after which Ctrl-C is heard
_LEAST_WORK_IN_A_BATCH = 2**18  # to set one up costs about as much
_SHARE_WHO_BUY = 0.25  # after which a display is sought again


class Purpose(IntEnum):
    """Episodes for one purpose share no random numbers with those for another, whatever the seeds."""

    EVALUATION = 0
    VALIDATION = 1
    PLANNING = 2
    DATA = 3


def told_markets(market: Market, episodes: int, seed: int) -> Iterator[Market]:
    """What agents are told in each episode of this seed."""
    for stream in generator_for(seed, Purpose.EVALUATION).integers(2**64, size=episodes, dtype=np.uint64):
        yield first_told(market, stream)


def episode_returns(
    agent: Agent,
    episodes: int,
    seed: int,
    purpose: Purpose = Purpose.EVALUATION,
    progress: bool = False,
    repeats: int = 1,
) -> Floats:
    """Each episode's sum of expected profits: unbiased, and less noisy than the sampled profit."""
    market = agent.market
    returns = np.empty(episodes)
    batches = _batches(agent, episodes, seed, purpose, repeats, recording=False)
    compiled = isinstance(agent, CompiledAgent)
    with Threads(compiled) as threads, progress_bar(agent.name, episodes * market.horizon, progress) as advance:
        # One call's steps at a time go to the threads, so that Ctrl-C is heard within a long episode.
        # An agent in Python finishes each batch before the next, as it may have one memory for all.
        while group := list(islice(batches, max(16, 2 * thread_count()) if compiled else 1)):
            while group:
                runs = list(threads.map(lambda batch: next(batch, None), group))
                group = [
                    batch for batch, run in zip(group, runs, strict=True) if run and run.steps.stop < market.horizon
                ]
                for run in filter(None, runs):
                    returns[run.episodes.start : run.episodes.stop] = run.returns
                    advance(len(run.episodes) * len(run.steps))
    return returns


def recorded_runs(agent: Agent, episodes: int, seed: int, progress: bool = False, repeats: int = 1) -> Iterator[Run]:
    """The same episodes as ``episode_returns``, with every visit, a bounded piece at a time."""
    with progress_bar(agent.name, episodes * agent.market.horizon, progress) as advance:
        for batch in _batches(agent, episodes, seed, Purpose.EVALUATION, repeats, recording=True):
            for run in batch:
                yield run
                advance(len(run.episodes) * len(run.steps))


def episode_work(market: Market, searching: bool = True) -> float:
    """Its cold start costs as much as a few customers. ``searching`` is for an agent that takes one-step optima."""
    return (market.horizon + 4) * _customer_work(market, searching)


def _customer_work(market: Market, searching: bool) -> float:
    """Many slots need a heap."""
    audience = market.audience
    glance = GLANCE * (market.n_products + 50 + market.capacity * (100 if market.capacity > 128 else 2))
    search = _SHARE_WHO_BUY * audience.step_work if searching and audience.shares_a_display else 0
    return glance * (1 + len(audience.names) / 2) * (1 + market.allowed.has_rules) + search


def generator_for(seed: int, purpose: Purpose) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(checks.seed_value(seed), spawn_key=(purpose,)))


def _batches(
    agent: Agent, episodes: int, seed: int, purpose: Purpose, repeats: int, recording: bool
) -> Iterator[Iterator[Run]]:
    market, generator = agent.market, generator_for(seed, purpose)
    if isinstance(agent, CompiledAgent):  # few enough worlds to stay in the cache, and to share among threads
        worth_a_thread = 0 if recording else int(_LEAST_WORK_IN_A_BATCH / episode_work(market))  # logs keep their order
        worlds = min(256, 2**15 // market.n_products, max(16, episodes * repeats // 16, worth_a_thread))
    else:
        worlds = min(agent.needs.largest_batch, 2**18 // market.n_products)
    for batch in spans(episodes, max(1, worlds // repeats)):
        yield _runs(agent, batch, generator.integers(2**64, size=len(batch), dtype=np.uint64), repeats, recording)


def _runs(agent: Agent, episodes: range, streams: Streams, repeats: int, recording: bool) -> Iterator[Run]:
    market, batch = agent.market, Batch(agent, episodes, streams, repeats)
    cost = len(episodes) * repeats * (_customer_work(market, True) + recording * 8 * market.capacity)
    for steps in spans(market.horizon, max(1, int(_WORK_IN_A_CALL / cost))):
        yield batch.play(steps, recording)
        if batch.ended:
            return
