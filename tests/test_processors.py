"""Rounding never decides between displays, so every processor gives the same."""

import os

import numpy as np
import pytest
from scipy.optimize import nnls

from brute_force import ROOT
from cmlapp_agents import make_agent
from cmlapp_gym import Market
from cmlapp_gym.solvers.bound.minimise import repeatably
from cmlapp_gym.solvers.ties import best_first, highest

OLD_PROCESSOR = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR"}
DISPLAYS = f"""
import hashlib, sys
sys.path.append({str(ROOT / "benchmarks")!r})
import splits
from cmlapp_agents import collect, make_agent
from cmlapp_gym import fit_market, random_market
from cmlapp_shop.advice.advice import advise

for seed, horizon in (2, 3000), (3, 20_000):
    log, options = splits.with_stock(seed)
    advice = advise(fit_market(log, horizon=horizon, **options))
    print(advice.display.ranking, advice.reserves, advice.split.visits)
for market in "race", random_market(10, 3, 60, seed=1, scarce=True):
    print(hashlib.sha256(collect("planner", market, episodes=200).actions).hexdigest())
"""


def test_the_advice_and_the_planners_displays_are_the_same_under_older_kernels(python):
    newest = {key: value for key, value in os.environ.items() if key not in OLD_PROCESSOR}
    assert python(DISPLAYS, env=newest) == python(DISPLAYS, env=newest | OLD_PROCESSOR)


@pytest.mark.parametrize("seed", range(6))
def test_of_orders_that_earn_the_same_the_one_that_earns_soonest_is_held(seed):
    rng = np.random.default_rng(seed)
    profit = rng.permutation([9.0, 7, 5, 3])
    appeal = 0.3 * (1 + 1e-10 * rng.normal(size=4))
    market = Market(appeal=appeal, profit=profit, stock=40, visibility=[1], horizon=5000)  # all of it sells
    fixed, counts, shown = make_agent("fixed", market), np.zeros(4, int), []
    for _ in range(4):
        shown.append(fixed.act(counts, 200).item())
        counts[shown[-1]] = 40
    assert profit[shown].tolist() == [9, 7, 5, 3]


def test_near_ties_keep_their_order():
    values = [1, 3, -np.inf, 3 + 1e-12, 2, 3 - 1e-12, -np.inf, 3.001]
    assert best_first(values).tolist() == [7, 1, 3, 5, 4, 0, 2, 6]
    assert [highest(values, count).tolist() for count in (2, 7)] == [[7, 1], [7, 1, 3, 5, 4, 0, 2]]


@pytest.mark.parametrize("seed", range(5))
def test_the_search_for_prices_finds_what_scipy_does(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(60, 30)), rng.normal(size=60)

    def squares(place):
        return np.sum((matrix @ place - target) ** 2), 2 * matrix.T @ (matrix @ place - target)

    assert repeatably(squares, np.ones(30), np.zeros(30), 100) == pytest.approx(nnls(matrix, target)[0], abs=1e-3)
