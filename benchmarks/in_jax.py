"""The environment and the recipe in JAX, beside their peers: `make bench-jax`. Compiling is timed apart."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnax
import jax
import numpy as np
from stable_baselines3 import PPO

import cmlapp_gym.jax
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import score
from cmlapp_gym import random_market
from measuring import ROOT, Result, duration, faster, report, side_by_side, within

sys.path.append(str(ROOT / "examples"))
import ppo_jax

ENVS, STEPS = 1024, 200
TASK, GOAL, SEEDS = "CMLAPP-LookAhead-v0", 0.99, range(100, 105)
BUDGETS = [20_000 * round(1.3**power, 1) for power in range(18)]
TUNED_SB3 = {
    "n_steps": 48,
    "batch_size": 512,
    "learning_rate": 2e-3,
}  # as in docs/recipes.md; the defaults are far slower


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    """A job that waits for its result, and the seconds that compiling took."""
    start = time.perf_counter()
    ready = jax.jit(function).lower(*arguments).compile()
    return lambda *given: jax.block_until_ready(ready(*given or arguments)), time.perf_counter() - start


def rollout(env: Any, params: Any) -> tuple[Callable[..., Any], float]:
    """Under random actions that are drawn beforehand. All that a learner would keep is used."""
    keys = jax.random.split(jax.random.key(0), (STEPS, ENVS))
    actions = jax.vmap(jax.vmap(env.action_space(params).sample))(keys)

    def run(params: Any, keys: jax.Array, actions: jax.Array) -> Any:
        def step(state: Any, given: Any) -> tuple[Any, Any]:
            seen, state, reward, ended, *_ = jax.vmap(partial(env.step, params=params))(given[0], state, given[1])
            return state, (seen, reward, ended)

        return jax.lax.scan(step, jax.vmap(partial(env.reset, params=params))(keys[0])[1], (keys, actions))

    return compiled(run, params, keys, actions)


def stepping() -> Iterator[Result]:
    cart_pole, _ = rollout(*gymnax.make("CartPole-v1"))
    markets = {name: f"CMLAPP-{name}-v0" for name in ("LookAhead", "React", "Scarcity", "Season", "Fad", "Size")}
    for name, market in (markets | {"N=10, c=4, by `ranking`": random_market(10, 4, 100)}).items():
        job, seconds = rollout(*cmlapp_gym.jax.make(market))
        ours, theirs = np.divide(side_by_side(job, cart_pole), STEPS)
        yield faster(f"a step of 1,024 in JAX, {name}; {duration(seconds)} to compile", ours, "CartPole", theirs, 0.5)


def recipe_seconds() -> tuple[float, int, float]:
    """For one seed, at the least budget where the median seed reaches the goal. Also that budget, and the compiling."""
    for steps in map(int, BUDGETS):
        network, train = ppo_jax.trainer(TASK, steps)
        job, seconds = compiled(train, jax.random.key(0))
        shares = [score(ppo_jax.policy_of(network, job(jax.random.key(seed))), TASK).share for seed in SEEDS]
        if np.median(shares) >= GOAL:
            return side_by_side(job, rounds=5)[0], steps, seconds
    raise SystemExit("the recipe never reached the goal")


def sb3_seconds(seed: int) -> float:
    """Of training alone, until a score first reaches the goal."""
    model, seconds = PPO("MlpPolicy", MarketVecEnv(32, TASK, reward_scale=0.03), gamma=1, seed=seed, **TUNED_SB3), 0.0
    while model.num_timesteps < 1_000_000 and (not seconds or score(model, TASK).share < GOAL):
        start = time.perf_counter()
        model.learn(12_288, reset_num_timesteps=False)
        seconds += time.perf_counter() - start
    return seconds


def training() -> Iterator[Result]:
    ours, steps, compiling = recipe_seconds()
    work = f"the recipe to 99% on LookAhead, in {steps:,} steps; {duration(compiling)} to compile"
    theirs = np.median(list(map(sb3_seconds, SEEDS)))
    yield within(work, ours, "SB3's PPO, tuned", theirs, 0.2)


if __name__ == "__main__":
    report(("Work", "Ours", "Peer", "Ratio", "Target"), {"stepping": stepping, "training": training})
