"""Our time beside that of the first release, which is taken from the git history."""

import os
import statistics
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

from measuring import ROOT, Measured, Result, in_new_process, within

COMMIT = "c0c8eed"
PEER = "the first release"
IMPORTS = (
    "import gymnasium as gym\nfrom cmlapp_agents import *\nfrom cmlapp_experiments import *\nfrom cmlapp_gym import *\n"
)
COMPILING = """
from numba.core import event
clock = event.TimingListener()
event.register("numba:compile", clock)
"""


@contextmanager
def both_trees() -> Iterator[tuple[Path, Path]]:
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield ROOT, Path(folder)


def run_in(tree: Path, setup: str, expression: str, **variables: str) -> Measured:
    path = os.pathsep.join(str(tree / folder) for folder in ("", "agents", "experiments"))
    return in_new_process(IMPORTS + setup, expression, cwd=tree, env={**os.environ, "PYTHONPATH": path, **variables})


def compiling() -> Iterator[Result]:
    first_step = "(env := gym.make('CMLAPP-v0')).reset(), env.step(env.action_space.sample())"
    with both_trees() as trees:
        for work, expression in (("the first `step`", first_step), ("the first `compare small`", "compare('small')")):
            seconds = []
            for tree in trees * 2:
                with tempfile.TemporaryDirectory() as empty:
                    seconds.append(
                        run_in(tree, COMPILING, f"({expression}, clock.duration)[-1]", NUMBA_CACHE_DIR=empty).answer
                    )
            yield within(f"compiling for {work}", sum(seconds[::2]) / 2, PEER, sum(seconds[1::2]) / 2, 0.5)


def planner() -> Iterator[Result]:
    warm = "make_agent('planner', 'small', effort=0.2)"
    with both_trees() as trees:
        seconds = [run_in(tree, warm, "make_agent('planner', 'retail')").seconds for tree in trees * 3]
    yield within(
        "the planner for `retail`", statistics.median(seconds[::2]), PEER, statistics.median(seconds[1::2]), 0.2
    )


def plain_markets() -> Iterator[Result]:
    """Those without stock or draws must not pay for them."""
    vector = "envs = gym.make_vec('CMLAPP-v0', 1024, market=random_market(10, 4, 100))\nenvs.reset(seed=0)\n"
    jobs = {
        "3,000 steps of 1,024 environments": (
            vector + "actions = envs.action_space.sample()",
            "[envs.step(actions) and 0 for _ in range(3000)]",
        ),
        "greedy Monte Carlo, N=48": (
            "market = random_market(48, 10, 1000)",
            "evaluate('greedy', market, episodes=2048)",
        ),
        "`solve_dp`, N=5, T=35": ("market = random_market(5, 3, 35)", "solve_dp(market)"),
    }
    with both_trees() as trees:
        for work, (setup, job) in jobs.items():
            fastest = f"min(timeit.repeat(lambda: {job}, number=1, repeat=8))"
            seconds = [run_in(tree, f"import timeit\n{setup}", fastest).answer for tree in trees * 3]
            yield within(work, min(seconds[::2]), PEER, min(seconds[1::2]), 1.1)


GROUPS = (compiling, planner, plain_markets)
