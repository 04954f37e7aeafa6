import json
import shutil
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from brute_force import MARKETS
from cmlapp_agents import evaluate, make_agent, train
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_agents.training.checkpoints import Checkpoints
from cmlapp_agents.training.with_the_model import ControlVariate
from cmlapp_gym import InputError, InputWarning, Market, random_market, solve_dp
from cmlapp_gym.customers import fad

TINY = Market.load(MARKETS / "tiny.toml")
STATES = np.random.default_rng(0).integers(0, 3, (50, 5))


def record(folder):
    return json.loads((folder / "agent.json").read_text())


def test_ppo_beats_greedy(trained):
    result = evaluate(trained, "small")
    assert result.method == "exact"
    assert 1.5 * evaluate("greedy", "small").value < result.value <= solve_dp(Market.load("small")).value
    assert list((trained / "tensorboard").glob("events.*"))
    assert {"cmlapp-gym", "torch", "stable-baselines3"} <= record(trained)["versions"].keys()
    assert Market.load(trained / "market.toml") == Market.load("small")


@pytest.mark.slow
def test_the_best_checkpoint_is_the_one_kept(tmp_path, monkeypatch):
    step = Checkpoints._on_step

    def ruin(self):
        if self.num_timesteps > 15_000:
            self.model.policy.mlp_extractor.actor.last.bias.data[:] = -9  # shows nothing
        return step(self)

    monkeypatch.setattr(Checkpoints, "_on_step", ruin)
    result = train(TINY, tmp_path, steps=30_000)
    assert record(tmp_path)["curve"][-1]["value"] == 0
    assert 0 < result.best_step < 15_000
    assert evaluate(tmp_path, TINY).value > 10


@pytest.mark.slow
def test_the_same_actions_in_a_new_process(trained, python):
    code = (
        "import json, sys; from cmlapp_agents import make_agent\n"
        "print(make_agent(sys.argv[1], 'small').act(json.loads(sys.argv[2]), 12).tolist())"
    )
    assert json.loads(python(code, trained, STATES.tolist())) == make_agent(trained, "small").act(STATES, 12).tolist()


def test_the_agent_acts_as_sb3_does_with_the_same_file(trained):
    env, model = (MarketVecEnv(8, "small", action="scores", observation="features"), PPO.load(trained / "model.zip"))
    agent, observations = make_agent(trained, "small"), env.reset()
    for step in range(29):
        counts = np.rint(observations[:, :5] ** 2 * 30)
        observations, _, _, infos = env.step(model.predict(observations, deterministic=True)[0])
        assert agent.act(counts, step).tolist() == [info["ranking"].tolist() for info in infos]


@pytest.mark.parametrize(
    ("algo", "action"),
    [
        (algo, action)
        for algo in ("ppo", "a2c", "sac", "td3")
        for action in ("ranking", "scores", "prices")
        if action != "ranking" or algo in ("ppo", "a2c")
    ]
    + [("dqn", "index"), ("ppo", "index")],
)
@pytest.mark.quick_cases(2, 7, 10)
def test_every_algorithm_trains_and_resumes_on_its_action_forms(algo, action, tmp_path):
    first = train(TINY, tmp_path, algo=algo, action=action, steps=600)
    second = train(TINY, tmp_path, steps=first.steps + 300, resume=True)
    assert 600 <= first.steps < second.steps
    assert 0 <= evaluate(tmp_path, TINY, exact=True).value <= solve_dp(TINY).value


@pytest.mark.slow
def test_many_products_share_one_network(tmp_path):
    market = random_market(12, 3, 30, seed=1)
    train(market, tmp_path, steps=100_000)
    train(market, tmp_path, steps=110_000, resume=True)
    assert record(tmp_path)["network"] == "ranking"
    assert PPO.load(tmp_path / "model.zip").predict(np.zeros(13))[0].shape == (12,)
    ours, greedy, planner = (evaluate(agent, market).value for agent in (tmp_path, "greedy", "planner"))
    assert ours > (greedy + planner) / 2


@pytest.mark.slow
def test_neither_currency_nor_threads_matter_but_the_seed_does(tmp_path, monkeypatch):
    curves = []
    for name, rate, seed in (("1", 1, 0), ("2", 1024, 0), ("3", 1, 1)):
        monkeypatch.setenv("CMLAPP_THREADS", name)
        train(TINY.replace(profit=TINY.profit * rate), tmp_path / name, steps=10_000, seed=seed)
        curves.append([point["value"] / rate for point in record(tmp_path / name)["curve"]])
    assert curves[0] == curves[1] != curves[2]


def test_an_interrupted_run_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    def interrupt(self):
        if self.num_timesteps > 20_000:
            raise KeyboardInterrupt
        return True

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "_on_step", interrupt)
        train(TINY, tmp_path, steps=30_000)
    before = record(tmp_path)["curve"]
    with pytest.warns(InputWarning, match="stopped at step"):
        make_agent(tmp_path, TINY)
    with pytest.raises(InputError, match="--resume"):
        train(TINY, tmp_path)
    with pytest.raises(InputError, match="cannot resume with a2c"):
        train(TINY, tmp_path, algo="a2c", resume=True)
    with pytest.raises(InputError, match="another market"):
        train(TINY.replace(horizon=9), tmp_path, resume=True)

    assert train(TINY, tmp_path, resume=True).steps >= 30_000
    after = record(tmp_path)["curve"]
    assert after[: len(before)] == before
    assert after[len(before)]["value"] > 0.9 * before[-1]["value"] > before[0]["value"]


def test_customers_of_the_same_name_are_told_apart(tmp_path):
    market, mild, wild = Market.load("race", horizon=4), partial(fad, peak=9), partial(fad, peak=1)
    train(market, tmp_path, customers=mild, steps=1)
    with pytest.raises(InputError, match="other customers of the same name"):
        train(market, tmp_path, customers=wild, steps=5000, resume=True)
    with pytest.warns(InputWarning, match="other customers of the same name"):
        evaluate(tmp_path, market, customers=wild)
    with warnings.catch_warnings(action="error", category=InputWarning):
        assert train(market, tmp_path, customers=partial(fad, peak=9), steps=5000, resume=True).steps >= 5000


def test_other_markets(trained):
    with pytest.raises(InputError, match="made for 5 products and 3 slots, but this market has 20"):
        make_agent(trained, "retail")
    with pytest.raises(InputError, match="another order"):
        make_agent(trained, Market.load("small", name=Market.load("small").name[::-1]))
    with pytest.warns(InputWarning, match="another market"):
        make_agent(trained, Market.load("small", horizon=10))


@pytest.mark.parametrize("name", ["agent.json", "market.toml", "model.zip"])
@pytest.mark.parametrize("damage", ["missing", "cut", "other"])
def test_a_half_written_folder_is_refused_by_name(name, damage, trained, tmp_path):
    path = shutil.copytree(trained, tmp_path / "agent") / name
    if damage == "missing":
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:150] if damage == "cut" else b'{"format": 1}')
    with pytest.raises(InputError, match=name):
        make_agent(path.parent, "small")


def test_options_are_checked_before_anything_is_written(tmp_path):
    for options in (
        {"algo": "ddpg"},
        {"algo": "dqn", "action": "scores"},
        {"algo": "sac", "action": "ranking"},
        {"steps": 0},
        {"seed": -1},
    ):
        with pytest.raises(InputError):
            train(TINY, tmp_path / "agent", **options)
    assert not (tmp_path / "agent").exists()


@pytest.mark.filterwarnings("ignore:.*already wrapped with a `Monitor`")
def test_the_adapter_does_what_sb3_expects():
    env = VecMonitor(MarketVecEnv(3, TINY, outside_weight=0, render_mode="rgb_array"))
    assert env.get_attr("render_mode") == ["rgb_array"] * 3
    with pytest.raises(AttributeError):
        env.get_attr("no_such_thing")

    def episode(seed):
        env.seed(seed)
        first, steps = env.reset(), [env.step(np.array([[1, 3]] * 3)) for _ in range(8)]
        assert not first.any()
        assert not any(np.shares_memory(steps[0][part], steps[1][part]) for part in range(3))
        return steps

    steps = episode(5)
    observations, _, ended, infos = steps[-1]
    assert ended.all() and not observations.any()
    assert [(info["terminal_observation"].sum(), info["step"], info["TimeLimit.truncated"]) for info in infos] == [
        (8, 8, False)
    ] * 3
    assert [info["episode"]["r"] for info in infos] == pytest.approx(sum(step[1] for step in steps))
    rewards = [[step[1].tolist() for step in run] for run in (steps, episode(5), episode(6))]
    assert rewards[0] == rewards[1] != rewards[2]
    assert env.render().ndim == 3


def test_sb3_can_make_the_single_environment_itself():
    assert make_vec_env("cmlapp_gym:CMLAPP-v0", 2).reset().shape == (2, 5)


def test_the_adapter_reports_episodes_and_takes_new_settings():
    env = MarketVecEnv(2, TINY, reward="expected", reward_scale=0.5, regret=True)
    env.reset()
    env.set_attr("market", TINY.replace(horizon=1, profit=10 * TINY.profit))
    env.reward_scale = 1
    steps = [env.step(np.array([[1, 3]] * 2)) for _ in range(9)]
    assert [info["episode"]["r"] for info in steps[7][3]] == pytest.approx(2 * sum(step[1] for step in steps[:8]))
    assert [info["episode"]["l"] for info in steps[8][3]] == [1, 1]
    assert steps[0][3][0]["regret"] > 0
    assert steps[8][1] == pytest.approx(20 * steps[0][1])
    assert np.shape(env.env_method("action_masks")) == (2, 10)
    with pytest.raises(InputError, match="share their market"):
        env.set_attr("market", TINY, 0)


def test_the_control_variate_has_mean_zero_whatever_the_critic():
    market = TINY.replace(conversion=0.6, no_purchase="stop", outside_weight=0.3)
    plain, env = (MarketVecEnv(20_000, market, observation="features", reward="expected") for _ in range(2))
    steadied, actions = ControlVariate(env), np.array([[1, 3]] * 20_000)
    steadied.critic = lambda seen: 30 * seen[:, 1] ** 2 + 9 * seen[:, 3]
    for own in (plain, steadied):
        own.seed(0)
        own.reset()
    added = np.array([steadied.step(actions)[1] - plain.step(actions)[1] for _ in range(9)])
    assert added.std() > 1
    assert abs(added.mean()) < 4 * added.std() / np.sqrt(added.size)


def test_the_adapter_reaches_only_the_copies_that_are_named():
    env = MarketVecEnv(3, "unknown-quality", outside_weight=0, render_mode="ansi")
    env.seed(0)
    env.reset()
    for _ in range(3):
        env.step(np.array([[0, 1]] * 3))
    [(observation, info)] = env.env_method("reset", indices=[1])
    assert not observation.any() and observation.shape == (3,) and info == {"step": 0, "picked": -1}
    assert [info["step"] for info in env.step(np.array([[0, 1]] * 3))[3]] == [4, 1, 4]
    steps = [env.step(np.array([[0, 1]] * 3))[3] for _ in range(13)]
    assert steps[-1][1]["episode"]["l"] == steps[-4][0]["episode"]["l"] == 14

    [first], everyone = env.env_method("drawn_market", indices=2), env.env_method("drawn_market")
    assert first == everyone[2] != everyone[0]
    assert [frame[:11] for frame in env.env_method("render", indices=[0, 1])] == ["Customer 3 ", "Before the "]
    assert env.get_attr("action_space", 0) == [env.action_space]
    with pytest.raises(InputError, match="cannot be called for some of them"):
        env.env_method("close", indices=[0])


def test_a_seeded_reset_of_one_copy_repeats_the_single_environment():
    env, single = MarketVecEnv(2, TINY), gym.make("CMLAPP-v0", market=TINY)
    env.reset()
    env.env_method("reset", seed=7, indices=1)
    single.reset(seed=7)
    picks = [env.step(np.array([[1, 3]] * 2))[3][1]["picked"] for _ in range(8)]
    assert picks == [single.step([1, 3])[4]["picked"] for _ in range(8)]


@pytest.mark.filterwarnings("error")
def test_sb3s_own_evaluation_reports_profit_whatever_the_reward_scale():
    class Holding:
        def predict(self, observations, **_):
            return np.tile([1, 3], (len(observations), 1)), None

    env = MarketVecEnv(500, TINY, reward="expected", reward_scale=0.01)
    env.seed(0)
    mean, deviation = evaluate_policy(Holding(), env, 500)
    assert mean == pytest.approx(evaluate(lambda *_: [1, 3], TINY).value, abs=4 * deviation / 500**0.5)
