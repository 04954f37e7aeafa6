"""Score the network now and then, keep the best, and save enough to resume."""

import time
from pathlib import Path

from stable_baselines3.common.callbacks import BaseCallback

from cmlapp_agents.estimates import estimate
from cmlapp_agents.rollouts import Purpose, episode_returns
from cmlapp_agents.training.folder import BEST, LATEST, MARKET, RECORD, Record, holds_market
from cmlapp_agents.training.networks import save_model
from cmlapp_agents.training.trained import TrainedAgent
from cmlapp_gym import Market
from cmlapp_gym.files.results import staged
from cmlapp_gym.runtime.progress import Advance

_CHECKPOINTS = 20
_LONGEST_GAP = 100_000


def validation_episodes(market: Market, steps: int) -> int:
    """Each checkpoint plays a quarter as many customers as the whole training, within limits."""
    return max(8, min(steps // 4, 200_000, 2**24 // market.n_products) // market.horizon)


class Checkpoints(BaseCallback):
    def __init__(self, folder: Path, record: Record, market: Market, overwrite: bool, advance: Advance) -> None:
        super().__init__()
        self._folder, self._record, self._market, self._advance = folder, record, market, advance
        self._overwrite = overwrite
        self._gap = min(_LONGEST_GAP, record.planned_steps // _CHECKPOINTS)
        self._began = time.perf_counter() - record.seconds

    def _on_step(self) -> bool:
        self._advance(self.training_env.num_envs)
        return True

    def _on_rollout_start(self) -> None:
        if not self._record.curve or self.model.num_timesteps > self._record.steps + self._gap:
            self._checkpoint()

    def _on_training_end(self) -> None:
        self._checkpoint()

    def _checkpoint(self) -> None:
        record, step = self._record, self.model.num_timesteps
        agent = TrainedAgent(record.algo, self._market, record, self.model.policy)
        episodes = validation_episodes(self._market, record.planned_steps)
        score = estimate(episode_returns(agent, episodes, record.seed, Purpose.VALIDATION))
        self.logger.record("validation/profit", score.value)
        self.logger.dump(step)

        record.curve.append({"step": step, "value": score.value, "stderr": score.stderr})
        record.steps, record.seconds = step, time.perf_counter() - self._began
        with staged(self._folder / RECORD, overwrite=self._overwrite) as stage:
            for name in (LATEST, BEST) if record.best is record.curve[-1] else (LATEST,):
                save_model(self.model, stage / name)
            if not holds_market(self._folder, self._market):
                self._market.save(stage / MARKET)
            record.save(stage)
        self._overwrite = True
