"""A policy as an agent. It sees and acts through the environment's own code, so the two cannot disagree."""

import copy
import inspect
from contextlib import nullcontext, suppress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cmlapp_agents.agent import Agent
from cmlapp_agents.policies.origin import Origin
from cmlapp_agents.policies.torch_settings import one_thread, seeded
from cmlapp_gym import InputError
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import display_rows, numeric_array
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.states import States

Array = NDArray[Any]
_PROBES = 32


class PolicyAgent(Agent):
    """``policy`` has SB3's ``predict``, or is a function from a batch of observations to a batch of actions."""

    is_ours = False

    def __init__(self, name: str, origin: Origin, policy: Any, *, deterministic: bool = True, seed: int = 0) -> None:
        super().__init__(name, origin.interface.market)
        self.origin, self._policy = origin, policy
        self._keywords = _keywords_of(policy.predict) if hasattr(policy, "predict") else None
        self._asks_to_sample = not deterministic
        self._samples = not (deterministic and getattr(policy, "deterministic", True))
        self._generator = np.random.default_rng(seed)
        self._memory: Any = None  # of a recurrent policy, after the steps below
        self._last_steps = np.empty(0, np.int64)

        self._batch_size: int | None = None  # the only one that the policy takes, if it keeps a row for each episode
        self.learns = self.market.hides_draw and origin.interface.observation == "products"
        start = states_at(self.market, np.tile(self.market.downloads, (_PROBES, 1)), np.zeros(_PROBES, np.int64))
        start = start._replace(
            segments=np.arange(_PROBES) % len(self.market.segments) if self.market.personalised else None
        )
        actions, memory = self._ask(start)
        again, _ = self._ask(start)
        self._recurrent = memory is not None
        self.reads_last_visit = origin.interface.observation == "last-visit"
        self.deterministic = not (self._samples or self._recurrent or self.reads_last_visit)
        if not (self._samples or np.array_equal(actions, again, equal_nan=True)):
            self._samples = True
            self.mark_stateful()
        if not (self.is_ours or self._takes_another_batch_size(start)):
            if self.deterministic:
                self.mark_stateful()
            self.largest_batch = self._batch_size = _PROBES

    def _takes_another_batch_size(self, start: States) -> bool:
        try:
            self.for_episodes(0)._ask(start.among(np.arange(_PROBES + 1) % _PROBES))  # noqa: SLF001
        except Exception:  # it has just answered these very states, so only their number can be the cause
            return False
        return True

    def for_episodes(self, seed: int) -> Self:
        twin = copy.copy(self)
        vars(twin).update(_generator=np.random.default_rng(seed), _memory=None)
        return twin

    def rankings(self, states: States) -> Ints:
        steps = states.steps
        if self._recurrent and not steps.any():
            self._memory = None
        elif self._memory is not None and (
            len(steps) != len(self._last_steps) or (steps * (steps - self._last_steps - 1)).any()
        ):
            raise InputError(f"{self.name} is recurrent, so it must be asked about each step of its episodes in turn")
        actions, self._memory = self._ask(states)
        self._last_steps = steps
        return display_rows(self.market, self.origin.interface.form.rankings(actions, states), states.downloads)

    def _ask(self, states: States) -> tuple[Array, Any]:
        rows = len(states.steps)
        if self._batch_size and rows < self._batch_size:
            actions, memory = self._ask(states.among(np.arange(self._batch_size) % rows))
            return actions[:rows], memory
        observations = self.origin.interface.observe(states)
        counts, steps = states.downloads, states.steps
        if self.origin.prepare:
            observations = self.origin.prepare(observations)
        with one_thread(), seeded(int(self._generator.integers(2**32))) if self._samples else nullcontext():
            actions, memory = self._call(observations, counts, steps)
        actions = numeric_array(
            "the policy's actions", actions.detach().cpu() if hasattr(actions, "detach") else actions
        )
        shape = (len(counts), *self.origin.interface.form.shape)
        if actions.shape != shape:
            raise InputError(
                f"{self.name} answered {len(counts)} observations with actions of shape {actions.shape}, "
                f"but a batch of the form {self.origin.interface.action} has {shape}"
            )
        return actions, memory

    def _call(self, observations: Array, counts: Ints, steps: Ints) -> tuple[Any, Any]:
        if self._keywords is None:
            answer = self._policy(observations)
        else:
            given = {"state": self._memory, "episode_start": steps == 0, "deterministic": not self._asks_to_sample}
            if "action_masks" in self._keywords:
                given["action_masks"] = self.origin.interface.masks(counts)
            answer = self._policy.predict(observations, **{key: given[key] for key in given if key in self._keywords})
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return answer, None
        if self._keywords is None and answer[1] is not None:
            raise InputError(f"{self.name} gives more than actions. A recurrent policy needs SB3's predict(state=).")
        return answer


def takes(function: Any, arguments: int) -> bool:
    """Whether it can be called with so many. One that does not say is given the benefit of the doubt."""
    try:
        with suppress(ValueError):
            inspect.signature(getattr(function, "forward", function)).bind(*range(arguments))
    except TypeError:
        return False
    return True


def _keywords_of(predict: Any) -> set[str]:
    parameters = inspect.signature(predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {*parameters, *(("state", "episode_start", "deterministic") if takes_any else ())}
