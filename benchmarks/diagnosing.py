"""How well ``diagnose`` against learned values tells where an agent loses, and what that costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3 import PPO

from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import diagnose, score
from cmlapp_gym import solve_dp
from measuring import EPISODES, Result, side_by_side, within

SMALL = tuple(f"CMLAPP-{name}-v0" for name in ("React", "Scarcity", "Audiences", "Season", "Fad"))
LARGE = tuple(f"CMLAPP-{name}-v0" for name in ("Breakout", "Clearance", "Trends", "Calendar"))


def half_trained(task: str, steps: int) -> PPO:
    return PPO("MlpPolicy", MarketVecEnv(8, task, reward_scale=0.1), gamma=1, n_steps=256, seed=0).learn(steps)


def diagnosis_small() -> Iterator[Result]:
    for task in SMALL:
        learned, solution = make_agent("adp", task), solve_dp(task, keep=True)
        agents: dict[str, Any] = {"greedy": "greedy", "popularity": "popularity", "PPO": half_trained(task, 20_000)}
        for name, agent in agents.items():
            exact, found = diagnose(agent, task, exact=True), diagnose(agent, task, against=learned)
            starts = np.linspace(0, solution.market.horizon, 6).round().astype(int)[:-1]
            error = np.abs(np.add.reduceat(found.loss_by_step - exact.loss_by_step, starts)).sum() / exact.loss
            true = sum(
                solution.value_of(each.best, each.downloads, each.step, segment=each.segment)
                > solution.value_of(each.shown, each.downloads, each.step, segment=each.segment)
                for each in found.mistakes
            )
            figure = f"off by {error:.1%} of {exact.loss:.3g}; {true} of {len(found.mistakes)} mistakes are true"
            yield Result(
                f"{task}, {name}", "", "diagnose", figure, "15%", error <= 0.15 and true == len(found.mistakes)
            )


def diagnosis_large() -> Iterator[Result]:
    for task in LARGE:
        learned = make_agent("adp", task).solution  # type: ignore[attr-defined]
        for agent in ("greedy", "fixed", "planner"):
            found, played = diagnose(agent, task), evaluate(agent, task, episodes=EPISODES, seed=1)
            gap, noise = learned.value - played.value, 1.96 * np.hypot(played.stderr, learned.stderr)
            own_noise = 1.96 * found.loss_stderr
            figure = f"stages {found.loss:.1f} ± {own_noise:.1f}; gap {gap:.1f} ± {noise:.1f}"
            agree = abs(found.loss - gap) <= own_noise + noise
            yield Result(f"{task}, {agent}", "", "diagnose", figure, "the intervals meet", agree)


def diagnosis_cost() -> Iterator[Result]:
    for task in LARGE:
        model = half_trained(task, 4096)
        ours, theirs = side_by_side(lambda: diagnose(model, task), lambda: score(model, task), rounds=1)  # noqa: B023
        yield within(f"`diagnose` of an SB3 model on {task}", ours, "its `score`", theirs, 5)


GROUPS = (diagnosis_small, diagnosis_large)
