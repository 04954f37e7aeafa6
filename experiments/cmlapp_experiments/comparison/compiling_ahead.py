"""Shorten a first comparison, by compiling its later kernels on the other cores.

numba compiles one kernel at a time in a process, and a comparison needs some twenty. So when the first is missing from
the cache, this module runs as a script in other processes. They play a tiny market that has the same options, and so
fill the cache. No result depends on them.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cmlapp_agents import make_agent
from cmlapp_agents.built_in import suited_names
from cmlapp_agents.episodes.rollouts import episode_returns
from cmlapp_agents.evaluation.by_regret import optima_and_regrets
from cmlapp_agents.evaluation.exact import exact_value
from cmlapp_agents.evaluation.method import has_a_small_table
from cmlapp_gym import Market, upper_bound
from cmlapp_gym.kernels.compiler import TUNED
from cmlapp_gym.market.drawn import without_draws
from cmlapp_gym.runtime.compiling import before_compiling
from cmlapp_gym.runtime.threads import thread_count

_MOST_HELPERS = 4
_WITH_THEIR_OWN_STRATEGY = ("popularity", "balancing", "thompson", "learner", "mnl-ucb")

Task = tuple[str, str]  # what to do, and with which agent


@contextmanager
def compiling_ahead(market: Market) -> Iterator[None]:
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        tasks, count = _tasks(market), min(thread_count() - 1, _MOST_HELPERS)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "CMLAPP_THREADS": "1"}
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        for index in range(count):
            command = [sys.executable, "-P", "-m", __name__, json.dumps([_options_like(market), tasks[index::count]])]
            with suppress(OSError):
                helpers.append(subprocess.Popen(command, env=environment, **quiet))

    if TUNED and sys.executable and not getattr(sys, "frozen", False):
        before_compiling.append(start)
    try:
        yield
    finally:
        with suppress(ValueError):
            before_compiling.remove(start)
        for helper in helpers:
            helper.kill()
            helper.wait()


def _options_like(market: Market) -> dict[str, Any]:
    """Those that kernels are compiled apart for."""
    options: dict[str, Any] = {}
    if market.hides_draw:
        options |= {"draw": "hidden", "conversion": 0.5, "conversion_trials": 2}
    if market.segments:
        segments = [{"name": "a", "share": 1}, {"name": "b", "share": 1, "outside_weight": 2}]
        options |= {"segments": segments, "personalised": market.personalised}
    if market.allowed.has_rules:
        options["pin"] = [1, 0, 0]
    return options


def _tasks(market: Market) -> list[Task]:
    """In about the order that a comparison needs them, but for the very first, which it has begun by itself."""
    own = [name for name in suited_names(market) if name in _WITH_THEIR_OWN_STRATEGY]
    playing = [("play", "greedy"), ("play", "random")]
    if market.shows_draw or not has_a_small_table(market):
        return [*playing, *(("play", name) for name in own), ("bound", "")]
    evaluating = [("evaluate", name) for name in own]
    return [("evaluate", "greedy"), *playing, *evaluating, ("regret", "random"), ("bound", "")]


def _run(what: str, name: str, market: Market) -> None:
    if what == "bound":
        upper_bound(without_draws(market), effort=0.001)
        return
    agent = make_agent(name, market, effort=0)
    if what == "evaluate":
        exact_value(agent, None, progress=False)
    elif what == "play":
        episode_returns(agent, episodes=1, seed=0)
    else:
        optima_and_regrets([(agent, 1)], episodes=1, seed=0, progress=False)


def tiny_market(options: dict[str, Any]) -> Market:
    return Market(appeal=[1, 2, 3], profit=[3, 2, 1], visibility=[1, 0.5], horizon=3, influence="linear:1", **options)


if __name__ == "__main__":
    like, work = json.loads(sys.argv[1])
    for what, name in work:
        _run(what, name, tiny_market(like))
