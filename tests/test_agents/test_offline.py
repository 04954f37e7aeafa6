"""Offline data, and the learning curve of an SB3 model."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import configure

import brute_force
from brute_force import MARKETS, any_market
from cmlapp_agents import collect, evaluate, make_agent
from cmlapp_agents.sb3 import MarketVecEnv, ScoreCallback
from cmlapp_experiments import score
from cmlapp_gym import InputError, InputWarning, Market, MarketEnv, TooLargeError, solve_dp
from cmlapp_gym.solvers.exact import solution
from sampling_policies import Softmax, as_brute_force, shown_by

TINY = Market.load(MARKETS / "tiny.toml", horizon=4)


def returns_of(data):
    starts = np.flatnonzero(np.append(True, data.terminations[:-1]))
    return np.add.reduceat(data.rewards, starts), starts


def near_the_value(data):
    returns, _ = returns_of(data)
    return pytest.approx(returns.mean(), abs=1e-9 + 4 * np.hypot(data.stderr, returns.std() / len(returns) ** 0.5))


def test_rows_go_episode_after_episode():
    market = TINY.replace(no_purchase="stop", outside_weight=0.3)
    data = collect("greedy", market, episodes=1500, epsilon=0.3)
    returns, starts = returns_of(data)
    assert len(returns) == 1500 and data.terminations[-1] and len(set(np.diff(starts))) == market.horizon
    assert not data.observations[starts].any()
    goes_on = ~data.terminations[:-1]
    assert np.array_equal(data.next_observations[:-1][goes_on], data.observations[1:][goes_on])
    assert data.rewards == pytest.approx((data.next_observations - data.observations) @ market.profit)
    assert (data.action, data.observation, data.reward, data.method) == ("ranking", "downloads", "sampled", "exact")
    assert data.value == near_the_value(data)
    again, other = (collect("greedy", market, episodes=1500, epsilon=0.3, seed=seed) for seed in (0, 1))
    assert np.array_equal(again.actions, data.actions) and not np.array_equal(other.actions, data.actions)


def test_the_value_with_exploration_is_that_of_brute_force():
    for seed in range(36):
        policy, shown = Softmax(market := any_market(seed), "index", seed), shown_by(market, "index")
        own, actions = as_brute_force(policy), policy.shape[0]

        def mixed(state, own=own, shown=shown, actions=actions):
            uniform = [(0.25 / actions, shown(action, state[0])) for action in range(actions)]
            return [(0.75 * chance, display) for chance, display in own(state)] + uniform

        data = collect(policy, market, episodes=3, epsilon=0.25, action="index", observation="downloads")
        assert data.value == pytest.approx(brute_force.state_values(market, mixed).total, abs=1e-9), seed
        stated = policy.action_chances(data.observations)[np.arange(len(data.actions)), data.actions]
        assert data.chances == pytest.approx(0.75 * stated + 0.25 / actions)


@pytest.mark.filterwarnings("ignore:.*only comes near")
@pytest.mark.parametrize("action", ["ranking", "scores", "prices", "index"])
@pytest.mark.parametrize("fields", [{"stock": [1, 1, 9, 2], "display": "exactly"}, {"pin": [0, 2, 0, 0], "stock": 1}])
def test_the_value_is_what_the_data_earn_in_every_form(fields, action):
    data = collect("popularity", TINY.replace(**fields), episodes=30_000, epsilon=0.6, action=action)
    assert data.method == ("monte-carlo" if action == "prices" else "exact") and data.value == near_the_value(data)
    assert (data.chances is None) == (action in ("scores", "prices"))
    assert all(each in MarketEnv(data.market, action=action).action_space for each in data.actions[:20])


@pytest.mark.parametrize("action", ["index", "ranking"])
def test_importance_sampling_by_the_chances_finds_another_policys_value(action):
    market, forms = TINY.replace(horizon=2), {"action": action, "observation": "downloads"}
    data, target = (
        collect(Softmax(market, action, 0), market, episodes=60_000, epsilon=0.5, **forms),
        Softmax(market, action, 1),
    )
    chances = np.take_along_axis(target.action_chances(data.observations), data.actions[..., None], axis=-1)
    ratios = (chances.reshape(len(chances), -1).prod(axis=1) / data.chances).reshape(-1, 2).prod(axis=1)
    weighed = ratios * returns_of(data)[0]
    assert weighed.mean() == pytest.approx(evaluate(target, market, **forms).value, abs=4 * weighed.std() / 60_000**0.5)
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / 60_000**0.5)


@pytest.mark.filterwarnings("ignore:.*only comes near")
@pytest.mark.parametrize("agent", ["random", "quality", "thompson"])
@pytest.mark.parametrize("name", ["catalogues", "unknown-quality"])
@pytest.mark.quick_cases(0)
def test_drawn_markets_and_agents_that_draw(name, agent):
    data = collect(agent, Market.load(name, horizon=4), episodes=300, epsilon=0.2, observation="products")
    assert data.value == near_the_value(data)
    assert (data.chances is None) == (not make_agent(agent, data.market).deterministic)


def test_a_task_brings_its_forms_and_a_model_its_own(tmp_path):
    data = collect("greedy", "CMLAPP-React-v0", episodes=2)
    assert (data.action, data.observation, data.reward, set(data.chances)) == ("scores", "features", "expected", {1})
    assert data.value == pytest.approx(evaluate("greedy", "race").value)
    model = PPO("MlpPolicy", gym.make("CMLAPP-v0", market=TINY, action="scores", observation="last-visit"))
    own = collect(model, TINY, episodes=5)
    assert own.actions == pytest.approx(model.predict(own.observations, deterministic=True)[0], abs=1e-6)
    assert collect(model, TINY, episodes=5, deterministic=False).chances is None

    data.save(path := tmp_path / "data.npz")
    with np.load(path) as saved:
        assert (saved["cmlapp_dataset_format"], saved["value"], saved["action"]) == (1, data.value, "scores")
        assert np.array_equal(saved["next_observations"], data.next_observations)
        assert Market(**json.loads(saved["market"].item())) == data.market
    with pytest.raises(InputError, match="already exists"):
        data.save(path)


def test_bad_requests_are_refused():
    for options in (
        {"episodes": 0},
        {"episodes": None},
        {"episodes": 2, "epsilon": 1.5},
        {"episodes": 2, "action": "x"},
    ):
        with pytest.raises(InputError, match=r"episodes|epsilon|action"):
            collect("greedy", TINY, **options)
    with pytest.raises(TooLargeError, match=r"needs [\d,.]+ GB.* episodes would fit"):
        collect("greedy", "large", episodes=100_000, observation="products")


def test_a_chance_too_small_for_a_float_is_not_given_as_0():
    wide = Market(appeal=np.ones(150), profit=1, horizon=2)
    with pytest.warns(InputWarning, match="too small for a float"):
        assert collect("greedy", wide, episodes=5, epsilon=0.5).chances is None
    chances = collect("greedy", wide.replace(capacity=100), episodes=5, epsilon=0.5).chances
    assert np.log(np.unique(chances)) == pytest.approx([np.log(0.5) - 100 * np.log(151), np.log(0.5)])


@pytest.mark.slow
def test_the_callback_agrees_with_score_where_markets_are_drawn():
    task = "CMLAPP-Catalogues-v0"
    model = PPO("MlpPolicy", MarketVecEnv(2, task), n_steps=2, batch_size=4, seed=0)
    before = score(model, task).share
    model.learn(0, callback := ScoreCallback(task))
    assert callback.history[0] == (0, before)


def test_the_callback_gives_the_score_along_the_way_and_leaves_training_alone(tmp_path):
    task = "CMLAPP-React-v0"
    model = PPO("MlpPolicy", MarketVecEnv(8, task), n_steps=24, batch_size=96, seed=0)
    first, callback = score(model, task).share, ScoreCallback(task, every=192)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(384, callback)
    assert [steps for steps, _ in callback.history] == [0, 192, 384]
    assert (callback.history[0][1], callback.history[-1][1]) == (first, score(model, task).share)
    halfway = PPO("MlpPolicy", MarketVecEnv(8, task), n_steps=24, batch_size=96, seed=0).learn(192)
    assert callback.history[1][1] == score(halfway, task).share
    logged = pd.read_csv(tmp_path / "progress.csv")[["time/total_timesteps", "score/share"]].dropna()
    assert logged.to_numpy() == pytest.approx(np.array(callback.history))
    unwatched = PPO("MlpPolicy", MarketVecEnv(8, task), n_steps=24, batch_size=96, seed=0).learn(384)
    assert np.array_equal(unwatched.policy.parameters_to_vector(), model.policy.parameters_to_vector())


def test_the_callback_solves_a_market_once(monkeypatch):
    solved = []
    monkeypatch.setattr(solution, "solve_dp", lambda market, **how: solved.append(market) or solve_dp(market, **how))
    market = TINY.replace(horizon=3, profit=[9, 8, 1, 2])
    model = DQN("MlpPolicy", MarketEnv(market, action="index", observation="last-visit"), learning_starts=8, seed=0)
    model.learn(40, callback := ScoreCallback(market, every=12))
    assert solved == [market] and [steps for steps, _ in callback.history] == [0, 12, 24, 36, 40]
    expected = evaluate(model, market, episodes=10_000, seed=2026).value / solve_dp(market).value
    assert callback.history[-1][1] == pytest.approx(expected)
