"""A policy as an agent. It sees and acts through the environment's own code, so the two cannot disagree."""

import copy
import inspect
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, Self

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.policies.chances import (
    ActionChances,
    Array,
    as_displays,
    categorical_chances,
    checked_chances,
    policy_array,
    require_no_nan,
)
from cmlapp_agents.policies.origin import Origin
from cmlapp_agents.policies.padding import PaddedForJax
from cmlapp_agents.policies.torch_settings import one_thread, seeded
from cmlapp_gym import InputError
from cmlapp_gym.envs.actions import MOST_INDICES
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import display_rows, state_text
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States

_PROBES = 32


class PolicyAgent(Agent):
    """``policy`` has SB3's ``predict`` or our ``action_chances``, or is a function from observations to actions."""

    is_ours = False

    def __init__(self, name: str, origin: Origin, policy: Any, *, deterministic: bool = True, seed: int = 0) -> None:
        super().__init__(name, origin.interface.market)
        self.origin, self.policy = origin, policy
        self._keywords = _keywords_of(policy.predict) if hasattr(policy, "predict") else None
        self._asks_to_sample, self._plays_its_chances = not deterministic, hasattr(policy, "action_chances")
        self.samples = self._plays_its_chances or not (deterministic and getattr(policy, "deterministic", True))
        self._chances: Callable[..., Any] | None = None
        if self._plays_its_chances:
            self._chances = PaddedForJax(policy.action_chances)
        elif self._asks_to_sample:
            self._chances = categorical_chances(policy)
        self._function = PaddedForJax(policy)
        self._generator = np.random.default_rng(seed)
        self._memory: Any = None  # of a recurrent policy, after the steps below
        self._last_steps = np.empty(0, np.int64)
        self._batch_size: int | None = None  # the only one that the policy takes, if it keeps a row for each episode
        self.learns = self.market.hides_draw and origin.interface.observation == "products"
        self.reads_last_visit = origin.interface.observation == "last-visit"
        self._probe()

    def _probe(self) -> None:
        """Ask about the start, to find out whether the policy is recurrent, random, or bound to one size of batch."""
        market = self.market
        start = states_at(market, np.tile(market.downloads, (_PROBES, 1)), np.zeros(_PROBES, np.int64))
        start = start._replace(segments=np.arange(_PROBES) % len(market.segments) if market.personalised else None)
        actions, memory = self._ask(start)
        again, _ = self._ask(start)
        self._recurrent = memory is not None
        self.deterministic = not (self.samples or self._recurrent or self.reads_last_visit)
        if (chances := self.action_chances(start)) and chances.options <= MOST_INDICES and not self.reads_last_visit:
            self.known_options = chances.options
        if not (self.samples or np.array_equal(actions, again)):
            self.mark_stateful()
        if not (self.is_ours or self._takes_another_batch_size(start)):
            if self.has_exact_value:
                self.mark_stateful()
            self.largest_batch = self._batch_size = _PROBES

    def _takes_another_batch_size(self, start: States) -> bool:
        try:
            self.for_episodes(0)._ask(start.among(np.arange(_PROBES + 1) % _PROBES))  # noqa: SLF001
        except Exception:  # it has just answered these very states, so only their number can be the cause
            return False
        return True

    def mark_stateful(self) -> None:
        self.samples = True
        super().mark_stateful()

    def for_episodes(self, seed: int) -> Self:
        twin = copy.copy(self)
        vars(twin).update(_generator=np.random.default_rng(seed), _memory=None)
        return twin

    def rankings(self, states: States) -> Ints:
        rankings = self.origin.interface.form.rankings(self.actions(states), states)
        return display_rows(self.market, rankings, states.downloads)

    def random_display(self, states: States) -> RandomDisplay:
        if chances := self.action_chances(states):
            return as_displays(self.origin.interface, states, chances)
        return super().random_display(states)

    def actions(self, states: States) -> Array:
        """In the policy's own form."""
        steps = states.steps
        if self._recurrent and not steps.any():
            self._memory = None
        elif self._memory is not None and (
            len(steps) != len(self._last_steps) or (steps * (steps - self._last_steps - 1)).any()
        ):
            raise InputError(f"{self.name} is recurrent, so it must be asked about each step of its episodes in turn")
        actions, self._memory = self._ask(states)
        self._last_steps = steps
        return actions

    def action_chances(self, states: States) -> ActionChances | None:
        """None unless it samples, and tells its chances."""
        if (chances := self._chances) is None:
            return None
        with one_thread():
            answer = self._naming_nans(
                lambda some: chances(self.observe(some), **self._masks(some, for_chances=True)), states
            )
        return checked_chances(self.name, answer, self.origin.interface, states)

    def observe(self, states: States) -> Array:
        """As the policy was trained to see them."""
        observations = self.origin.interface.observe(states)
        return self.origin.prepare(observations) if self.origin.prepare else observations

    def _ask(self, states: States) -> tuple[Array, Any]:
        rows = len(states.steps)
        if self._batch_size and rows < self._batch_size:
            actions, memory = self._ask(states.among(np.arange(self._batch_size) % rows))
            return actions[:rows], memory
        if self._plays_its_chances and (chances := self.action_chances(states)):
            actions, memory = chances.sample(self._generator), None
        else:
            with one_thread(), seeded(int(self._generator.integers(2**32))) if self.samples else nullcontext():
                actions, memory = self._naming_nans(self._call, states)
        actions, shape = policy_array("the policy's actions", actions), (rows, *self.origin.interface.form.shape)
        if actions.shape != shape:
            raise InputError(
                f"{self.name} answered {rows} observations with actions of shape {actions.shape}, "
                f"but a batch of the form {self.origin.interface.action} has {shape}"
            )
        require_no_nan(f"the action of {self.name}", actions, states)
        return actions, memory

    def _call(self, states: States) -> tuple[Any, Any]:
        if self._keywords is None:
            answer = self._function(self.observe(states))
        else:
            given = {
                "state": self._memory,
                "episode_start": states.steps == 0,
                "deterministic": not self._asks_to_sample,
            }
            given = {key: given[key] for key in given if key in self._keywords}
            answer = self.policy.predict(self.observe(states), **given, **self._masks(states, for_chances=False))
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return answer, None
        if self._keywords is None and answer[1] is not None:
            raise InputError(f"{self.name} gives more than actions. A recurrent policy needs SB3's predict(state=).")
        return answer

    def _masks(self, states: States, for_chances: bool) -> dict[str, Array]:
        is_its_own = self._plays_its_chances and for_chances
        wanted = _keywords_of(self.policy.action_chances) if is_its_own else self._keywords or ()
        return {"action_masks": self.origin.interface.masks(states.downloads)} if "action_masks" in wanted else {}

    def _naming_nans(self, ask: Callable[[States], Any], states: States) -> Any:
        """torch refuses a network's NaN before we see it. Halving the batch then finds a state that gives one."""
        try:
            return ask(states)
        except ValueError as error:
            if isinstance(error, InputError) or "nan" not in str(error).partition("found invalid values")[2]:
                raise
        if len(states.steps) > 1 and self._memory is None:
            for half in np.array_split(np.arange(len(states.steps)), 2):
                self._naming_nans(ask, states.among(half))
        raise InputError(f"there is a NaN in the network of {self.name} {state_text(states, 0)}")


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
