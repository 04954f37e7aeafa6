"""The training functions behind the published rows. Each takes (task, seed, steps), as a user's does."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym

from cmlapp_agents import Training, train
from cmlapp_agents.evaluation.reference import baselines
from cmlapp_agents.policies.torch_settings import seeded
from cmlapp_gym.market.problem import market_of
from cmlapp_gym.market.tasks import TASKS, THIRTEEN
from cmlapp_gym.runtime.threads import one_torch_thread

_BEST_RETURN = 10
_REMEMBERING = tuple(name for name, task in TASKS.items() if task.observation == "last-visit")


def plain_ppo(task: str, seed: int, steps: int) -> Any:
    return _at_its_defaults("stable_baselines3", "PPO", "MlpPolicy", task, seed, steps)


def recurrent_ppo(task: str, seed: int, steps: int) -> Any:
    return _at_its_defaults("sb3_contrib", "RecurrentPPO", "MlpLstmPolicy", task, seed, steps)


def _at_its_defaults(package: str, name: str, policy: str, task: str, seed: int, steps: int) -> Any:
    algorithm = getattr(import_module(package), name)  # only a torch that is imported can be held to one thread
    env = gym.make(task, reward_scale=_BEST_RETURN / baselines()[task].reference)
    with one_torch_thread(), seeded(0):  # SB3 seeds the global generators, which are the user's too
        return algorithm(policy, env, gamma=1, seed=seed, device="cpu").learn(steps)


def our_trainer(task: str, seed: int, steps: int) -> Training:
    return _in_a_temporary_folder(task, seed=seed, steps=steps)


def our_trainer_with_the_model(task: str, seed: int, steps: int) -> Training:
    return _in_a_temporary_folder(market_of(task), observation=TASKS[task].observation, seed=seed, steps=steps)


def _in_a_temporary_folder(market: Any, **options: Any) -> Training:
    training = train(market, tempfile.mkdtemp(), **options)
    weakref.finalize(training, shutil.rmtree, training.folder, ignore_errors=True)
    return training


class Baseline(NamedTuple):
    title: str
    train: Callable[[str, int, int], Any] | str  # as ``benchmark`` takes it
    tasks: tuple[str, ...]
    settings: str
    keeps_the_protocol: bool = True


_PLAINLY = f"at its defaults, on one environment, with γ = 1 and reward_scale = {_BEST_RETURN} / the task's reference."
PLAIN, RECURRENT, OURS, WITH_THE_MODEL = "plain-ppo", "recurrent-ppo", "ppo", "ppo-with-the-model"
BASELINES = {
    PLAIN: Baseline("SB3 PPO", plain_ppo, tuple(TASKS), f"Stable-Baselines3's PPO with MlpPolicy, {_PLAINLY}"),
    RECURRENT: Baseline(
        "Recurrent PPO", recurrent_ppo, _REMEMBERING, f"sb3-contrib's RecurrentPPO with MlpLstmPolicy, {_PLAINLY}"
    ),
    OURS: Baseline(
        "Our trainer",
        our_trainer,
        tuple(TASKS),
        "train(task) at its defaults, which docs/training.md lists. Its reward scale comes from the first rewards.",
    ),
    WITH_THE_MODEL: Baseline(
        "Our trainer, with the model",
        our_trainer_with_the_model,
        tuple(name for name in THIRTEEN if name not in _REMEMBERING),
        "train(market) on the task's market and observation. It has the networks and settings of train(task), gets "
        "the expected reward, takes luck out of that with the true chances, and keeps its best checkpoint.",
        keeps_the_protocol=False,
    ),
}
