"""Our time beside that of earlier releases, which are taken from the git history."""

import itertools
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
LAST_COMMIT, LAST_PEER = "e83fb04", "the last release"
IMPORTS = (
    "import gymnasium as gym\nfrom cmlapp_agents import *\nfrom cmlapp_experiments import *\nfrom cmlapp_gym import *\n"
)
# The cores of a virtual machine may differ in speed by more than the two releases do.
ON_ONE_CORE = "import os\nos.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
COMPILING = """
from numba.core import event
clock = event.TimingListener()
event.register("numba:compile", clock)
"""


@contextmanager
def both_trees(commit: str = COMMIT) -> Iterator[tuple[Path, Path]]:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield ROOT, Path(folder)


def run_in(tree: Path, setup: str, expression: str, **variables: str) -> Measured:
    path = os.pathsep.join(str(tree / folder) for folder in ("", "agents", "shop", "experiments"))
    return in_new_process(IMPORTS + setup, expression, cwd=tree, env={**os.environ, "PYTHONPATH": path, **variables})


def compiling() -> Iterator[Result]:
    first_step = "(env := gym.make('CMLAPP-v0')).reset(), env.step(env.action_space.sample())"
    for (commit, peer, most), (work, expression) in itertools.product(
        ((COMMIT, PEER, 0.5), (LAST_COMMIT, LAST_PEER, 1.05)),
        (("the first `step`", first_step), ("the first `compare small`", "compare('small')")),
    ):
        with both_trees(commit) as trees:
            seconds = []
            for tree in trees * 3:
                with tempfile.TemporaryDirectory() as empty:
                    seconds.append(
                        run_in(tree, COMPILING, f"({expression}, clock.duration)[-1]", NUMBA_CACHE_DIR=empty).answer
                    )
        yield within(f"compiling for {work}", min(seconds[::2]), peer, min(seconds[1::2]), most)


def planner() -> Iterator[Result]:
    warm = "make_agent('planner', 'small', effort=0.2)"
    with both_trees() as trees:
        seconds = [run_in(tree, warm, "make_agent('planner', 'retail')").seconds for tree in trees * 3]
    yield within(
        "the planner for `retail`", statistics.median(seconds[::2]), PEER, statistics.median(seconds[1::2]), 0.2
    )


def plain_markets() -> Iterator[Result]:
    """Those without stock, draws, segments or rules must not pay for them."""
    vector = "envs = gym.make_vec('CMLAPP-v0', 1024, market=random_market(10, 4, 100))\nenvs.reset(seed=0)\n"
    jobs = {
        "10,000 times `best_display`, N=100": (
            "market = random_market(100, 10)",
            "[best_display(market) and 0 for _ in range(10_000)]",
        ),
        "5,000 single steps": (
            "env = gym.make('CMLAPP-v0', horizon=10**6)\nenv.reset()\naction = env.action_space.sample()",
            "[env.step(action) and 0 for _ in range(5000)]",
        ),
        "the planner and the bound, N=20": (
            "market = random_market(20, 5, 100)",
            "(make_agent('planner', market, effort=0.2), upper_bound(market, effort=0.05))",
        ),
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
    with both_trees(LAST_COMMIT) as trees:
        for work, (setup, job) in jobs.items():
            fastest = f"min(timeit.repeat(lambda: {job}, number=1, repeat=8))"
            setup = f"import timeit\n{ON_ONE_CORE}{setup}"
            seconds = [run_in(tree, setup, fastest, CMLAPP_THREADS="1").answer for tree in trees * 3]
            yield within(work, min(seconds[::2]), LAST_PEER, min(seconds[1::2]), 1.05)


GROUPS = (compiling, planner, plain_markets)
