"""Other people's algorithms on a task as it is registered: with γ = 1 and a scaled reward, and nothing else of ours."""

from importlib import import_module
from typing import Any

import gymnasium as gym

from cmlapp_agents.evaluation.on_tasks import baselines
from cmlapp_agents.policies.torch_settings import one_thread, seeded

# By class: its package, and its usual policy.
ALGORITHMS = {"PPO": ("stable_baselines3", "MlpPolicy"), "RecurrentPPO": ("sb3_contrib", "MlpLstmPolicy")}
_BEST_RETURN = 10


def train_plainly(task: str, seed: int, library: str, steps: int) -> Any:
    """The final model."""
    package, policy = ALGORITHMS[library]
    algorithm = getattr(import_module(package), library)  # only a torch that is imported can be held to one thread
    env = gym.make(task, reward_scale=_BEST_RETURN / baselines()[task].reference)
    with one_thread(), seeded(0):  # SB3 seeds the global generators, which are the user's too
        return algorithm(policy, env, gamma=1, seed=seed, device="cpu").learn(steps)
