"""For Stable-Baselines3: the native vector environment, and a learning curve. Needs the `train` extra."""

from contextlib import suppress
from typing import Any

from cmlapp_agents.evaluation.method import has_a_small_table
from cmlapp_agents.evaluation.reference import measure_held_out, reference_to_score
from cmlapp_agents.factory import make_agent
from cmlapp_agents.installation import require_train_extra
from cmlapp_gym import TooLargeError, checks
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.solvers.exact.solution import shared_solution

require_train_extra()

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402

from cmlapp_agents.vec_env import MarketVecEnv  # noqa: E402

__all__ = ["MarketVecEnv", "ScoreCallback"]


class ScoreCallback(BaseCallback):
    """The model's share of the optimum as training begins, after ``every`` steps, and as it ends.

    ``task`` is a task's id, or any market, whose reference is then found once. The share is what ``score`` gives:
    exact where it can be, and otherwise on the same held-out episodes each time. It goes to SB3's logger as
    `score/share`.
    """

    history: list[tuple[int, float]]  # each (steps, share) so far

    def __init__(self, task: Any, every: int = 10_000, *, customers: Any = None) -> None:
        super().__init__()
        self._every, self.history = checks.whole("every", every, 1), []
        self._problem = resolve(task, customers=customers)
        if has_a_small_table(self._problem.market):
            with suppress(TooLargeError):  # while it is held, every score finds it again
                self._table = shared_solution(self._problem.market)
        self._reference = reference_to_score(self._problem).value

    def _on_training_start(self) -> None:
        if not self.history or self.history[-1][0] != self.model.num_timesteps:
            self._score(self.model.num_timesteps)

    def _on_step(self) -> bool:
        """One step late, so that a point at the end of a rollout has learned from that rollout."""
        steps = self.model.num_timesteps - self.training_env.num_envs
        if steps // self._every > self.history[-1][0] // self._every:
            self._score(steps)
        return True

    def _on_training_end(self) -> None:
        self._score(self.model.num_timesteps)

    def _score(self, steps: int) -> None:
        (found,) = measure_held_out([make_agent(self.model, self._problem)])
        self.history.append((steps, found.evaluation.value / self._reference))
        self.logger.record("score/share", self.history[-1][1])
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)  # or it would be written under the step count of the next dump
