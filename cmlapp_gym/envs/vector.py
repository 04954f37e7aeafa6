"""The native vector form of ``CMLAPP-v0``."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.envs.configured import Configured, settings_of
from cmlapp_gym.envs.simulator import METADATA
from cmlapp_gym.errors import InputError, unknown
from cmlapp_gym.market.arguments import numeric_array

Array = NDArray[Any]


class MarketVectorEnv(Configured, VectorEnv):
    """Many copies of ``MarketEnv``, stepped by one compiled call.

    Make it with ``gym.make_vec("cmlapp_gym:CMLAPP-v0", num_envs, ...)``. It takes the single
    environment's arguments, ``autoreset_mode`` and ``max_episode_steps``. With a list of seeds, each copy repeats
    the single environment of its seed. One int seeds all copies, and shares no episode with any other int.

    The copies share their settings. After one changes, the first episode to end truncates the others.
    """

    def __init__(
        self,
        num_envs: int = 1,
        market: Any = "small",
        *,
        action: str | None = None,
        observation: str | None = None,
        reward: str | None = None,
        reward_scale: float = 1.0,
        regret: bool = False,
        customers: Any = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **overrides: Any,
    ) -> None:
        self.num_envs = checks.whole("num_envs", num_envs, 1)
        asked = {"action": action, "observation": observation, "reward": reward, "customers": customers}
        settings = settings_of(market, reward_scale=reward_scale, regret=regret, **asked, **overrides)
        self._configure(settings, self.num_envs, render_mode)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown("autoreset_mode", autoreset_mode, (mode.value for mode in AutoresetMode)) from None
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = self._seen_in
        self.observation_space = batch_space(self._seen_in, self.num_envs)
        self.single_action_space = self._acts_in
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        unlimited = max_episode_steps in (None, -1)
        self._longest = None if unlimited else checks.whole("max_episode_steps", max_episode_steps, 1)
        self._first_step = np.zeros(self.num_envs, np.int64)  # of each running episode
        self._everyone = np.ones(self.num_envs, bool)
        self._started = False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", self._everyone))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be an array of {self.num_envs} booleans")
        if not (self._started or mask.all()):
            raise gym.error.ResetNeeded("the first reset must cover every environment")
        if isinstance(seed, Sequence | np.ndarray):
            self._seed_each(seed, mask)
        elif seed is not None or not self._started:
            super().reset(seed=None if seed is None else checks.seed_value(seed))
            self.simulator.seed(mask, self.np_random)
        self._restart(mask, options)
        self._started = True
        return self._observe(), self._info(mask)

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
            self._restart(resting)
            simulator, worlds = self.simulator, self.simulator.worlds

        scale = simulator.settings.reward_scale
        rewards = worlds.reward.copy() if scale == 1 else scale * worlds.reward
        terminated = worlds.ended.copy()
        truncated = self._truncate()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and np.count_nonzero(worlds.ended):
            final = self._final(worlds.ended)
            self._restart(worlds.ended.copy())
            info = self._info(self._everyone) | final
        else:
            info = self._info(self._everyone)
        return self._observe(), rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """A row for each copy, as the single environment gives it."""
        return self.simulator.masks()

    def render(self) -> tuple[Any, ...] | None:
        """A frame for each copy. A person is shown only the first."""
        mode = self.render_mode
        if mode == "human":
            return self.simulator.render(0, mode)
        return tuple(self.simulator.render(world, mode) for world in range(self.num_envs)) if mode else None

    def _restart(self, mask: Array, options: Mapping[str, Any] | None = None) -> None:
        super()._restart(mask, options)
        if self._longest:
            self._first_step[mask] = self.simulator.worlds.step[mask]

    def _truncate(self) -> Array:
        """End the episodes that are at their limit, or that a change of settings is waiting for."""
        worlds, truncated = self.simulator.worlds, np.zeros(self.num_envs, bool)
        if self._longest:
            truncated = worlds.step - self._first_step >= self._longest
            worlds.ended[truncated] = True
        if self._next is not self.simulator and worlds.ended.any():
            truncated |= ~worlds.ended
            worlds.ended[:] = True
        return truncated

    def _observe(self) -> Array:
        if self.render_mode == "human":
            self.render()
        return self.simulator.observe()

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
        if self.simulator.reports_ranking:
            info |= {"ranking": worlds.shown.T.astype(np.int64), "_ranking": mask.copy()}
        if (seen := self.simulator.draws.seen) is not None:
            info |= {"segment": seen.copy(), "_segment": mask.copy()}
        if self.simulator.settings.regret:
            info |= {"regret": self.simulator.regrets.copy(), "_regret": mask.copy()}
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
