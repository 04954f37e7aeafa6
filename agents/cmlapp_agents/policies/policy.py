"""A policy as an agent. It sees and acts through the environment's own code, so the two cannot disagree."""

import copy
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

import numpy as np

from cmlapp_agents.agent import Agent, Needs
from cmlapp_agents.policies.chances import (
    ActionChances,
    Array,
    as_displays,
    categorical_chances,
    checked_chances,
    has_sb3s_predict,
    policy_array,
    require_no_nan,
)
from cmlapp_agents.policies.in_jax import in_one_size, runs_in_jax
from cmlapp_agents.policies.origin import Origin, model_behind
from cmlapp_agents.policies.sb3_noise import NoiseByEpisode, epsilon_greedy_chances
from cmlapp_agents.policies.torch_settings import seeded
from cmlapp_gym import InputError
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import display_rows, state_text
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.enumeration import MOST_INDICES
from cmlapp_gym.market.outcomes import RandomDisplay
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.threads import one_torch_thread

_PROBES = 32


class PolicyAgent(Agent):
    """``policy`` has SB3's ``predict`` or our ``action_chances``, or is a function from observations to actions."""

    needs = Needs(is_ours=False)

    def __init__(self, name: str, origin: Origin, policy: Any, *, deterministic: bool = True, seed: int = 0) -> None:
        super().__init__(name, origin.interface.market)
        self.origin, self.policy = origin, policy
        self._keywords = _keywords_of(policy.predict) if hasattr(policy, "predict") else None
        self._asks_to_sample, self._model = not deterministic, model_behind(policy)
        if self._model is not policy:  # its `predict` alone, which samples unless it is told otherwise
            self._asks_to_sample = has_sb3s_predict(self._model) and not _is_told_not_to_sample(policy)
        self._chances: Callable[..., Any] | None = getattr(policy, "action_chances", None)
        if self._asks_to_sample and not self._chances:
            self._chances = epsilon_greedy_chances(self._model)
        self._plays_its_chances = self._chances is not None
        if self._asks_to_sample and not self._chances and self._model is policy:
            self._chances = categorical_chances(policy)
        is_random = self._plays_its_chances or self._asks_to_sample or not getattr(policy, "deterministic", True)
        self.samples = is_random or not deterministic
        needs_noise = self._asks_to_sample and NoiseByEpisode.is_needed_by(self._model)
        self._noise = NoiseByEpisode(self._model) if needs_noise else None
        self._is_jax = False
        self._generator = np.random.default_rng(seed)
        self._memory: Any = None  # of a recurrent policy, after the steps below
        self._last_steps = np.empty(0, np.int64)
        self._batch_size: int | None = None  # the only one that the policy takes, if it keeps a row for each episode
        seen = origin.interface.observation
        self.needs = self.needs._replace(
            learns=self.market.hides_draw and seen == "products",
            reads_last_visit=seen == "last-visit",
            remembers=self.needs.is_ours and seen == "last-visit",
        )
        self._probe()

    def _probe(self) -> None:
        """Ask about the start, to find out whether the policy is recurrent, random, or bound to one size of batch."""
        market = self.market
        start = states_at(market, np.tile(market.downloads, (_PROBES, 1)), np.zeros(_PROBES, np.int64))
        start = start._replace(segments=np.arange(_PROBES) % len(market.segments) if market.personalised else None)
        actions, memory = self._ask(start)
        again, _ = self._ask(start)
        self._recurrent = memory is not None
        self.deterministic = not (self.samples or self._recurrent or self.needs.reads_last_visit)
        chances = self.action_chances(start)
        if chances and chances.options <= MOST_INDICES and not self.needs.reads_last_visit:
            self.needs = self.needs._replace(known_options=chances.options)
        if not (self.samples or np.array_equal(actions, again)):
            self.mark_stateful()
        if self.needs.is_ours:
            return

        def ask_about(rows: int) -> None:
            self.for_episodes(0)._ask(start.among(np.arange(rows) % _PROBES))  # noqa: SLF001

        try:
            ask_about(_PROBES + 1)
        except Exception:  # it has just answered these very states, so only their number can be the cause
            if self.needs.has_exact_value:
                self.mark_stateful()
            self.needs, self._batch_size = self.needs._replace(largest_batch=_PROBES), _PROBES
        self._is_jax = self.needs.has_exact_value and runs_in_jax(ask_about)

    def mark_stateful(self) -> None:
        self.samples, self._is_jax = True, False
        super().mark_stateful()

    def for_episodes(self, seed: int) -> Self:
        twin = copy.copy(self)
        noise = self._noise and NoiseByEpisode(self._model)
        vars(twin).update(_generator=np.random.default_rng(seed), _memory=None, _noise=noise)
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
        with one_torch_thread():
            answer = self._naming_nans(
                lambda some: self._answer(chances, some, **self._masks(some, for_chances=True)), states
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
            seeding = seeded(int(self._generator.integers(2**32))) if self.samples else nullcontext()
            with one_torch_thread(), seeding, self._noise.at(states.steps) if self._noise else nullcontext():
                actions, memory = self._naming_nans(self._call, states)
        actions, shape = policy_array("the policy's actions", actions), (rows, *self.origin.interface.form.shape)
        if actions.shape != shape:
            raise InputError(
                f"{self.name} answered {rows} observations with actions of shape {actions.shape}, "
                f"but a batch of the form {self.origin.interface.action} has {shape}"
            )
        require_no_nan(f"the action of {self.name}", actions, states)
        return actions, memory

    def _answer(self, function: Callable[..., Any], states: States, **keywords: Any) -> Any:
        observations = self.observe(states)
        return in_one_size(function, observations, **keywords) if self._is_jax else function(observations, **keywords)

    def _call(self, states: States) -> tuple[Any, Any]:
        if self._keywords is None:
            answer = self._answer(self.policy, states)
        else:
            given = {
                "state": self._memory,
                "episode_start": states.steps == 0,
                "deterministic": not self._asks_to_sample,
            }
            given = {key: given[key] for key in given if key in self._keywords}
            answer = self._answer(self.policy.predict, states, **given, **self._masks(states, for_chances=False))
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return answer, None
        if self._keywords is None and answer[1] is not None:
            raise InputError(f"{self.name} gives more than actions. A recurrent policy needs SB3's predict(state=).")
        return answer

    def _masks(self, states: States, for_chances: bool) -> dict[str, Array]:
        is_its_own = self._plays_its_chances and for_chances
        wanted = _keywords_of(self._chances) if is_its_own else self._keywords or ()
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


def _is_told_not_to_sample(predict: Any) -> bool:
    return bool(getattr(predict, "keywords", {}).get("deterministic"))


def _keywords_of(predict: Any) -> set[str]:
    parameters = inspect.signature(predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {*parameters, *(("state", "episode_start", "deterministic") if takes_any else ())}
