"""Build, save and load Stable-Baselines3 models. Loading reads tensors only, so it runs no stored code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv

from cmlapp_agents.agent_folder import ON_POLICY, Record, outputs
from cmlapp_agents.training import on_a_task
from cmlapp_agents.training.older.set_policy import SetPolicy
from cmlapp_agents.training.older.shared_policy import SharedPolicy, traits_of
from cmlapp_agents.training.ranking_policy import GaussianPolicy, RankingPolicy, Size
from cmlapp_agents.training.task_wrappers import ScaledByFirstRewards, Staggered, SummedVisits, Summing, space_of_sums
from cmlapp_agents.training.with_the_model import ControlVariate, DrawUnits
from cmlapp_agents.vec_env import MarketVecEnv
from cmlapp_gym import Market
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.envs.product_rows import COLUMNS
from cmlapp_gym.market.tasks import TASKS
from cmlapp_gym.storage.paths import atomic, naming_damage

_CLASSES: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "sac": SAC, "td3": TD3, "dqn": DQN}
_ENTROPY_OF_OTHER_ACTIONS = 0.03  # theirs is summed over every product or slot, shown or not
_MOST_SLOTS_TO_STEADY = 8  # the control variate asks the critic about a sale from every slot
_MOST_TO_RANK = 20_000  # products times slots. The likelihood of a display holds a number for each pair


def new_model(record: Record, market: Market) -> BaseAlgorithm:
    size, reward = _size(record, market), TASKS[record.task].reward if record.task else "expected"
    env = MarketVecEnv(
        on_a_task.copies(size), market, action=record.action, observation=record.observation, reward=reward
    )
    return model_in(env, record, size, None if record.task else market)


def model_in(env: VecEnv, record: Record, size: Size, market: Market | None = None) -> BaseAlgorithm:
    """Without the ``market``, it goes by the environment's observations, rewards and ends alone."""
    if market and market.shows_draw and record.observation == "products":
        env = DrawUnits(env)
    env = ScaledByFirstRewards(env, on_a_task.usual_reward(size), record.reward_scale)
    steadied = None
    if market and record.algo in ON_POLICY and size.slots <= _MOST_SLOTS_TO_STEADY:
        env = steadied = ControlVariate(env)
    env = Staggered(env, size.horizon)
    if size.observation == "last-visit":
        env = SummedVisits(env, size.products, size.horizon)

    policy, options = _policy(record, size, market)
    settings = _settings(record, size) | {"gamma": on_a_task.discount(size), "seed": _seed(record), "device": "cpu"}
    model = _CLASSES[record.algo](policy, env, policy_kwargs=options, **settings)
    if steadied:
        steadied.critic = model.policy.predict_values
    return model


def _seed(record: Record) -> int:
    """A resumed run must not meet its first episodes again."""
    return int(np.random.SeedSequence([record.seed, record.steps]).generate_state(1)[0])


def _size(record: Record, market: Market) -> Size:
    return Size(record.observation, market.n_products, market.capacity, market.horizon)


def _samples_displays(record: Record, size: Size) -> bool:
    """Or else it samples actions of its form, as SB3 does."""
    return record.network == "ranking" and record.action == "scores" and size.products * size.slots <= _MOST_TO_RANK


def _policy(record: Record, size: Size, market: Market | None) -> tuple[Any, dict[str, Any]]:
    """The policy's class and arguments."""
    options: dict[str, Any] = {"net_arch": record.layers}
    if record.algo in ON_POLICY and not _samples_displays(record, size):
        options["log_std_init"] = -1.5  # wider noise pushes scores to ±1, where they tie and stop learning
    if record.network == "ranking":
        policy = RankingPolicy if _samples_displays(record, size) else GaussianPolicy
        return policy, options | {"size": list(size), "look_ahead": on_a_task.look_ahead(size)}
    if record.network == "shared" and market:
        return SharedPolicy, options | {"traits": traits_of(market)}
    return SetPolicy if record.network == "set" else _CLASSES[record.algo].policy_aliases["MlpPolicy"], options


def _settings(record: Record, size: Size) -> dict[str, Any]:
    """The algorithm's arguments."""
    if record.algo in ON_POLICY:
        settings = on_a_task.on_policy_settings(record.algo, size)
        if record.algo == "a2c" and record.network != "ranking":  # as in the optimisers that were stored with these
            settings["use_rms_prop"] = True
        if _samples_displays(record, size):
            return settings
        return settings | {"ent_coef": _ENTROPY_OF_OTHER_ACTIONS}
    replayed = {
        "learning_rate": 1e-3,
        "buffer_size": min(200_000, 2**24 // size.products),
        "learning_starts": record.steps + min(2000, record.planned_steps // 10),
        "tau": 0.02,
    }
    if record.algo == "dqn":
        exploring = {"exploration_fraction": 0.5, "exploration_final_eps": 0.05}
        return {**replayed, **exploring, "train_freq": 1, "batch_size": 256, "target_update_interval": 32}
    if record.algo == "sac":
        return {**replayed, "ent_coef": "auto_0.02"}
    return {**replayed, "action_noise": NormalActionNoise(np.zeros(size.products), np.full(size.products, 0.3))}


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
    policy_class, options = _policy(record, _size(record, market), market)
    with torch.random.fork_rng(devices=[]):  # the first weights are drawn, then replaced
        policy = policy_class(seen, interface.form.space(), lambda _: 0.0, **options)
    with naming_damage(path, "this agent's network"), zipfile.ZipFile(path) as archive:
        policy.load_state_dict(_tensors(archive, "policy"))
    if record.reward_scale:  # older agents of a market have none, and no discount
        policy.gamma = on_a_task.discount(_size(record, market))  # which a reader of its critic must know
    return Summing(policy, market.n_products) if remembers else policy


def _tensors(archive: zipfile.ZipFile, name: str) -> Any:
    return torch.load(io.BytesIO(archive.read(f"{name}.pth")), map_location="cpu", weights_only=True)


def memory_to_train(record: Record, market: Market) -> float:
    """Bytes, from measured peaks: torch itself, the stored experience, and one batch's activations."""
    products = market.n_products
    columns = COLUMNS if record.observation == "products" else 1
    experience = columns * (4e4 * products + (0 if record.algo in ON_POLICY else 12.0 * min(200_000 * products, 2**24)))
    activations = {"plain": 0, "shared": 2.9e5, "ranking": 2.9e5, "set": 1.5e6}[record.network] * products
    activations = max(activations, min(3 * activations, 8e8))  # the allocator keeps small tensors after their use
    return 2.5e8 + experience + 2.2e4 * outputs(market, record.action) + activations
