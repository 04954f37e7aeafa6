"""Score the network now and then, keep the best, and save enough to resume."""

from pathlib import Path

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from cmlapp_agents.agent_folder import BEST, LATEST, MARKET, RECORD, Record, holds_market
from cmlapp_agents.episodes.estimates import Evaluation, estimate
from cmlapp_agents.episodes.rollouts import Purpose, episode_returns
from cmlapp_agents.training.networks import save_model
from cmlapp_agents.training.trained import TrainedAgent
from cmlapp_gym import Market
from cmlapp_gym.runtime.compiling import working_time
from cmlapp_gym.runtime.progress import Advance
from cmlapp_gym.storage.results import staged

_CHECKPOINTS = 20
_LONGEST_GAP = 100_000


def validation_episodes(market: Market, steps: int) -> int:
    """Each checkpoint plays a quarter as many customers as the whole training, within limits."""
    return max(8, min(steps // 4, 200_000, 2**24 // market.n_products) // market.horizon)


class Checkpoints(BaseCallback):
    advance: Advance

    def __init__(self, folder: Path, record: Record, market: Market, overwrite: bool) -> None:
        super().__init__()
        self._folder, self._record, self._market = folder, record, market
        self._overwrite = overwrite
        self._gap = min(_LONGEST_GAP, record.planned_steps // _CHECKPOINTS)
        self._began = working_time() - record.seconds

    def _on_step(self) -> bool:
        self._record.reward_scale = self.training_env.scale  # type: ignore[attr-defined]
        self.advance(self.training_env.num_envs)
        return True

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps > self._record.steps + self._gap:
            self.save(self.model)

    def _on_training_end(self) -> None:
        self.save(self.model)

    def save(self, model: BaseAlgorithm) -> None:
        record, step = self._record, model.num_timesteps
        if score := self._score(model):
            record.curve.append({"step": step, "value": score.value, "stderr": score.stderr})
        record.steps, record.seconds = step, working_time() - self._began
        with staged(self._folder / RECORD, overwrite=self._overwrite) as stage:
            for name in (LATEST, BEST) if record.kept_step == step else (LATEST,):
                save_model(model, stage / name)
            if not holds_market(self._folder, self._market):
                self._market.save(stage / MARKET)
            record.save(stage)
        self._overwrite = True

    def _score(self, model: BaseAlgorithm) -> Evaluation | None:
        record = self._record
        agent = TrainedAgent(record.algo, self._market, record, model.policy, self._market)
        episodes = validation_episodes(self._market, record.planned_steps)
        score = estimate(episode_returns(agent, episodes, record.seed, Purpose.VALIDATION))
        model.logger.record("validation/profit", score.value)
        model.logger.dump(model.num_timesteps)
        return score


class CheckpointsOnATask(Checkpoints):
    """The protocol allows no further episodes, so the curve is of those that training has finished."""

    def _init_callback(self) -> None:
        self._returns: list[float] = []

    def _on_step(self) -> bool:
        self._returns += [info["episode"]["r"] for info in self.locals["infos"] if "episode" in info]
        return super()._on_step()

    def _score(self, model: BaseAlgorithm) -> Evaluation | None:
        if not model.num_timesteps or len(self._returns) < 2:
            return None
        returns, self._returns = self._returns, []
        return estimate(np.array(returns))
