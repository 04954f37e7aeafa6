import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO

from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import score
from cmlapp_experiments.tasks.scoring import baselines, computed_baselines
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.envs.tasks import TASKS


@pytest.mark.parametrize("task", TASKS)
def test_each_id_needs_no_keywords_and_passes_the_checker(task):
    env = gym.make(f"cmlapp_gym:{task}")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.observation_space.dtype == np.float32
    assert gym.make_vec(task, 2).reset(seed=[4, 5])[0][0].tolist() == env.reset(seed=4)[0].tolist()
    twin, action = pickle.loads(pickle.dumps(env.unwrapped)), env.action_space.sample()
    assert [env.step(action)[1] for _ in range(5)] == [twin.step(action)[1] for _ in range(5)]


@pytest.mark.parametrize("task", TASKS)
def test_the_shipped_values_are_what_we_compute(task):
    """A search for prices goes a little differently on another processor."""
    shipped, computed = baselines()[task]._asdict(), computed_baselines(task)[0]._asdict()
    assert (kind := computed.pop("kind")) == shipped.pop("kind")
    assert computed == pytest.approx(shipped, rel=1e-9 if kind == "optimum" else 2e-3)


def test_the_list_and_its_hard_tasks(cmlapp):
    rows = cmlapp("tasks", "--json").json["rows"]
    assert [row["id"] for row in rows] == list(TASKS) and "exploring at size" in cmlapp("tasks").out
    assert sum(max(row["fixed"], row["greedy"]) < 0.9 * row["reference"] for row in rows) >= 3


def test_a_score_is_the_share_of_the_reference_and_of_the_gap(cmlapp):
    task, held = "CMLAPP-LookAhead-v0", np.float32([1, 0.5, 0.2, -1, -1])
    env = gym.make_vec(task, 20_000)
    env.reset(seed=0)
    returns = sum(env.step(np.tile(held, (20_000, 1)))[1] for _ in range(30))
    result, own = score(lambda seen: np.tile(held, (len(seen), 1)), task), baselines()[task]
    assert result.method == "exact" and result.share * own.reference == pytest.approx(returns.mean(), rel=0.01)
    assert (score("fixed", task).gap_closed, score("optimal", task).gap_closed) == pytest.approx((0, 1))
    assert cmlapp("score", "CMLAPP-Size-v0", "--json").json["value"] == pytest.approx(
        baselines()["CMLAPP-Size-v0"].greedy
    )
    with pytest.raises(InputError, match="Did you mean 'CMLAPP-React-v0'"):
        score("greedy", "CMLAPP-react-v0")


def test_a_sampling_model_is_scored_with_an_error_that_is_small_near_the_optimum(cmlapp):
    task = "CMLAPP-React-v0"
    best = make_agent("optimal", "race")

    def optimal(downloads, step):
        return best.act(downloads, step)

    vars(optimal).update(batched=True, deterministic=False)
    result = score(optimal, task)
    assert (result.method, result.share, result.share_stderr) == ("monte-carlo", pytest.approx(1, abs=1e-12), 0)
    assert score("greedy", task).share_stderr == 0

    model = PPO("MlpPolicy", task, seed=0)
    sampled, env = score(model, task, deterministic=False), gym.make_vec(task, 20_000)
    seen, returns = env.reset(seed=0)[0], 0
    for _ in range(24):
        seen, rewards, *_ = env.step(model.predict(seen)[0])
        returns += rewards
    assert sampled.value == pytest.approx(returns.mean(), abs=4 * np.hypot(sampled.stderr, returns.std() / 141))
    assert sampled.share_stderr == pytest.approx(sampled.stderr / baselines()[task].reference) != 0
    assert "standard error 0." in cmlapp("score", task, "--agent", "random").out


def test_the_error_of_a_share_leaves_out_what_the_draws_do_to_the_reference():
    result = score("greedy", "CMLAPP-Launch-v0")
    assert 0 < result.stderr < 0.8 * evaluate("greedy", "launch", episodes=100).stderr


def test_a_model_of_prices_is_not_scored_as_scores(tmp_path, trained):
    task, path = "CMLAPP-LookAhead-v0", tmp_path / "prices.zip"
    model = PPO("MlpPolicy", gym.make(task, action="prices"))
    model.save(path)
    for given in (path, PPO.load(path), PPO.load(path, gym.make(task)), model.policy):
        with pytest.raises(InputError, match="with the action prices, not scores"):
            score(given, task)

    del model.action_space.cmlapp_forms  # as a release saved it
    model.save(path)
    with pytest.warns(InputWarning, match="taken as the task's, scores"):
        score(PPO.load(path), task)
    folder = shutil.copytree(trained, tmp_path / "agent")
    shutil.copy(path, folder / "model.zip")
    (folder / "agent.json").write_text((folder / "agent.json").read_text().replace('"scores"', '"prices"'))
    with pytest.raises(InputError, match="with the action prices"):
        score(folder / "model.zip", task)


def test_sb3s_vector_environment_takes_a_task():
    envs = MarketVecEnv(2, "cmlapp_gym:CMLAPP-Explore-v0", reward_scale=2)
    assert envs.observation_space == gym.make("CMLAPP-Explore-v0").observation_space
    assert envs.simulator.settings[1:] == ("scores", "products", "sampled", 2, False)
    with pytest.raises(InputError, match="Did you mean 'CMLAPP-Size-v0'"):
        MarketVecEnv(2, "CMLAPP-Sise-v0")
