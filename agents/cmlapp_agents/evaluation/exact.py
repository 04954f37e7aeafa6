"""An agent's exact value, over every state."""

from contextlib import suppress

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.evaluation.rehearsal import Rehearsal
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import InputError
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.outcomes import RandomDisplay, mean_visibility
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.solvers.exact.forward import follow
from cmlapp_gym.solvers.exact.graph import StateGraph
from cmlapp_gym.solvers.exact.solution import evaluable_states, policy_value

_ASKED_AGAIN = 32  # states of each piece


class UnrepeatableError(Exception):
    """The agent has answered one state in two ways, and is now marked as stateful."""


class Watched:
    """An agent's answers, each held against those that it gave before."""

    def __init__(self, agent: Agent, rehearsal: Rehearsal | None) -> None:
        self._agent, self._rehearsal = agent, rehearsal

    def rankings(self, states: States) -> Ints:
        rankings, rehearsal = self._agent.rankings(states), self._rehearsal
        self._require(not rehearsal or (rehearsal.agrees_with(states, rankings) and self._repeats(states, rankings)))
        return rankings

    def random_display(self, states: States) -> RandomDisplay:
        agent = self._agent
        if agent.deterministic:
            return RandomDisplay.certain(self.rankings(states))
        display = agent.random_display(states)
        self._require(agent.needs.is_ours or self._repeats_its_chances(states, display))
        return display

    def _require(self, repeats: bool) -> None:
        if not repeats:
            self._agent.mark_stateful()
            raise UnrepeatableError

    def _repeats(self, states: States, rankings: Ints) -> bool:
        """For the states that a rehearsal does not reach. One change may be a tie, tipped by the size of the batch."""
        sample = _sample_of(states)
        changed = len(set(sample[(self._agent.rankings(states.among(sample)) != rankings[sample]).any(axis=1)]))
        may_be_a_tie = changed == 1 and len(rankings) >= _ASKED_AGAIN
        return not changed or (may_be_a_tie and bool((self._agent.rankings(states) == rankings).all()))

    def _repeats_its_chances(self, states: States, display: RandomDisplay) -> bool:
        market, sample = self._agent.market, _sample_of(states)[::-1]
        first = RandomDisplay(display.rankings[sample % len(display.rankings)], display.chances[sample])
        try:
            again = self._agent.random_display(states.among(sample))
        except Exception:  # it has just answered these very states
            return False
        before, now = (mean_visibility(market, states.downloads[sample], each) for each in (first, again))
        unlike = np.abs(before - now).max(axis=1)
        allowed = 1 if len(states.steps) >= _ASKED_AGAIN else 0  # a tie, tipped by the size of the batch
        return len(set(sample[unlike > 1e-4 * market.model.visibility[0]])) <= allowed


def _sample_of(states: States) -> Ints:
    return np.arange(_ASKED_AGAIN) * len(states.steps) // _ASKED_AGAIN


def exact_value(agent: Agent, rehearsal: Rehearsal | None, progress: bool) -> float | None:
    """None if the agent has none, or proves to keep a memory."""
    watched, market = Watched(agent, rehearsal), agent.market
    with suppress(UnrepeatableError):
        if agent.deterministic and not market.has_other_customers:
            return policy_value(market, watched.rankings, parallel=isinstance(agent, CompiledAgent), progress=progress)
        if agent.needs.has_exact_value:
            value = 0.0
            with progress_bar(agent.name, evaluable_states(market).backups, progress) as advance:
                for layer in follow(StateGraph(market), watched.random_display, max(1, agent.needs.known_options)):
                    value += float(layer.chance @ layer.profit)
                    advance(len(layer.nodes))
            return value
    return None


def no_exact_value(agent: Agent) -> InputError:
    return InputError(
        f"{agent.name} is recurrent, reads the last visit, or is not deterministic and does not tell its chances. "
        "So it has no exact evaluation. Give episodes."
    )
