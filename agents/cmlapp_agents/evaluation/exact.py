"""An agent's exact value, by backward induction over every state."""

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.evaluation.rehearsal import Rehearsal
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import ForAll
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.exact.solution import policy_value
from cmlapp_gym.solvers.exact.state_space import StateSpace

_ASKED_AGAIN = 32  # states of each piece


class _UnrepeatableError(Exception):
    pass


def is_quickly_exact(agent: Agent) -> bool:
    """Asking Python costs far more than a backup, so those budgets are smaller. Each comes to a few seconds."""
    seconds = 0.12 if agent.takes_batches else 0.002
    if isinstance(agent, CompiledAgent):
        seconds = 0.4
    space = StateSpace(agent.market, for_optimum=False)
    searches = isinstance(agent, CompiledAgent) and isinstance(agent.played, ForAll)
    return space.work + (space.backups * agent.market.audience.step_work if searches else 0) <= seconds * SECOND


def exact_value(agent: Agent, rehearsal: Rehearsal | None, progress: bool) -> float | None:
    """None if the agent is not deterministic, or proves not to be."""

    def policy(states: States) -> Ints:
        rankings = agent.rankings(states)
        if rehearsal and not (rehearsal.agrees_with(states, rankings) and _repeats(agent, states, rankings)):
            raise _UnrepeatableError
        return rankings

    if not agent.deterministic:
        return None
    try:
        return policy_value(agent.market, policy, parallel=isinstance(agent, CompiledAgent), progress=progress)
    except _UnrepeatableError:
        agent.mark_stateful()
        return None


def _repeats(agent: Agent, states: States, rankings: Ints) -> bool:
    """For the states that a rehearsal does not reach. One change may be a tie, tipped by the size of the batch."""
    sample = np.arange(_ASKED_AGAIN) * len(rankings) // _ASKED_AGAIN
    changed = len(set(sample[(agent.rankings(states.among(sample)) != rankings[sample]).any(axis=1)]))
    may_be_a_tie = changed == 1 and len(rankings) >= _ASKED_AGAIN
    return not changed or (may_be_a_tie and bool((agent.rankings(states) == rankings).all()))
