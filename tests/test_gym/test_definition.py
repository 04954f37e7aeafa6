"""The plain definition and the compiled kernels must say the same. Brute force is independent of both."""

import numpy as np
import pytest
from scipy.stats import ks_2samp

import brute_force
from cmlapp_gym import MarketEnv, solve_dp
from cmlapp_gym.definition import actions, draws, evidence, observations, rules, segments
from cmlapp_gym.definition import market as plain
from cmlapp_gym.definition.varied import Varied
from cmlapp_gym.envs.vector import MarketVectorEnv
from cmlapp_gym.kernels.streams import STRIDE

APART = np.uint64(0xA0761D6478BD642F)


def some_market(seed, **sizes):
    return (brute_force.stocked_market if seed % 2 else brute_force.awkward_market)(seed, **sizes)


def next_luck(streams):
    return luck_at(streams + STRIDE)


def luck_at(bits):
    """SplitMix64, as the kernels draw it."""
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


def drawn_market(seed):
    market, rng = some_market(seed, most_products=5, longest=9), np.random.default_rng(seed)
    spreads = {key: rng.choice([0, 0.7], market.n_products) for key in ("appeal_spread", "profit_spread")}
    trials = rng.choice([0.3, 4, np.inf], market.n_products)
    market = market.replace(**spreads, conversion_trials=trials, draw="shown" if seed % 3 == 0 else "hidden")
    return brute_force.with_rules(market, seed) if seed % 5 < 2 else market


def function_of(market):
    return market.customers.function if market.customers else plain.logit


def observed(market, form, downloads, step, segment, belief, last):
    if form == "products":
        if market.segments:
            market = segments.arriving(market, segment) if market.personalised else segments.on_average(market)
        return observations.product_rows(market, downloads, step, belief)
    seen = (
        plain.features(market, downloads, step) if form == "features" else observations.last_visit(market, *last, step)
    )
    return observations.with_segment(market, seen, segment) if market.personalised else seen


@pytest.mark.parametrize("seed", range(180))
def test_they_do_so_with_the_options_mixed(seed):
    market = drawn_market(seed // 2) if seed % 2 else brute_force.mixed_market(seed // 2).replace(horizon=7)
    form, seen_as = (
        ("ranking", "scores")[seed // 2 % 2],
        ("products", "last-visit", "products", "features")[seed // 6 % 4],
    )
    reward = ("expected", "sampled")[seed // 4 % 2]
    env = MarketVectorEnv(30, market, action=form, observation=seen_as, reward=reward)
    seen, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    worlds, truth, live = env.simulator.worlds, env.simulator.draws.truth, np.ones(30, bool)
    drawn = truth and draws.Draw(truth.appeal.copy(), truth.profit.copy(), truth.conversion.copy())
    belief, downloads = drawn and evidence.first_belief(market, drawn), worlds.downloads.copy()
    last = np.full((30, market.capacity), market.n_products), np.full(30, -1), np.zeros(30, bool)

    for step in np.arange(market.horizon)[:, None].repeat(30, axis=1):
        segment = (
            segments.arrival(market, luck_at(env.simulator.draw_streams ^ APART)[:, 0]) if market.segments else None
        )
        ours = observed(market, seen_as, downloads, step, segment, belief, last)
        assert ours[live] == pytest.approx(seen[live], abs=2e-6)

        action = env.action_space.sample().round(1)
        ranking = (rules.from_scores if form == "scores" else rules.from_ranking)(market, action, downloads)
        state = ranking, downloads, step
        if market.segments:
            every = segments.pick_chances(market, *state, list(map(function_of, market.segment_markets)))
            true, chances = segments.arriving(market, segment), every[np.arange(30), segment]
            expected = segments.expected_profit(market, ranking, every, segment)
        else:
            true = Varied(market, **drawn._asdict()) if drawn else market
            chances = plain.pick_chances(true, *state, function_of(market))
            expected = plain.expected_profit(true, ranking, chances)
        visit = plain.visit(true, *state, chances, next_luck(worlds.stream))
        seen, rewards, ended, _, info = env.step(action)
        theirs = worlds.shown.T, info["picked"], worlds.downloads, ended
        for mine, its in zip((ranking, visit.picked, visit.downloads, visit.ended), theirs, strict=True):
            assert np.array_equal(mine[live], its[live])
        assert rewards[live] == pytest.approx((expected if reward == "expected" else visit.profit)[live], abs=1e-12)

        belief = evidence.learn(market, belief, ranking, downloads, visit) if market.hides_draw else belief
        last = ranking, visit.picked, (visit.downloads > downloads).any(axis=1)
        downloads, live = visit.downloads, live & ~ended


@pytest.mark.parametrize("seed", range(8))
def test_the_kernels_draw_from_the_same_distribution(seed):
    market, rng = drawn_market(seed).replace(profit_spread=0.4), np.random.default_rng(seed)
    env = MarketVectorEnv(3000, market)
    env.reset(seed=seed)
    ours = draws.draw(market, rng.standard_normal((2, 3000, market.n_products)), rng.beta)
    for field, values in ours._asdict().items():
        theirs = getattr(env.simulator.draws.truth, field)
        assert ks_2samp(values.round(9), theirs.round(9), method="asymp").pvalue.min() > 1e-4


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
