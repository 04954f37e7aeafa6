import copy
import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import brute_force
from brute_force import MARKETS, hidden_market
from cmlapp_gym import InputError, Market, TooLargeError, random_market, solve_dp, upper_bound
from cmlapp_gym.envs import product_rows as columns
from cmlapp_gym.kernels.draws import first_draws

ID = "CMLAPP-v0"
SPREADS = {"appeal_spread": 0.8, "profit_spread": 0.5, "conversion": 0.6, "conversion_trials": 3}


def many_draws(market, count):
    return first_draws(
        market.model, market.spreads, np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
    )


def test_draws_follow_their_distributions_and_are_independent():
    market = Market(
        appeal=[2, 0.1, 0],
        appeal_spread=[0.3, 2, 1],
        profit=[-3, 5, 5],
        profit_spread=[1, 0.2, 0],
        conversion=[0.4, 0.9, 1],
        conversion_trials=[0.5, 60, 2],
    )
    truth = many_draws(market, 20_000)
    for values, mean, spread in (
        (truth.appeal[:, 0], 2, 0.3),
        (truth.appeal[:, 1], 0.1, 2),
        (-truth.profit[:, 0], 3, 1),
    ):
        assert stats.kstest(values, stats.lognorm(spread, scale=mean * math.exp(-(spread**2) / 2)).cdf).pvalue > 1e-3
    for values, shapes in ((truth.conversion[:, 0], (0.2, 0.3)), (truth.conversion[:, 1], (54, 6))):
        assert stats.kstest(values, stats.beta(*shapes).cdf).pvalue > 1e-3
    assert (truth.appeal[:, 2] == 0).all() and (truth.profit[:, 2] == 5).all() and (truth.conversion[:, 2] == 1).all()
    ranks = stats.spearmanr(np.hstack([own[:, :2] for own in truth[:3]])).statistic
    assert np.abs(ranks - np.eye(6)).max() < 0.03


def test_extreme_spreads_give_legal_markets():
    market = Market(
        appeal=[1e-99, 1e99],
        profit=[1e49, 1e-49],
        conversion=1e-9,
        appeal_spread=10,
        profit_spread=10,
        conversion_trials=1e-3,
    )
    assert all(not market.sample(seed).is_drawn for seed in range(200))


def test_a_sample_is_the_market_that_the_environment_meets():
    market = random_market(**SPREADS, draw="shown")
    env = gym.make(ID, market=market)
    env.reset(seed=7)
    first = env.unwrapped.drawn_market()
    env.reset()
    assert first == market.sample(7) != env.unwrapped.drawn_market() and market.sample(8) != first
    assert market.replace(profit_spread=0).sample(7).appeal.tolist() == first.appeal.tolist()


def test_each_episode_of_each_copy_has_its_own_market_whatever_the_agent_does():
    market, seen = random_market(horizon=4, no_purchase="stop", **SPREADS, draw="hidden"), []
    for action in ([0, 1, 2], [5, 5, 5]):  # an empty display ends each episode at once
        envs, own = gym.make_vec(ID, 3, market=market, autoreset_mode="SameStep"), [[], [], []]
        envs.reset(seed=[1, 2, 3])
        for _ in range(12):
            for index, markets in enumerate(own):
                markets += {envs.unwrapped.drawn_market(index)} - set(markets)
            envs.step(np.tile(action, (3, 1)))
        seen.append([markets[:3] for markets in own])
    assert seen[0] == seen[1] and len({market for markets in seen[0] for market in markets}) == 9
    assert seen[0][1][0] == market.sample(2)


@pytest.mark.parametrize("draw", ["shown", "hidden"])
def test_customers_follow_the_drawn_market(draw):
    """Each step is as in the plain environment of that market, under the same seed."""
    market = random_market(horizon=60, stock=9, **SPREADS, draw=draw)
    for reward in ("sampled", "expected"):
        drawn, plain = (gym.make(ID, market=own, reward=reward) for own in (market, market.sample(5)))
        drawn.reset(seed=5), plain.reset(seed=5), drawn.action_space.seed(0)
        for _ in range(60):
            action = drawn.action_space.sample()
            ours, theirs = drawn.step(action), plain.step(action)
            assert ours[0].tolist() == theirs[0].tolist() and ours[1:] == theirs[1:]


@pytest.mark.slow
@pytest.mark.parametrize("draw", ["none", "shown", "hidden"])
@pytest.mark.quick_cases(2)
def test_without_spreads_a_draw_changes_nothing(draw):
    plain = Market.load("small", horizon=12)
    market = plain.replace(draw=draw)
    assert solve_dp(market).value == solve_dp(plain).value and upper_bound(market) == upper_bound(plain)
    assert solve_dp(plain.replace(appeal_spread=1, profit_spread=1, conversion_trials=2)).value == solve_dp(plain).value
    episodes = []
    for own in (plain, market):
        env = gym.make(ID, market=own, observation="products")
        episodes.append([env.reset(seed=1)[0].tolist(), *(env.step([0, 3, 1])[0].tolist() for _ in range(12))])
    assert episodes[0] == episodes[1]


def test_the_known_optimum_of_learning():
    answer = json.loads((MARKETS / "answers.json").read_text())["unknown-quality"]["optimum"]
    assert solve_dp(Market.load("unknown-quality")).value == pytest.approx(answer, rel=1e-12)


def test_the_optimum_of_learning_matches_brute_force():
    for seed in range(200):
        market = hidden_market(seed)
        assert solve_dp(market).value == pytest.approx(brute_force.total_learning_value(market), rel=1e-9, abs=1e-12), (
            seed
        )


def test_any_display_in_any_state_of_learning_matches_brute_force():
    for seed in range(60):
        market, rng = hidden_market(seed, longest=5), np.random.default_rng(seed)
        solution, value = solve_dp(market, keep=True), brute_force.learning_value_function(market)
        step = int(rng.integers(market.horizon))
        sales, misses = rng.multinomial(step, np.full(2 * market.n_products, 0.5 / market.n_products)).reshape(2, -1)
        counts = market.downloads + np.minimum(sales, market.stock).astype(int)
        for display in brute_force.displays(market):
            expected = value.after(display, tuple(counts.tolist()), tuple(misses.tolist()), step)
            assert solution.value_of(display, counts, step, misses=misses) == pytest.approx(
                expected, rel=1e-9, abs=1e-12
            )


def test_regret_under_hidden_conversions_sums_to_what_is_lost():
    market = Market.load("unknown-quality", horizon=6)
    envs = gym.make_vec(ID, 20_000, market=market, regret=True)
    envs.reset(seed=0)
    regrets = sum(envs.step(np.tile([0, 2], (20_000, 1)))[4]["regret"] for _ in range(6))
    lost = solve_dp(market).value - brute_force.total_learning_value(market, lambda *_: [0, 2])
    assert regrets.mean() == pytest.approx(lost, abs=4 * regrets.std() / 140)


@pytest.mark.parametrize(
    ("market", "message"),
    [
        (Market.load("launch"), "hidden appeal depends on every display"),
        (Market.load("catalogues"), "each episode shows another market"),
        (Market.load("catalogues", influence="none"), "each episode shows another market"),
        (Market.load("unknown-quality", horizon=500), "hidden conversions make misses count too.*learner"),
    ],
)
def test_other_drawn_markets_are_refused_with_the_reason(market, message):
    with pytest.raises(TooLargeError, match=message):
        solve_dp(market)
    with pytest.raises(InputError, match="no one proven bound"):
        upper_bound(market)


def test_the_belief_in_an_appeal_is_near_the_exact_posterior():
    market = Market(appeal=[0.2, 0.5], appeal_spread=[1, 0], profit=1, horizon=200, influence="log:0.05", draw="hidden")
    envs, grid = gym.make_vec(ID, 300, market=market), np.geomspace(1e-3, 30, 400)
    counts, _ = envs.reset(seed=0)
    likelihood = np.tile(stats.norm.logpdf(np.log(grid), np.log(0.2) - 0.5), (300, 1))
    for _ in range(150):
        own, other = grid + 0.05 * np.log1p(counts[:, :1]), 0.5 + 0.05 * np.log1p(counts[:, 1:])
        counts, _, _, _, info = envs.step(np.tile([0, 1], (300, 1)))
        likelihood += np.log(np.where(info["picked"][:, None] == 0, own, 1) / (1 + own + other))
    weights = np.exp(likelihood - likelihood.max(axis=1, keepdims=True))
    errors = np.log(envs.unwrapped.simulator.draws.known.appeal[:, 0] / (weights @ grid / weights.sum(axis=1)))
    assert abs(np.median(errors)) < 0.1 and np.quantile(np.abs(errors), 0.9) < 0.3


def test_the_columns_of_products():
    market = Market(
        appeal=[1, 3],
        profit=[2, -8],
        conversion=0.5,
        conversion_trials=[3, math.inf],
        appeal_spread=[0, 2],
        stock=[math.inf, 4],
        visibility=[2],
        outside_weight=6,
        influence="linear:1",
        horizon=16,
        draw="hidden",
    )
    rows, _ = gym.make(ID, market=market, observation="products").reset(seed=0)
    first = [0.25, 0.5, 0.5, 0.5, math.sqrt(10 / 16), 0, 1, 0, 0.25, 1]
    second = [-1, 0.5, math.sqrt(0.5), 0.5, math.sqrt(8 / 14), 0, 0.5, 0.8, 0, 1]
    assert rows.dtype == np.float32 and rows == pytest.approx(np.array([first, second]))


@pytest.mark.parametrize("draw", ["none", "shown", "hidden"])
def test_the_running_rows_are_those_of_the_state_and_survive_a_copy(draw):
    market = random_market(6, 3, 15, stock=[1, 2, 3, 0, 9, None], **SPREADS, draw=draw)
    envs = gym.make_vec(ID, 150, market=market, observation="products", autoreset_mode="SameStep")
    envs.reset(seed=0), envs.action_space.seed(0)
    for step in range(40):
        twins, actions = (
            [copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))] * (step == 9),
            envs.action_space.sample(),
        )
        seen, simulator = envs.step(actions)[0], envs.unwrapped.simulator
        assert np.array_equal(seen, simulator.interface.observe(simulator.states())) and seen in envs.observation_space
        assert all(np.array_equal(twin.step(actions)[0], seen) for twin in twins)
    assert (len(np.unique(seen[:, 0, columns.MARGIN])) > 1) == (draw != "none")


def test_the_fields_survive_files_and_catalogues(tmp_path):
    market = Market.load("unknown-quality", appeal_spread=[0, 1, 2], profit_spread=0.5)
    market.save(tmp_path / "m.toml")
    assert Market.load(tmp_path / "m.toml") == market and (tmp_path / "m.toml").read_text().startswith("format = 2")
    (tmp_path / "c.csv").write_text("appeal,profit,Appeal spread,conversion_trials\n1,2,,4\n1,2,0.5,\n")
    market = Market.load(tmp_path / "c.csv", draw="hidden")
    assert (market.appeal_spread.tolist(), market.conversion_trials.tolist()) == ([0, 0.5], [4, math.inf])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"draw": "hiden"}, "Did you mean 'hidden'"),
        ({"appeal_spread": -1}, "appeal_spread is -1"),
        ({"conversion_trials": 0}, "conversion_trials is 0"),
    ],
)
def test_bad_values_are_named(fields, message):
    with pytest.raises(InputError, match=message):
        Market.load("launch", **fields)
