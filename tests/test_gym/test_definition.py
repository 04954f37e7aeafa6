"""The plain definition and the compiled kernels must say the same. Brute force is independent of both."""

import numpy as np
import pytest

import brute_force
from cmlapp_gym import MarketEnv, solve_dp
from cmlapp_gym.definition import actions
from cmlapp_gym.definition import market as plain
from cmlapp_gym.envs.vector import MarketVectorEnv
from cmlapp_gym.kernels.streams import STRIDE


def some_market(seed, **sizes):
    return (brute_force.stocked_market if seed % 2 else brute_force.awkward_market)(seed, **sizes)


def next_luck(streams):
    """SplitMix64, as the kernels draw it."""
    bits = streams + STRIDE
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (np.column_stack([bits, bits * np.uint64(0xF1357AEA2E62A9C5)]) >> np.uint64(11)) * 2.0**-53


@pytest.mark.parametrize("seed", range(90))
def test_the_kernels_play_the_same_episodes(seed):
    market, form = some_market(seed, most_products=6, longest=9), ("ranking", "scores", "index")[seed % 3]
    sampled, expected = (
        MarketVectorEnv(50, market, action=form, observation=seen, reward=reward)
        for seen, reward in (("downloads", "sampled"), ("features", "expected"))
    )
    downloads, _ = sampled.reset(seed=seed)
    expected.reset(seed=seed)
    sampled.action_space.seed(seed)
    live = np.ones(50, bool)
    for step in np.arange(market.horizon)[:, None].repeat(50, axis=1):
        action = sampled.action_space.sample().round(1)  # so that scores tie
        if form == "scores":
            ranking = actions.from_scores(market, action, downloads)
        else:
            ranking = actions.from_ranking(
                market, action if form == "ranking" else np.array(plain.displays(market))[action]
            )
        chances = plain.pick_chances(market, ranking, downloads, step)
        visit = plain.visit(market, ranking, downloads, step, chances, next_luck(sampled.simulator.worlds.stream))
        downloads, profit, ended, _, info = sampled.step(action)
        features, mean, *_ = expected.step(action)
        assert np.array_equal(sampled.simulator.worlds.shown.T[live], ranking[live])
        for ours, theirs in zip(visit, (info["picked"], profit, downloads, ended), strict=True):
            assert np.array_equal(ours[live], theirs[live])
        assert mean[live] == pytest.approx(plain.expected_profit(market, ranking, chances)[live], abs=1e-12)
        assert features[live] == pytest.approx(plain.features(market, downloads, step + 1)[live], abs=1e-7)
        live &= ~ended


@pytest.mark.parametrize("seed", range(60))
def test_the_recurrence_gives_the_optimum_of_the_solver_and_of_brute_force(seed):
    market = some_market(seed)
    assert plain.optimum(market) == pytest.approx(solve_dp(market).value, abs=1e-10)
    assert plain.optimum(market) == pytest.approx(brute_force.total_value(market), abs=1e-10)
    assert len(plain.displays(market)) == MarketEnv(market, action="index").action_space.n


def test_it_imports_no_numba(python):
    code = "import sys, cmlapp_gym.customers, cmlapp_gym.definition.actions\nprint('numba' in sys.modules)"
    assert python(code).strip() == "False"


def test_without_jax_its_import_names_the_extra(python):
    code = """
import sys
sys.modules["jax"] = None
import cmlapp_gym
cmlapp_gym.MarketEnv().reset()
try:
    import cmlapp_gym.jax
except ImportError as error:
    print(error)
"""
    assert "cmlapp-gym[jax]" in python(code)
