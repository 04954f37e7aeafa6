"""Other libraries' policies are scored as they play, or refused."""

import itertools
import warnings
from contextlib import closing
from functools import partial, reduce

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, TransformAction, TransformObservation
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from brute_force import MARKETS, ROOT, awkward_market, total_value
from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import compare
from cmlapp_gym import InputError, InputWarning, Market, MarketEnv

ID = "cmlapp_gym:CMLAPP-v0"
TINY = Market.load(MARKETS / "tiny.toml")
ACTIONS = ("ranking", "scores", "prices", "index")
FORMS = {"action": "scores", "observation": "features"}


def played(policy, market=TINY, count=20_000, **forms):
    """The mean return in the environment, and four standard errors."""
    envs = gym.make_vec(ID, count, market=market, **forms)
    observations, total, running = envs.reset(seed=1)[0], np.zeros(count), np.ones(count, bool)
    while running.any():
        observations, rewards, ended, _, _ = envs.step(policy(observations))
        total, running = total + running * rewards, running & ~ended
    return pytest.approx(total.mean(), abs=4 * total.std() / np.sqrt(count))


def briefly_trained(env, algorithm=PPO):
    options = {"n_steps": 35, "batch_size": 35} if algorithm is PPO else {"learning_starts": 20, "buffer_size": 100}
    return algorithm("MlpPolicy", env, seed=0, learning_rate=3e-3, **options).learn(70)


@pytest.mark.parametrize(("action", "observation"), list(itertools.product(ACTIONS, ("downloads", "features"))))
@pytest.mark.parametrize("name", ["tiny", "tiny-stop", "trial-offer"])
def test_a_functions_exact_value_is_its_mean_return(name, action, observation):
    market, forms = Market.load(MARKETS / f"{name}.toml"), {"action": action, "observation": observation}
    env = MarketEnv(market, **forms)
    weights = np.random.default_rng(0).normal(0, 3, (*env.observation_space.shape, *env.action_space.shape))

    def policy(observations):
        wave = np.sin(observations @ weights + 1)
        choices = getattr(env.action_space, "n", market.n_products + 1)
        return wave if action in ("scores", "prices") else (np.abs(wave) * 1000).astype(int) % choices

    result = evaluate(policy, market, **forms)
    assert (result.method, result.value) == ("exact", played(policy, market, **forms))


@pytest.mark.parametrize(("algorithm", "action"), [(PPO, "prices"), (PPO, "ranking"), (SAC, "scores"), (DQN, "index")])
@pytest.mark.quick_cases(0)
def test_a_model_tells_its_forms_and_its_zip_is_told_them(algorithm, action, cmlapp):
    forms = {"action": action, "observation": "features"}
    model = briefly_trained(gym.make(ID, market=TINY, **forms), algorithm)
    value = evaluate(model, TINY, exact=True).value
    assert value == played(lambda observations: model.predict(observations, deterministic=True)[0], **forms)
    model.save("mine.zip")
    command = ["evaluate", MARKETS / "tiny.toml", "--agent", "mine.zip", "--json"]
    assert "say which forms" in cmlapp(*command).err
    result = cmlapp(*command, "--action", action, "--observation", "features")
    assert result.json["value"] == value
    assert "runs the code" in result.err


def test_forms_that_contradict_the_model_are_refused():
    model = briefly_trained(VecMonitor(MarketVecEnv(1, TINY, **FORMS)))
    with pytest.raises(InputError, match="with the action scores, not prices"):
        make_agent(model, TINY, action="prices")
    with pytest.raises(InputError, match="made for 4 products"):
        make_agent(model, "small")
    with pytest.warns(InputWarning, match="another market"):
        make_agent(model, TINY.replace(horizon=3))
    with pytest.raises(InputError, match="has the action space"):
        make_agent(model.policy, TINY, action="index", observation="features")
    for unsaid in (model.predict, lambda observations: observations):
        with pytest.raises(InputError, match="say which forms"):
            make_agent(unsaid, TINY)
    with pytest.raises(InputError, match=r"actions of shape \(4,\)"):
        make_agent(lambda _: np.zeros(4), TINY, **FORMS)


@pytest.mark.parametrize("observation", ["downloads", "features"])
def test_vec_normalize_is_repeated_or_refused(observation, tmp_path):
    forms = {"action": "scores", "observation": observation}
    env = VecNormalize(make_vec_env(ID, env_kwargs={"market": TINY, **forms}))
    model = briefly_trained(env)
    value = evaluate(model, TINY).value
    assert value == played(lambda seen: model.predict(env.normalize_obs(seen), deterministic=True)[0], **forms)
    model.save(tmp_path / "model.zip")
    assert evaluate(PPO.load(tmp_path / "model.zip", env), TINY).value == value
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate(PPO.load(tmp_path / "model.zip"), TINY, **forms)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.quick_cases(0)
def test_a_reloaded_model_is_not_scored_on_other_observations(algorithm, tmp_path):
    def bare():
        return make_vec_env(ID, env_kwargs={"market": TINY, **FORMS})

    normalised, plain, rewards_only = (tmp_path / f"{name}.zip" for name in ("normalised", "plain", "rewards"))
    briefly_trained(VecNormalize(bare()), algorithm).save(normalised)
    with pytest.raises(InputError, match="a fresh one"):
        evaluate(algorithm.load(normalised, VecNormalize(bare())), TINY)
    with pytest.raises(InputError, match="behind VecNormalize"):
        evaluate(algorithm.load(normalised, bare(), force_reset=False), TINY)
    with pytest.raises(InputError, match="now has none") if algorithm is PPO else pytest.warns(match="does not tell"):
        evaluate(algorithm.load(normalised, bare()), TINY)

    for path, env in ((plain, bare()), (rewards_only, VecNormalize(bare(), norm_obs=False))):
        (model := briefly_trained(env, algorithm)).save(path)
        assert evaluate(algorithm.load(path, bare(), force_reset=False), TINY) == evaluate(model, TINY)
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate(algorithm.load(plain, VecNormalize(bare())), TINY)


def test_a_model_is_scored_after_its_workers_are_closed():
    env = VecNormalize(SubprocVecEnv([lambda: gym.make(ID, market=TINY, **FORMS)], "fork"))
    model = briefly_trained(env)
    value = evaluate(model, TINY)
    env.close()
    with pytest.warns(InputWarning, match="workers are closed, so we assume"):
        assert evaluate(model, TINY) == value


def test_the_recipe_for_stacked_frames_plays_as_the_wrapper_does():
    recipe = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8").split("## Stacked frames")[1]
    exec(recipe.split("```python")[1].split("\n\n\nenvs =")[0], names := {})
    envs = VecFrameStack(MarketVecEnv(5, TINY, **FORMS), 3)
    model = briefly_trained(envs)
    with pytest.raises(InputError, match=r"VecFrameStack.*predict\(state=\)"):
        evaluate(model, TINY)
    policy, state, stacked, starts = names["Stacked"](model, 3), None, envs.reset(), np.ones(5, bool)
    for _ in range(3 * TINY.horizon):
        actions, state = policy.predict(stacked[:, -5:], state, starts, True)
        assert np.array_equal(state, stacked)
        stacked, _, starts, _ = envs.step(actions)
    assert evaluate(policy, TINY, **FORMS).method == "monte-carlo"


def test_files_of_one_name_are_each_their_own_policy(cmlapp, tmp_path):
    for product, folder in enumerate(("v1", "v2")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "settings.py").write_text(f"FIRST = {product}")
        for name in ("policy", "random"):
            (tmp_path / folder / f"{name}.py").write_text("import settings\nact = lambda _, step: [settings.FIRST]")
            value = evaluate(f"{folder}/{name}.py:act", TINY).value
            assert value == pytest.approx(total_value(TINY, lambda *_, product=product: [product]))
    assert "no such file" in cmlapp("evaluate", "small", "--agent", "v3/policy.py:act").err


@pytest.mark.parametrize("name", ["race", "unknown-quality"])
def test_imitation_matches_products_by_name(name):
    market = Market.load(name, horizon=6)
    env = gym.make_vec(ID, 30, market=market.reordered(np.roll(np.arange(market.n_products), 1)), regret=True)
    agent, _ = make_agent("optimal", market), env.reset(seed=0)
    assert max(env.step(agent.act_in(env))[4]["regret"].max() for _ in range(6)) < 1e-12


def halved(env):
    return TransformObservation(env, lambda observation: observation / 2, None)


@pytest.mark.parametrize(
    "wrap",
    [
        halved,
        NormalizeObservation,
        lambda env: TransformAction(env, np.negative, None),
        lambda env: VecFrameStack(make_vec_env(lambda: env), 2),
        lambda env: SubprocVecEnv([lambda: halved(env)], "fork"),
    ],
)
def test_other_wrappers_are_refused_by_name(wrap):
    model = PPO("MlpPolicy", wrap(gym.make(ID, market=TINY, **FORMS)))
    with pytest.raises(InputError, match=r"cannot repeat: \w+\. "):
        evaluate(model, TINY, **FORMS)
    model.get_env().close()


def negated(env):
    return TransformAction(env, np.negative, None)


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


class TimeLimit(gym.ObservationWrapper):
    """It has the name of a harmless one."""

    def observation(self, observation):
        return observation / 2


@pytest.mark.parametrize("holder", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")], ids=["here", "workers"])
@pytest.mark.parametrize(
    ("wrappers", "refused"),
    [
        ([negated, Monitor], "TransformAction"),
        ([Monitor, negated], "TransformAction"),
        ([negated, Doubled, Monitor], "TransformAction"),
        ([TimeLimit], "TimeLimit"),
        ([Doubled], None),
        ([Doubled, Monitor], None),
        ([lambda env: env.unwrapped], None),
    ],
)
def test_every_wrapper_of_every_copy_is_seen(wrappers, refused, holder):
    def plain():
        return gym.make(ID, market=TINY, **FORMS)

    model = PPO("MlpPolicy", holder([plain, lambda: reduce(lambda env, wrap: wrap(env), wrappers, plain())]))
    with closing(model.get_env()):
        if refused:
            with pytest.raises(InputError, match=rf"cannot repeat: {refused}\. "):
                evaluate(model, TINY)
        else:
            unwrapped = evaluate(lambda seen: model.predict(seen, deterministic=True)[0], TINY, **FORMS)
            assert evaluate(model, TINY) == unwrapped


def test_what_is_assumed_of_a_policy_without_its_environment_is_said(tmp_path):
    model = briefly_trained(VecNormalize(make_vec_env(ID, env_kwargs={"market": TINY, **FORMS})))
    with pytest.warns(InputWarning, match="assume that it was trained behind no VecNormalize"):
        make_agent(model.policy, TINY, **FORMS)
    with warnings.catch_warnings(action="error"):
        expected = evaluate(model, TINY)
    assert evaluate(partial(model.predict, deterministic=True), TINY, **FORMS) == expected

    briefly_trained(negated(gym.make(ID, market=TINY, **FORMS))).save(tmp_path / "model.zip")
    for loaded in (PPO.load(tmp_path / "model.zip"), tmp_path / "model.zip"):
        with pytest.warns(InputWarning) as caught:
            make_agent(loaded, TINY, **FORMS)
        assert "assume that it was trained behind no wrapper that changes actions" in str(caught[-1].message)


def test_a_saved_model_betrays_its_observation_wrapper(tmp_path):
    briefly_trained(halved(gym.make(ID, market=TINY, **FORMS))).save(tmp_path / "model.zip")
    with pytest.raises(InputError, match="behind wrappers"):
        evaluate(PPO.load(tmp_path / "model.zip"), TINY, **FORMS)


def test_a_policy_that_samples_gets_a_repeatable_monte_carlo():
    model, rng = briefly_trained(gym.make(ID, market=TINY, **FORMS)), np.random.default_rng(0)
    result = evaluate(make_agent(model, TINY, deterministic=False), TINY, episodes=20_000)
    assert result.value == played(lambda observations: model.predict(observations)[0], **FORMS)
    assert result == evaluate(make_agent(model, TINY, deterministic=False), TINY, episodes=20_000)

    def noisy_later(observations):
        return 0.5 + rng.normal(size=(len(observations), 4)) * (observations[:, -1:] < 0.5)

    assert evaluate(noisy_later, TINY, **FORMS).method == "monte-carlo"


class Counting:
    """Recurrent: it shows the product whose number is that of the customers so far."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        state = np.where(episode_start, 0, 0 if state is None else state + 1)
        return np.column_stack([state % 4, state * 0 + 4]), state


@pytest.mark.parametrize("rule", ["continue", "stop"])
def test_a_recurrent_policy_keeps_its_memory_through_each_episode(rule):
    market = TINY.replace(no_purchase=rule, outside_weight=0.1)
    agent = make_agent(Counting(), market, action="ranking", observation="downloads")
    assert evaluate(agent, market).method == "monte-carlo"
    expected = evaluate(lambda _, step: [step % 4], market, episodes=2500)
    assert evaluate(agent, market, episodes=2500) == expected
    with pytest.raises(InputError, match="recurrent"):
        evaluate(agent, market, exact=True)
    agent.act([0] * 4, 0)
    with pytest.raises(InputError, match="in turn"):
        agent.act([0] * 4, 5)


@pytest.mark.slow
def test_policies_from_a_module_and_beside_other_agents(cmlapp, tmp_path):
    (tmp_path / "my_policies.py").write_text("def zeros(seen): return 0 * seen\ndef first(downloads, step): return [0]")
    forms = ["--action", "prices", "--observation", "downloads"]
    agents = ["--agent", "my_policies:zeros", "--agent", "my_policies.py:first"]
    rows = {
        row["agent"]: row for row in cmlapp("compare", MARKETS / "tiny.toml", *agents, *forms, "--json").json["rows"]
    }
    assert rows["zeros"]["value"] == pytest.approx(rows["greedy"]["value"])
    assert rows["first"]["value"] == pytest.approx(total_value(TINY, lambda *_: [0]))
    assert "no attribute 'third'" in cmlapp("evaluate", "small", "--agent", "my_policies:third").err
    assert "PPO" in [row.agent for row in compare(TINY, PPO("MlpPolicy", MarketEnv(TINY))).rows]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("action", ACTIONS)
def test_imitating_the_optimum_has_no_regret_in_any_form(action):
    for name in ("tiny", "tiny-stop", "trial-offer"):
        market = Market.load(MARKETS / f"{name}.toml")
        agent, options = make_agent("optimal", market), {"market": market, "action": action, "regret": True}
        for env in (gym.make(ID, **options), gym.make_vec(ID, 50, **options), gym.make_vec(ID, 2, "sync", **options)):
            env.reset(seed=0)
            for _ in range(20):
                chosen = agent.act_in(env)
                assert chosen in env.action_space
                _, _, ended, _, info = env.step(chosen)
                assert not np.any(info["regret"])
                if ended is True:
                    env.reset()
        assert len(agent.act_in(MarketVecEnv(3, **options))) == 3


@pytest.mark.parametrize("action", ACTIONS)
def test_an_imitated_action_gives_the_display_or_a_warning(action, recwarn):
    exact = 0
    warnings.simplefilter("always")
    for seed, name in itertools.product(range(60), ("greedy", "popularity")):
        agent, env = make_agent(name, market := awkward_market(seed)), MarketEnv(market, action=action)
        env.reset()
        recwarn.clear()
        chosen = agent.act_in(env)
        shown = env.step(chosen)[4].get("ranking", chosen)
        assert np.array_equal(shown, agent.act(market.downloads, 0)) == (not recwarn)
        exact += not recwarn
    assert exact > (75 if action == "prices" else 119)
