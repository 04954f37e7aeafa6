"""A policy that samples by chances that it tells has an exact value."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, PPO

import brute_force
from brute_force import MARKETS, any_market
from cmlapp_agents import evaluate, make_agent
from cmlapp_experiments import score
from cmlapp_gym import InputError, InputWarning, Market
from sampling_policies import Softmax, as_brute_force

TINY = Market.load(MARKETS / "tiny.toml", horizon=5)


@pytest.mark.parametrize("action", ["index", "ranking", "scores"])
def test_the_exact_value_is_that_of_brute_force(action):
    for seed in range(48):
        policy = Softmax(market := any_market(seed), action, seed)
        result = evaluate(policy, market, action=action, observation="downloads")
        expected = brute_force.state_values(market, as_brute_force(policy)).total
        assert (result.method, result.value) == ("exact", pytest.approx(expected, abs=1e-9)), seed


@pytest.mark.parametrize("action", ["index", "ranking", "scores"])
def test_episodes_are_played_by_the_same_chances(action):
    policy, forms = Softmax(TINY, action, 0), {"action": action, "observation": "downloads"}
    sampled = evaluate(policy, TINY, episodes=20_000, **forms)
    assert sampled.value == pytest.approx(evaluate(policy, TINY, **forms).value, abs=4 * sampled.stderr)


@pytest.mark.parametrize(
    ("algorithm", "action"), [(PPO, "index"), (A2C, "ranking"), (MaskablePPO, "index"), (MaskablePPO, "ranking")]
)
@pytest.mark.quick_cases(0)
def test_sb3s_categorical_policies_get_what_they_earn_when_they_sample(algorithm, action):
    market, forms = TINY.replace(stock=[9, 1, 9, 1]), {"action": action, "observation": "features"}
    model = algorithm("MlpPolicy", gym.make("CMLAPP-v0", market=market, **forms), seed=0)
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.7)
    envs = gym.make_vec("CMLAPP-v0", 40_000, market=market, reward="expected", **forms)
    seen, returns = envs.reset(seed=0)[0], 0
    for _ in range(market.horizon):
        masks = {"action_masks": envs.action_masks()} if algorithm is MaskablePPO else {}
        seen, rewards, *_ = envs.step(model.predict(seen, **masks)[0])
        returns += rewards
    result = evaluate(model, market, deterministic=False)
    assert (result.method, result.value) == ("exact", pytest.approx(returns.mean(), abs=4 * returns.std() / 200))
    assert result.value != pytest.approx(evaluate(model, market).value, abs=8 * returns.std() / 200)


def test_a_score_uses_the_chances():
    class Coin:
        def action_chances(self, features):
            return np.array([[1, 0.5, -1, -1], [-1, -1, 1, 0.5]]), np.full((len(features), 2), 0.5)

    result = score(Coin(), "CMLAPP-React-v0")
    sampled = evaluate(Coin(), "CMLAPP-React-v0", episodes=3000)
    assert (result.method, result.value) == ("exact", pytest.approx(sampled.value, abs=4 * sampled.stderr))


class Spoiled(Softmax):
    def __init__(self, action, spoil):
        super().__init__(TINY, action, 0)
        self.spoil = spoil

    def action_chances(self, downloads):
        chances = super().action_chances(downloads)
        chances[downloads[:, 2] == 2] *= self.spoil
        return chances


@pytest.mark.parametrize("action", ["index", "ranking"])
@pytest.mark.parametrize(("spoil", "cause"), [(np.nan, "a NaN"), (0.9, "sum to 0.9, and not to 1"), (-1, "negative")])
def test_bad_chances_are_refused_with_their_state(spoil, cause, action):
    with pytest.raises(InputError, match=rf"{cause}.* at step 2, with the downloads \[0, 0, 2, 0\]"):
        evaluate(Spoiled(action, spoil), TINY, action=action, observation="downloads")


@pytest.mark.parametrize(
    ("answer", "action", "cause"),
    [
        (np.ones((32, 1)), "index", r"shape \(32, 1\), not \(32, 21\)"),
        (np.ones((32, 4)) / 4, "scores", "must give a pair"),
        ((np.zeros((2, 3)), np.ones((32, 2)) / 2), "scores", r"each must have \(4,\)"),
        ("many", "index", "must be an array of numbers"),
    ],
)
def test_chances_of_another_shape_are_refused(answer, action, cause):
    policy = type("Odd", (), {"action_chances": lambda *_: answer})()
    with pytest.raises(InputError, match=cause):
        make_agent(policy, TINY, action=action, observation="downloads")


def test_a_nan_in_any_kind_of_agent_names_its_state():
    def policy(downloads):
        return np.where(downloads[:, [1]] == 2, np.nan, [[0, 1, 0, 0]])

    def function(downloads, step):
        return [np.nan] if downloads[1] == 2 else [1]

    def batched(downloads, step):
        return policy(downloads)[:, 1:2]

    batched.batched = True
    model = PPO("MlpPolicy", gym.make("CMLAPP-v0", market=TINY, action="scores"))
    model.policy.features_extractor.register_forward_hook(lambda _, __, seen: seen + 0 * torch.log(1.5 - seen[:, [1]]))
    for agent in (policy, function, batched, model):
        with pytest.raises(InputError, match=r"a NaN in .* at step \d, with the downloads \[\d, [2-4], \d, \d\]"):
            evaluate(agent, TINY, **({"action": "scores", "observation": "downloads"} if agent is policy else {}))


def test_chances_that_depend_on_a_memory_get_monte_carlo():
    class Drifting:
        calls = itertools.count()

        def action_chances(self, downloads):
            return np.eye(21)[np.full(len(downloads), next(self.calls) % 21)]

    with pytest.warns(InputWarning, match="keeps a memory"):
        assert evaluate(Drifting(), TINY, action="index", observation="downloads").method == "monte-carlo"
