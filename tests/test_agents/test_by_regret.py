"""Where a market can be solved, Monte Carlo takes out the customers' luck."""

import numpy as np
import pytest

from brute_force import MARKETS
from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.episodes import rollouts
from cmlapp_agents.episodes.rollouts import episode_returns, told_markets
from cmlapp_experiments import compare
from cmlapp_gym import Market, solve_dp

SOLVABLE = {
    "race": Market.load("race", horizon=12),
    "stop": Market.load(MARKETS / "tiny-stop.toml"),
    "stock": Market.load("scarce", horizon=20, display="exactly"),
    "hidden": Market.load("unknown-quality", horizon=6),
    "hidden, stop": Market.load("unknown-quality", horizon=6, no_purchase="stop", outside_weight=0.2),
}


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.quick_cases(0, 1)
def test_the_optimum_gets_its_value_and_others_theirs(name, monkeypatch):
    monkeypatch.setattr(rollouts, "_WORK_IN_A_CALL", 10_000)  # so that an episode comes in several pieces
    market = SOLVABLE[name]
    best = evaluate("optimal", market, episodes=100)
    assert (best.value, best.stderr) == pytest.approx((solve_dp(market).value, 0), abs=1e-12)
    for agent in ("popularity", "static"):
        found = evaluate(agent, market, episodes=3000)
        assert found.value == pytest.approx(evaluate(agent, market, exact=True).value, abs=4 * found.stderr + 1e-12)


@pytest.mark.slow
def test_near_the_optimum_it_has_far_less_noise():
    planner = make_agent("planner", SOLVABLE["race"])
    assert evaluate(planner, planner.market, episodes=900).stderr < episode_returns(planner, 900, 0).std() / 30 / 10


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["continue", "stop"])
@pytest.mark.quick_cases(0)
def test_over_shown_draws_it_is_near_the_exact_value_and_never_over_the_optimum(rule):
    family = Market.load("catalogues", horizon=8, no_purchase=rule)
    draws = list(told_markets(family, 100, 3))
    optimum = np.mean([solve_dp(market).value for market in draws])
    assert evaluate("optimal", family, seed=3).value == pytest.approx(optimum, rel=1e-12)

    def held(seen):
        return np.tile([2, 0, 4], (len(seen), 1))

    forms = {"action": "ranking", "observation": "features"}
    for agent in ("greedy", held):
        exact = np.mean([evaluate(agent, market, exact=True, **forms).value for market in draws])
        assert optimum - evaluate(agent, family, seed=3, **forms).value == pytest.approx(optimum - exact, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("market", "episodes"), [(Market.load("catalogues", horizon=6), 8), (SOLVABLE["race"], 60)])
@pytest.mark.quick_cases(0)
def test_no_row_of_a_comparison_passes_the_optimum(market, episodes):
    for seed in range(2):
        assert max(row.share for row in compare(market, episodes=episodes, seed=seed).rows) == 1
