"""The native vector form of ``CMLAPP-v0``."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from cmlapp_gym.envs.simulator import METADATA, Simulator
from cmlapp_gym.errors import InputError, unknown
from cmlapp_gym.fields import checks
from cmlapp_gym.market.arguments import numeric_array
from cmlapp_gym.market.market import Market

Array = NDArray[Any]


class MarketVectorEnv(VectorEnv):
    """Many copies of ``MarketEnv``, stepped by one compiled call.

    Make it with ``gym.make_vec("cmlapp_gym:CMLAPP-v0", num_envs, ...)``. It takes the single
    environment's arguments, and ``autoreset_mode``. With a list of seeds, each copy repeats the single
    environment of its seed. One int seeds all copies, and shares no episode with any other int.
    """

    def __init__(
        self,
        num_envs: int = 1,
        market: Any = "small",
        *,
        action: str = "ranking",
        observation: str = "downloads",
        reward: str = "sampled",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **overrides: Any,
    ) -> None:
        self.market = Market.load(market, **overrides)
        self.num_envs = checks.whole("num_envs", num_envs, 1)
        self.simulator = Simulator(self.market, self.num_envs, action, observation, reward, render_mode)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown("autoreset_mode", autoreset_mode, (mode.value for mode in AutoresetMode)) from None
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.single_action_space = self.simulator.interface.form.space()
        self.single_observation_space = self.simulator.interface.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._everyone = np.ones(self.num_envs, bool)
        self._started = False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        mask = np.asarray((options or {}).get("reset_mask", self._everyone))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be an array of {self.num_envs} booleans")
        if not (self._started or mask.all()):
            raise gym.error.ResetNeeded("the first reset must cover every environment")
        if isinstance(seed, Sequence | np.ndarray):
            self._seed_each(seed, mask)
        elif seed is not None or not self._started:
            super().reset(seed=None if seed is None else checks.seed_value(seed))
            self.simulator.seed(mask, self.np_random)
        self._started = True
        self.simulator.restart(mask)
        return self.simulator.observe(), self._info(mask)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator, worlds = self.simulator, self.simulator.worlds
        resting = worlds.ended.copy() if np.count_nonzero(worlds.ended) else None
        if not self._started or (resting is not None and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded('reset() first; with autoreset disabled, pass options={"reset_mask": ended}')
        actions = numeric_array("the actions", actions)
        if actions.shape != (self.num_envs, *simulator.interface.form.shape):
            raise InputError(f"the actions have shape {actions.shape}, but must have {self.action_space.shape}")
        if resting is None:
            simulator.step(actions)
        else:  # their actions are ignored, whatever they hold
            simulator.step(np.where(resting, 0, actions.T).T)
            simulator.restart(resting)

        rewards, terminated = worlds.reward.copy(), worlds.ended.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and np.count_nonzero(terminated):
            final = self._final(terminated)
            simulator.restart(terminated)
            info = self._info(self._everyone) | final
        else:
            info = self._info(self._everyone)
        return simulator.observe(), rewards, terminated, np.zeros(self.num_envs, bool), info

    def render(self) -> tuple[Any, ...] | None:
        return tuple(map(self.simulator.render, range(self.num_envs))) if self.render_mode else None

    def _seed_each(self, seeds: Any, mask: Array) -> None:
        if len(seeds) != self.num_envs:
            raise InputError(f"there are {len(seeds)} seeds for {self.num_envs} environments")
        seeds = [None if seed is None else checks.seed_value(seed) for seed in seeds]
        for index in np.flatnonzero(mask):
            if seeds[index] is not None or not self._started:
                self.simulator.seed(index, seeding.np_random(seeds[index])[0])

    def _info(self, mask: Array) -> dict[str, Any]:
        worlds = self.simulator.worlds
        info = {
            "step": worlds.step.copy(),
            "_step": mask.copy(),
            "picked": worlds.picked.copy(),
            "_picked": mask.copy(),
        }
        if self.simulator.interface.action != "ranking":
            info |= {"ranking": worlds.shown.T.astype(np.int64), "_ranking": mask.copy()}
        return info

    def _final(self, ended: Array) -> dict[str, Any]:
        observations, final = self.simulator.observe(), np.full(self.num_envs, None)
        for index in np.flatnonzero(ended):
            final[index] = observations[index]
        return {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": self._info(ended),
            "_final_info": ended.copy(),
        }
