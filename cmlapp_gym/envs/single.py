"""The environment ``CMLAPP-v0``."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.envs.configured import Configured, settings_of
from cmlapp_gym.envs.simulator import METADATA
from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.arrays import Flags
from cmlapp_gym.market.arguments import numeric_array


class MarketEnv(Configured, gym.Env[NDArray[Any], Any]):
    """A shop shows up to c of its N products to each of T customers, and every sale makes a product more popular.

    ## Action space

    | `action` | Space | Meaning |
    |---|---|---|
    | `"ranking"` | `MultiDiscrete([N+1]·c)` | The product in each slot, most visible first. N or a repeat is a gap. |
    | `"scores"` | `Box(-1, 1, (N,))` | The c highest positive scores are shown. Ties go to the lower index. |
    | `"prices"` | `Box(-1, 1, (N,))` | A bonus on each profit, in units of the largest, before the one-step optimum. |
    | `"index"` | `Discrete` | One number for each display, where there are at most 100,000. |

    All zeros under `"prices"` is the greedy policy. In a market with `display="exactly"`, slots are always filled.
    A sold-out product has weight 0 in any slot, and under `"scores"` it scores 0. No action can break a rule of the
    market: pins take their slots, and a product over its cap is passed over, which under `"ranking"` leaves a gap.

    ## Observation space

    | `observation` | Space | Meaning |
    |---|---|---|
    | `"downloads"` | `Box(0, start + T, (N,), int64)` | The download counts. |
    | `"features"` | `Box(0, 1, (N+1,), float32)` | √(added sales / T) of each product, then the share of time left. |
    | `"products"` | `Box((N, 10), float32)` | What the seller knows of each product, on one scale for all markets. |
    | `"last-visit"` | `Box(0, 1, (3N+1,), float32)` | What was last shown, picked and bought, and the time left. |

    The best action depends on the time left, which the counts do not reveal, so train on `"features"`.
    There a stock under T takes the place of T, so that 1 means sold out. In a drawn market, only `"products"`
    tells the agent of its draw, or of the evidence so far. In a `personalised` market, `"features"` ends with the
    next customer's segment, one-hot, and `"products"` has that segment's values.

    ## Rewards

    With `reward="sampled"`, the profit of the sale, if there was one. With `"expected"`, the display's
    expected profit: the same mean, with less noise. Under `draw="hidden"` it gives the truth away, so it is
    only for training. The objective is undiscounted.

    ## Start and end

    An episode starts from the market's counts, unless `reset` is given the options `downloads`, `step` or `market`.
    Where conversions are hidden, it also takes `misses`: each product's picks so far that did not sell.
    It is `terminated` after T customers, or when one picks nothing in a market with `no_purchase="stop"`.
    It is never `truncated`.

    ## Info

    `step` counts the customers so far, and `picked` is the last one's product, or -1. Under the other forms of
    action, and under rules, `ranking` is the display that the action led to.
    With `regret=True`, `regret` is the optimum from the
    last state, less the best that could follow the action. If personalised, `segment` is the next customer's index.

    ## Arguments

    `gym.make("cmlapp_gym:CMLAPP-v0", market="small", action="ranking", observation="downloads", reward="sampled")`.
    Those are the defaults. `market` and any further keywords are as for `Market.load`. A task's id as the `market`
    brings that task's forms and customers.
    `customers` says how customers really choose, if not by the logit rule: a function, or a built-in's name or dict.
    `reward_scale` multiplies the rewards. The class also takes all its arguments as one dict, as RLlib passes them.
    """

    metadata = METADATA

    def __init__(
        self,
        market: Any = "small",
        *,
        action: str | None = None,
        observation: str | None = None,
        reward: str | None = None,
        reward_scale: float = 1.0,
        regret: bool = False,
        customers: Any = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        given: dict[str, Any] = {"market": market, "action": action, "observation": observation, "reward": reward}
        given |= {"reward_scale": reward_scale, "regret": regret, "customers": customers, **overrides}
        if isinstance(market, Mapping) and ("market" in market or not market.keys() & {"appeal", "log_appeal"}):
            given |= {"market": "small", **market}
        render_mode = given.pop("render_mode", render_mode)
        self._configure(settings_of(**given), 1, render_mode)
        self.action_space, self.observation_space = self._acts_in, self._seen_in
        self._seeded_from: np.random.Generator | None = None
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[Any], dict[str, Any]]:
        self._restart(np.ones(1, bool), options)
        super().reset(seed=seed)
        if self._seeded_from is not self.np_random:
            self._seeded_from = self.np_random
            self.simulator.seed(0, self.np_random)
            known = self.simulator.draws.known
            self.simulator.begin(np.zeros(1, np.int64), known.misses.copy() if known else 0)
        return self.simulator.observe()[0], self._report()

    def step(self, action: Any) -> tuple[NDArray[Any], float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("no episode is running: call reset() before step()")
        simulator = self.simulator
        action = numeric_array("the action", action)
        if action.shape != simulator.interface.form.shape:
            raise InputError(f"the action has shape {action.shape}, but must have {self.action_space.shape}")
        simulator.step(action[None])
        info = self._report()
        reward = simulator.worlds.reward.item() * simulator.settings.reward_scale
        return simulator.observe()[0], reward, not self._running, False, info

    def action_masks(self) -> Flags:
        """Which `index` actions, or which entries of each slot of a `ranking` in turn, are allowed and in stock."""
        return self.simulator.masks()[0]

    def render(self) -> Any:
        return self.simulator.render(0, self.render_mode) if self.render_mode else None

    def _report(self) -> dict[str, Any]:
        worlds, settings = self.simulator.worlds, self.simulator.settings
        self._running = not worlds.ended.item()
        info: dict[str, Any] = {"step": worlds.step.item(), "picked": worlds.picked.item()}
        if self.simulator.reports_ranking:
            info["ranking"] = worlds.shown[:, 0].astype(np.int64)
        if (seen := self.simulator.draws.seen) is not None:
            info["segment"] = seen.item()
        if settings.regret:
            info["regret"] = self.simulator.regrets.item()
        if self.render_mode == "human":
            self.render()
        return info
