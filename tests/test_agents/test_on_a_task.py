import copy
import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, SAC, TD3
from stable_baselines3.common.vec_env import VecEnv

from cmlapp_agents import evaluate, make_agent, train
from cmlapp_agents.agent_folder import open_folder
from cmlapp_agents.training import networks
from cmlapp_agents.training.on_a_task import FadingEntropy
from cmlapp_agents.training.ranking_distribution import NEVER, RankingDistribution
from cmlapp_agents.training.ranking_policy import Size
from cmlapp_agents.training.task_wrappers import Staggered, SummedVisits, Summing
from cmlapp_agents.vec_env import MarketVecEnv
from cmlapp_experiments import diagnose, score
from cmlapp_gym import InputError, Market
from cmlapp_gym.market.tasks import TASKS

REACT, MEMORY = "CMLAPP-React-v0", "CMLAPP-Memory-v0"


class Replay(VecEnv):
    """Has no market behind it: only the observations, rewards and ends that a task once gave."""

    get_attr = lambda self, name, indices=None: [None] * self.num_envs  # noqa: E731
    set_attr = env_is_wrapped = close = step_async = lambda *_: None
    reset = step_wait = lambda self: next(self.answers)

    def __init__(self, env, answers):
        super().__init__(env.num_envs, env.observation_space, env.action_space)
        self.answers = iter(answers)

    def env_method(self, name, indices):
        assert name == "reset"
        return next(self.answers)


def recording(answers, made):
    class Recording(MarketVecEnv):
        def reset(self):
            made.append(self)
            assert self._next_options is None  # the task's own start
            answers.append((seen := super().reset()).copy())
            return seen

        def step_wait(self):
            *answer, infos = super().step_wait()
            last = [{key: info[key] for key in info.keys() & {"terminal_observation"}} for info in infos]
            answers.append(copy.deepcopy((*answer, last)))
            return *answer, infos

        def env_method(self, name, indices):
            answers.append([(seen.copy(), {}) for seen, _ in super().env_method(name, indices=indices)])
            return copy.deepcopy(answers[-1])

    return Recording


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.quick_cases("CMLAPP-Explore-v0", "CMLAPP-Scarcity-v0", MEMORY)
def test_training_reads_nothing_but_the_tasks_observations_rewards_and_ends(task, tmp_path, monkeypatch):
    answers, made = [], []
    monkeypatch.setattr(networks, "MarketVecEnv", recording(answers, made))
    training = train(task, tmp_path, steps=4000, seed=3)
    (env,), market = made, Market.load(task)
    assert env.simulator.settings == gym.make(task).unwrapped.simulator.settings
    assert (
        sum(type(answer) is tuple for answer in answers) * env.num_envs == training.steps == training.best_step == 4000
    )

    record, _ = open_folder(tmp_path)
    record.steps, record.reward_scale = 0, None
    size = Size(TASKS[task].observation, market.n_products, market.capacity, market.horizon)
    with torch.random.fork_rng():
        again = networks.model_in(Replay(env, answers), record, size).learn(4000, FadingEntropy(4000))
    kept = networks.PPO.load(tmp_path / "model.zip").policy.state_dict()
    assert all(torch.equal(kept[name], weights) for name, weights in again.policy.state_dict().items())


def test_the_likelihood_is_the_chance_of_the_display_that_the_scores_give():
    logits, samples = torch.tensor([[0.4, -0.7, NEVER, 1.2]]), 100_000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        distribution = RankingDistribution(2).proba_distribution(logits.expand(samples, -1))
        scores = distribution.sample()
    env = gym.make_vec("CMLAPP-v0", samples, market=Market.load("race", visibility=[1, 0.5]), action="scores")
    env.reset(seed=0)
    shown, chances = env.step(scores.numpy())[4]["ranking"], distribution.log_prob(scores).exp().numpy()
    displays, first, counts = np.unique(shown, axis=0, return_index=True, return_counts=True)
    assert {*map(tuple, displays)} == {*itertools.permutations((0, 1, 3), 2), (0, 4), (1, 4), (3, 4), (4, 4)}
    assert chances[first] == pytest.approx(counts / samples, abs=0.004) and chances[first].sum() == pytest.approx(1)
    assert distribution.entropy().mean() == pytest.approx(-chances[first] @ np.log(chances[first]), rel=0.01)
    assert distribution.mode()[0].argsort().tolist() == [2, 1, 0, 3] and scores.abs().max() < 1


def test_a_policy_that_remembers_is_played_on_the_sums_that_it_was_trained_on():
    class Echo:
        def predict(self, seen, deterministic):
            return seen, None

    plain, summed = (Staggered(MarketVecEnv(7, MEMORY), 14) for _ in range(2))
    summed, player = SummedVisits(summed, 3, 14), Summing(Echo(), 3)
    plain.seed(0), summed.seed(0)
    seen, sums, ended, state = plain.reset(), summed.reset(), np.ones(7, bool), None
    for action in np.random.default_rng(0).uniform(-0.3, 1, (30, 7, 3)):
        played, state = player.predict(seen, state, ended, True)
        assert np.array_equal(played, sums)
        (seen, _, ended, _), sums = plain.step(action), summed.step(action)[0]
    worlds = plain.get_attr("simulator")[0].worlds
    assert np.array_equal(sums[:, 6:9], worlds.downloads) and sorted(worlds.step) == list(range(0, 14, 2))


def test_the_command_keeps_the_protocol_and_resumes(cmlapp, tmp_path):
    assert cmlapp("train", REACT, "--out", "ppo", "--steps", 2000, "--json").json["best_step"] == 2000
    first = json.loads((tmp_path / "ppo" / "agent.json").read_text())
    assert (first["format"], first["task"], first["network"]) == (3, REACT, "ranking")
    training = train(REACT, "ppo", steps=6000, resume=True)
    assert open_folder(training.folder)[0].reward_scale == first["reward_scale"]
    assert evaluate("ppo/checkpoint.zip", REACT) == evaluate(training, REACT)
    assert score(training, REACT).share > score("random", REACT).share
    for options, cause in (
        ({"market": "race", "resume": True}, f"was trained on {REACT}"),
        (
            {"market": REACT, "action": "prices"},
            "has the action scores, not prices. To use another, train on its market",
        ),
        ({"market": REACT, "algo": "dqn"}, "which dqn cannot give"),
    ):
        with pytest.raises(InputError, match=cause):
            train(out="ppo", **options)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["a2c", "sac", "td3"])
def test_the_other_algorithms_keep_it_too(algo, tmp_path):
    training = train(MEMORY, tmp_path, algo=algo, steps=1200)
    assert training.best_step == training.steps and make_agent(training, MEMORY).needs.remembers
    model = {"a2c": A2C, "sac": SAC, "td3": TD3}[algo].load(tmp_path / "model.zip")
    envs = gym.make_vec(MEMORY, 10_000)
    sums, returns = envs.reset(seed=0)[0], 0
    for _ in range(envs.market.horizon):
        seen, rewards, *_ = envs.step(model.predict(sums, deterministic=True)[0])
        sums, returns = np.hstack([sums[:, :-1] + seen[:, :-1], seen[:, -1:]]), returns + rewards
    assert score(training, MEMORY).value == pytest.approx(returns.mean(), abs=5 * returns.std() / 100)


@pytest.mark.slow
@pytest.mark.parametrize(("task", "least"), [(REACT, 0.9), (MEMORY, 0.92), ("CMLAPP-Launch-v0", 0.8)])
def test_it_learns_on_a_seed_that_is_not_published(task, least, tmp_path):
    result = score(training := train(task, tmp_path, seed=98), task)
    assert result.share > least
    if task == REACT:  # its critic is read at the scale that the first rewards settled
        assert np.abs(diagnose(training, task).critic.bias).max() < 0.1 * result.value
