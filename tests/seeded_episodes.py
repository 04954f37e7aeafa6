"""Play seeded episodes through the public API, and boil each down to a digest."""

import hashlib
from itertools import product

import gymnasium as gym
import numpy as np

from cmlapp_gym import Market

MARKETS = {
    "small": Market.load("small"),
    "forced": Market.load("retail", horizon=25, display="exactly", outside_weight=0, conversion=0.6, downloads=3),
    "stop": Market.load("small", no_purchase="stop", outside_weight=0.05, influence="log:2", visibility=[0.3, 1]),
}


def digest(env, steps=70):
    rng, record = np.random.default_rng(1), [env.reset(seed=5)[0]]
    space, indices = env.action_space, env.unwrapped.market.n_products + 1
    for _ in range(steps):
        action = rng.uniform(-1, 1, space.shape) if space.dtype.kind == "f" else rng.integers(indices, size=space.shape)
        observation, reward, ended, _, info = env.step(action)
        record += [observation, reward, ended, info["picked"]]
        if isinstance(env, gym.Env) and ended:
            record.append(env.reset()[0])
    values = np.concatenate([np.ravel(part).astype(float) for part in record])
    return hashlib.sha256(values.round(5).tobytes()).hexdigest()[:16]


def digests():
    forms = [("ranking", "downloads", "sampled"), ("scores", "features", "expected"), ("prices", "features", "sampled")]
    found = {}
    for (name, market), (action, observation, reward) in product(MARKETS.items(), forms):
        options = {"market": market, "action": action, "observation": observation, "reward": reward}
        envs = gym.make("cmlapp_gym:CMLAPP-v0", **options), gym.make_vec("cmlapp_gym:CMLAPP-v0", 7, **options)
        found[f"{name} {action}"] = list(map(digest, envs))
    return found


def task_digests(tasks):
    return {task: [digest(gym.make(task)), digest(gym.make_vec(task, 7))] for task in tasks}
