"""What the single and the vector environment share: their ids, their arguments, and the options of ``reset``."""

import dataclasses
import json
import warnings
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from cmlapp_gym import checks
from cmlapp_gym.envs.interface import SCALE_OF_A_SPACE, Interface
from cmlapp_gym.envs.simulator import METADATA, Settings, Simulator
from cmlapp_gym.errors import InputError, InputWarning, brief, unknown
from cmlapp_gym.kernels.arrays import Flags, Ints
from cmlapp_gym.market.arguments import require_same_shape
from cmlapp_gym.market.drawn import with_values_of
from cmlapp_gym.market.fields.declared import FIELDS
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.storage.encoding import TableOptions

_FOR_THE_MARKET = (*FIELDS, *TableOptions._fields)
_OPTIONS = ("downloads", "step", "misses", "market")


class UnknownKeywordError(InputError, TypeError):
    """TorchRL tries keywords of its own, and goes on without them only after Python's usual error."""


def settings_of(market: Any, *, reward_scale: float, regret: bool, **keywords: Any) -> Settings:
    """From an environment's arguments."""
    known = dict.fromkeys((*Settings._fields, "render_mode", *_FOR_THE_MARKET))
    for key in keywords:
        if key not in known:
            raise UnknownKeywordError(f"unexpected keyword argument {key!r}: {unknown('keyword', key, known)}")
    problem = resolve(market, **keywords)
    if not isinstance(regret, bool | np.bool_):
        raise InputError(f"regret is {brief(regret)}, but must be True or False")
    forms = problem.forms_of_an_environment()
    return Settings(problem.market, **forms, reward_scale=_scale(reward_scale), regret=regret)


class Configured:
    simulator: Simulator  # of the episodes now running
    render_mode: str | None
    observation_space: Any
    _next: Simulator  # the same, unless a setting has changed since the last reset
    _seen_in: spaces.Box  # the space of one world's observations
    _acts_in: spaces.Space[Any]  # and of its actions
    _spec: EnvSpec | None = None

    def _configure(self, settings: Settings, count: int, render_mode: str | None) -> None:
        self.simulator = self._next = Simulator(settings, count)
        self.render_mode = render_mode and checks.option("render_mode", render_mode, METADATA["render_modes"])
        self._seen_in, self._acts_in = self.simulator.interface.observation_space(), self.interface.action_space()
        setattr(self._acts_in, SCALE_OF_A_SPACE, self.reward_scale)

    @property
    def market(self) -> Market:
        """Set it to another of the same shape, and the next reset starts there. If that has no customers, ours stay."""
        return self._next.market

    @market.setter
    def market(self, market: Any) -> None:
        self._next = self._in_market(market)

    @property
    def reward_scale(self) -> float:
        """Multiplies every reward. A new one applies from the next reset."""
        return self._next.settings.reward_scale

    @reward_scale.setter
    def reward_scale(self, scale: float) -> None:
        self._next = self._changed(reward_scale=_scale(scale))
        setattr(self._acts_in, SCALE_OF_A_SPACE, self.reward_scale)

    @property
    def interface(self) -> Interface:
        return self.simulator.interface

    def drawn_market(self, index: int = 0) -> Market:
        """The true market of the running episode, in the copy ``index``. Under `hidden`, it is not for the agent."""
        return with_values_of(self.simulator.market, self.simulator.draws.truth, index)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Minari stores a spec as JSON, so a market that JSON cannot hold goes in as its fields."""
        self._spec = spec and dataclasses.replace(spec, kwargs=_plain_keywords(spec.kwargs, self._next.market))

    def _in_market(self, source: Any) -> Simulator:
        market = resolve(source).market
        if self.market.customers and not market.has_other_customers:
            market = market.replace(customers=self.market.customers)
        require_same_shape("the environment", self.market, market)
        changed = self._changed(market=market)
        if changed.interface.form.space() != self.simulator.interface.form.space():
            raise InputError(f"this market, with display {market.display} and its rules, has other indices")
        if changed.interface.observation_space().shape != self._seen_in.shape:
            raise InputError("the features of this market show other segments than this environment's do")
        return changed

    def _changed(self, **changes: Any) -> Simulator:
        settings = self._next.settings._replace(**changes)
        unchanged = settings == self.simulator.settings
        return self.simulator if unchanged else Simulator(settings, len(self.simulator.regrets))

    def _restart(self, mask: Flags, options: Mapping[str, Any] | None = None) -> None:
        """Start new episodes. New settings wait until all worlds start together. Bad options change nothing."""
        if not options and self._next is self.simulator:
            self.simulator.restart(mask)
            return
        options, whole = options or {}, bool(mask.all())
        if others := [key for key in options if key not in _OPTIONS]:
            warnings.warn(
                f"reset ignores the option {brief(others[0])}. It takes {', '.join(_OPTIONS)}.", InputWarning, 3
            )
        if "market" in options and not whole:
            raise InputError("all environments share one market, so a reset to another must cover them all")
        simulator = self._next if whole else self.simulator
        if "market" in options:
            simulator = self._in_market(options["market"])
        start = simulator.start_from(options.get("downloads"), options.get("step", 0), options.get("misses"), mask)
        if whole:
            simulator.worlds.stream[:] = self.simulator.worlds.stream
            simulator.draw_streams[:] = self.simulator.draw_streams
            self.simulator = self._next = simulator
        simulator.restart(mask, start)
        if simulator.settings.observation == "downloads" and mask.any():  # its space must hold all counts to come
            highest = (start.downloads + simulator.market.horizon - start.steps[:, None]).max(axis=0)
            if (highest > self._seen_in.high).any():
                self._widen_observation_space(np.maximum(highest, self._seen_in.high))

    def _widen_observation_space(self, highest: Ints) -> None:
        """In place, since wrappers, vectors of environments and replay buffers keep the space that they were given."""
        for space in (self._seen_in, self.observation_space):
            wider = spaces.Box(0, np.broadcast_to(highest, space.shape), dtype=np.int64, seed=space.np_random)
            vars(space).update(vars(wider))
        warnings.warn(
            f"this episode can reach a count of {highest.max():,}, so the observation space was widened. A wrapper "
            "that made its own space from ours still has the old bounds. To avoid that, make the environment with "
            "the highest downloads= and horizon= that you will reset to.",
            InputWarning,
            4,
        )


def _scale(scale: Any) -> float:
    return checks.number("reward_scale", scale, checks.Range(-1e300, 1e300))


def _plain_keywords(keywords: Mapping[str, Any], market: Market) -> dict[str, Any]:
    plain = {key: value.value if isinstance(value, Enum) else value for key, value in keywords.items()}
    if market.segments and market.customer_functions:  # which fields would hold only by their names
        return plain
    if customers := market.customers:
        plain["customers"] = customers.description if customers.is_built_in else customers.function
    try:
        json.dumps({key: plain[key] for key in plain if key != "customers"})
    except (TypeError, ValueError):
        kept = {key: plain[key] for key in plain if key == "customers" or key not in _FOR_THE_MARKET}
        return kept | {"market": market.plain_fields()}
    return plain
