"""Build, save and load Stable-Baselines3 models. Loading reads tensors only, so it runs no stored code."""

import io
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from cmlapp_agents.agent_folder import ON_POLICY, Record, outputs, reward_scale_for
from cmlapp_agents.training import on_a_task
from cmlapp_agents.training.older.set_policy import SetPolicy
from cmlapp_agents.training.older.shared_policy import SharedPolicy, traits_of
from cmlapp_agents.training.ranking_policy import RankingPolicy, Size
from cmlapp_agents.training.reward_wrappers import DrawUnits
from cmlapp_agents.training.task_wrappers import Summing, space_of_sums
from cmlapp_agents.training.with_the_model import ControlVariate
from cmlapp_agents.vec_env import MarketVecEnv
from cmlapp_gym import Market
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.envs.product_rows import COLUMNS
from cmlapp_gym.market.tasks import TASKS
from cmlapp_gym.storage.paths import atomic, naming_damage

_CLASSES: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "sac": SAC, "td3": TD3, "dqn": DQN}
_MOST_FOR_CONTROL_VARIATE = 64  # products times slots; it asks the critic about a sale from every slot


def new_model(record: Record, market: Market) -> BaseAlgorithm:
    if record.task is None:
        return _with_the_model(record, market)
    size, task = _size(record, market), TASKS[record.task]
    env = MarketVecEnv(
        on_a_task.copies(size), market, action=task.action, observation=task.observation, reward=task.reward
    )
    return model_on_a_task(record, size, env)


def model_on_a_task(record: Record, size: Size, env: VecEnv) -> BaseAlgorithm:
    if record.algo in ON_POLICY:
        policy, options = _ranking_policy(record, size)
        settings = on_a_task.on_policy_settings(record.algo, size)
    else:
        policy, options = "MlpPolicy", {"net_arch": record.layers}
        settings = _settings(record, size.products)[1]
    env = on_a_task.wrapped(env, size, record.reward_scale)
    return _CLASSES[record.algo](
        policy, env, gamma=on_a_task.discount(size), seed=_seed(record), device="cpu", policy_kwargs=options, **settings
    )


def _with_the_model(record: Record, market: Market) -> BaseAlgorithm:
    """The objective is undiscounted."""
    envs, settings = _settings(record, market.n_products)
    forms = {"action": record.action, "observation": record.observation, "reward": "expected"}
    env = MarketVecEnv(envs, market, reward_scale=reward_scale_for(market), **forms)
    env.set_options({"step": np.arange(envs) * market.horizon // envs})  # so that each rollout sees the whole horizon
    policy, options = _policy(record, market)
    build = partial(
        _CLASSES[record.algo], policy, gamma=1.0, seed=_seed(record), device="cpu", policy_kwargs=options, **settings
    )
    scaled = DrawUnits(env) if market.shows_draw and record.observation == "products" else env
    if record.algo not in ON_POLICY or market.n_products * market.capacity > _MOST_FOR_CONTROL_VARIATE:
        return build(scaled)
    model = build(steadied := ControlVariate(scaled))
    steadied.critic = model.policy.predict_values
    return model


def _seed(record: Record) -> int:
    """A resumed run must not meet its first episodes again."""
    return int(np.random.SeedSequence([record.seed, record.steps]).generate_state(1)[0])


def _size(record: Record, market: Market) -> Size:
    return Size(record.observation, market.n_products, market.capacity, market.horizon)


def _ranking_policy(record: Record, size: Size) -> tuple[Any, dict[str, Any]]:
    return RankingPolicy, {"net_arch": record.layers, "size": list(size), "look_ahead": on_a_task.look_ahead(size)}


def _policy(record: Record, market: Market) -> tuple[Any, dict[str, Any]]:
    """The policy's class and arguments."""
    if record.network == "ranking":
        return _ranking_policy(record, _size(record, market))
    options: dict[str, Any] = {"net_arch": record.layers}
    if record.algo in ON_POLICY:
        options["log_std_init"] = -1.5  # wider noise pushes scores to ±1, where they tie and stop learning
    if record.network == "shared":
        return SharedPolicy, {**options, "traits": traits_of(market)}
    if record.network == "set":
        return SetPolicy, options
    return _CLASSES[record.algo].policy_aliases["MlpPolicy"], options


def _settings(record: Record, products: int) -> tuple[int, dict[str, Any]]:
    """The number of environments, and the algorithm's arguments."""
    entropy = 0.015 if record.network == "plain" else 0.004  # a plain network is quicker to settle too soon
    on_policy = {"learning_rate": LinearSchedule(2e-3, 1e-4, 1.0), "gae_lambda": 0.95, "ent_coef": entropy}
    if record.algo == "ppo":
        return 64, {**on_policy, "n_steps": 64, "batch_size": 512, "n_epochs": 5}
    if record.algo == "a2c":
        return 32, {**on_policy, "n_steps": 16, "normalize_advantage": True, "rms_prop_eps": 1e-3}
    replayed = {
        "learning_rate": 1e-3,
        "buffer_size": min(200_000, 2**24 // products),
        "learning_starts": record.steps + min(2000, record.planned_steps // 10),
        "tau": 0.02,
    }
    if record.algo == "dqn":
        exploring = {"exploration_fraction": 0.5, "exploration_final_eps": 0.05}
        return 32, {**replayed, **exploring, "train_freq": 1, "batch_size": 256, "target_update_interval": 32}
    if record.algo == "sac":
        return 32, {**replayed, "ent_coef": "auto_0.02"}
    noise = NormalActionNoise(np.zeros(products), np.full(products, 0.3))
    return 32, {**replayed, "action_noise": noise}


def save_model(model: BaseAlgorithm, path: Path) -> None:
    with atomic(path) as draft, draft.open("wb") as file:
        model.save(file)


def restore_model(model: BaseAlgorithm, path: Path) -> None:
    with naming_damage(path, "this agent's network"), zipfile.ZipFile(path) as archive:
        parameters = {name: _tensors(archive, name) for name in model.get_parameters()}
        model.set_parameters(parameters)
        for name, tensor in _tensors(archive, "pytorch_variables").items():
            getattr(model, name).data = tensor.data


def load_policy(record: Record, interface: Interface, path: Path) -> BasePolicy | Summing:
    market, remembers = interface.market, record.observation == "last-visit"
    seen = space_of_sums(interface.observation_space(), market.horizon) if remembers else interface.observation_space()
    policy_class, options = _policy(record, market)
    with torch.random.fork_rng(devices=[]):  # the first weights are drawn, then replaced
        policy = policy_class(seen, interface.form.space(), lambda _: 0.0, **options)
    with naming_damage(path, "this agent's network"), zipfile.ZipFile(path) as archive:
        policy.load_state_dict(_tensors(archive, "policy"))
    if record.task:
        policy.gamma = on_a_task.discount(_size(record, market))  # which a reader of its critic must know
    return Summing(policy, market.n_products) if remembers else policy


def _tensors(archive: zipfile.ZipFile, name: str) -> Any:
    return torch.load(io.BytesIO(archive.read(f"{name}.pth")), map_location="cpu", weights_only=True)


def memory_to_train(record: Record, market: Market) -> float:
    """Bytes, from measured peaks: torch itself, the stored experience, and one batch's activations."""
    products = market.n_products
    columns = COLUMNS if record.observation == "products" else 1
    experience = columns * (4e4 * products + (0 if record.algo in ON_POLICY else 12.0 * min(200_000 * products, 2**24)))
    activations = {"plain": 0, "shared": 2.9e5, "ranking": 5e5, "set": 1.5e6}[record.network] * products
    return 2.5e8 + experience + 2.2e4 * outputs(market, record.action) + activations
