"""The environment and the recipe in JAX, beside their peers: `make bench-jax`."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnax
import jax
import numpy as np

import cmlapp_gym.jax
from cmlapp_gym import random_market
from cmlapp_gym.market.tasks import STEPS as PROTOCOL
from cmlapp_gym.market.tasks import TASKS
from measuring import ROOT, Result, duration, faster, in_new_process, report, side_by_side, within

ENVS, STEPS = 1024, 200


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


def training() -> Iterator[Result]:
    """One seed of each task, each in a new process with one core. Compiling counts, and scoring does not."""
    setup = f"import os, sys\nos.sched_setaffinity(0, [0])\nsys.path.append({str(ROOT / 'examples')!r})\n"
    trainers = "from ppo_jax import train", "from cmlapp_experiments.benchmarking.baselines import our_trainer as train"
    seconds = []
    for task in TASKS:
        ours, theirs = (
            in_new_process(setup + each, f"train({task!r}, 0, {PROTOCOL}) and None").seconds for each in trainers
        )
        seconds.append((ours, theirs))
        yield within(f"the recipe on {task}", ours, "our SB3 trainer", theirs, 1)
    ours, theirs = np.sum(seconds, axis=0)
    yield within("the recipe on all tasks", ours, "our SB3 trainer", theirs, 1 / 3)


if __name__ == "__main__":
    report(("Work", "Ours", "Peer", "Ratio", "Target"), {"stepping": stepping, "training": training})
