"""SB3 models whose `predict` shares its random numbers among the rows of a batch."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, QRDQN
from stable_baselines3 import DQN, PPO, SAC

from cmlapp_agents import evaluate
from cmlapp_gym import Market, MarketEnv

RACE = Market.load("race", horizon=6)
pytestmark = pytest.mark.filterwarnings("ignore:loading", "ignore:.*comes without its environment")


def played(model, action, act, episodes):
    """The mean return, and its standard error."""
    forms = {"action": action, "observation": "features"}
    envs = gym.make_vec("CMLAPP-v0", episodes, market=RACE, reward="expected", **forms)
    seen, returns = envs.reset(seed=0)[0], 0
    for step in range(RACE.horizon):
        seen, rewards, *_ = envs.step(act(seen, step))
        returns += rewards
    return returns.mean(), returns.std() / episodes**0.5


@pytest.mark.parametrize("algorithm", [DQN, QRDQN])
def test_an_epsilon_greedy_model_has_an_exact_value(algorithm, tmp_path):
    forms = {"action": "index", "observation": "features"}
    model, rng = algorithm("MlpPolicy", MarketEnv(RACE, **forms), buffer_size=9, seed=1), np.random.default_rng(0)
    model.exploration_rate = 0.6

    def act(seen, _):
        uniform = rng.integers(model.action_space.n, size=len(seen))
        return np.where(rng.random(len(seen)) < 0.6, uniform, model.predict(seen, deterministic=True)[0])

    mean, error = played(model, "index", act, 20_000)
    found = evaluate(model, RACE, deterministic=False)
    assert (found.method, found.value) == ("exact", pytest.approx(mean, abs=4 * error))
    assert abs(evaluate(model, RACE).value - mean) > 8 * error

    sampled, again = (evaluate(model, RACE, deterministic=False, episodes=1000) for _ in range(2))
    assert sampled == again and sampled.value == pytest.approx(found.value, abs=4 * sampled.stderr)

    model.save(tmp_path / "model.zip")
    assert evaluate(tmp_path / "model.zip", RACE, deterministic=False, **forms).value == pytest.approx(found.value)
    assert evaluate(model.predict, RACE, **forms).value == pytest.approx(found.value)
    assert evaluate(partial(model.predict, deterministic=True), RACE, **forms) == evaluate(model, RACE)


@pytest.mark.parametrize(("algorithm", "every"), [(PPO, -1), (PPO, 1), (SAC, -1)])
def test_under_gsde_each_episode_has_its_own_noise(algorithm, every):
    env = MarketEnv(RACE, action="scores", observation="features")
    options = {"policy_kwargs": {"net_arch": [8], "log_std_init": 0.5}, "seed": 0}
    model = algorithm("MlpPolicy", env, use_sde=True, sde_sample_freq=every, **options)
    network = getattr(model.policy, "actor", model.policy)
    before = network.action_dist.exploration_mat
    found = [evaluate(model, RACE, deterministic=False, episodes=4000, seed=seed) for seed in (0, 0, 1)]
    assert found[0] == found[1] and network.action_dist.exploration_mat is before

    def act(seen, step):
        if step == 0 or every == 1:
            model.policy.reset_noise(len(seen))
        return model.predict(seen)[0]

    torch.manual_seed(5)
    mean, error = played(model, "scores", act, 8000)
    assert [each.value for each in found] == [pytest.approx(mean, abs=4 * np.hypot(error, found[0].stderr))] * 3


@pytest.mark.parametrize("policy", ["MlpPolicy", "LinearPolicy"])
def test_a_zip_of_ars_is_read(policy, tmp_path):
    forms = {"action": "scores", "observation": "features"}
    model = ARS(policy, MarketEnv(RACE, **forms), zero_policy=False, seed=0)
    model.save(tmp_path / "ars.zip")
    assert evaluate(tmp_path / "ars.zip", RACE, **forms) == evaluate(model, RACE)
