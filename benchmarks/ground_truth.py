"""What it costs to know the truth about every decision. `speed.py` runs these."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from stable_baselines3 import PPO

from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import diagnose, score
from cmlapp_gym import Market, solve_dp, tabulate
from measuring import Result, faster, in_new_process, require_same, side_by_side, within
from peers import numpy_tables

REACT = "CMLAPP-React-v0"
PEAK_AND_RESULT = """
import psutil
from cmlapp_gym import Market, tabulate
def peak_and_result():
    tabulate(Market.load("race", horizon=3))  # imports and compiled code are no part of it
    before, found = psutil.Process().memory_info().rss, tabulate("race")
    arrays = *vars(found).values(), *vars(found.transitions).values()
    return before, sum(getattr(array, "nbytes", 0) for array in arrays)
"""


def diagnosing() -> Iterator[Result]:
    for task in (REACT, "CMLAPP-LookAhead-v0", "CMLAPP-Audiences-v0"):
        model = PPO("MlpPolicy", MarketVecEnv(8, task, reward_scale=0.1), gamma=1, n_steps=256, seed=0).learn(10_000)
        require_same(diagnose(model, task).value, score(model, task).value, 1e-6)
        ours, theirs = side_by_side(partial(diagnose, model, task), partial(score, model, task), rounds=5)
        yield within(f"`diagnose` of PPO on {task.split('-')[1]}, with its critic", ours, "`score`", theirs, 3)


def tables() -> Iterator[Result]:
    market, found = Market.load(REACT), tabulate(REACT)
    peer = partial(numpy_tables, market, found.rankings)
    require_same(found.action_values.sum(), peer()[2].sum())
    ours, theirs = side_by_side(partial(tabulate, REACT), peer, rounds=5)
    yield faster("`tabulate` of React", ours, "vectorised NumPy", theirs, 3)
    _, peak, (before, size) = in_new_process(PEAK_AND_RESULT, "peak_and_result()")
    ratio, figures = (peak - before) / size, (f"{(peak - before) / 1e6:.0f} MB", f"its result: {size / 1e6:.0f} MB")
    yield Result("the same, peak memory", *figures, f"{ratio:.2f}× the memory", "at most 1.5×", ratio <= 1.5)

    solution, rows = solve_dp(market, keep=True), np.random.default_rng(0).permutation(len(found.step))
    downloads, steps = found.downloads[rows], found.step[rows]
    few = list(zip(downloads[:200], steps[:200].tolist(), strict=True))
    batch, singles = side_by_side(
        partial(solution.value_at, downloads, steps), lambda: [solution.value_at(*state) for state in few]
    )
    yield faster("`value_at` of React's states in one batch, each", batch / len(rows), "one call", singles / 200, 100)


GROUPS = (diagnosing, tables)
