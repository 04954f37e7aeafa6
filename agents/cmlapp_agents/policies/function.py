"""A user's function of the counts and the step, as an agent."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from cmlapp_agents.agent import Agent, Needs
from cmlapp_agents.policies.chances import require_no_nan
from cmlapp_gym import InputError, Market
from cmlapp_gym.checks import takes
from cmlapp_gym.errors import brief
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import display_rows, numeric_array
from cmlapp_gym.market.states import States


class FunctionAgent(Agent):
    """A user's function of (downloads, step), or an object with such an ``act`` method.

    It gets one state at a time unless it has ``batched = True``: a function written for one state often
    takes a batch without complaint, and answers wrongly. If it has the argument ``segment``, it gets that index.
    """

    def __init__(self, policy: Any, market: Market) -> None:
        super().__init__(name_of(policy), market)
        self._act: Callable[..., Any] = getattr(policy, "act", policy)
        if not callable(self._act) or isinstance(policy, type):
            raise InputError(f"an agent is a name, a folder, a function or an object with act(); not {brief(policy)}")
        self._takes_segment = market.personalised and _takes_segment(self.name, self._act)
        batched, deterministic = bool(getattr(policy, "batched", False)), bool(getattr(policy, "deterministic", True))
        self.needs = Needs(deterministic, is_ours=False, takes_batches=batched)
        if not (deterministic or batched):  # a memory of single states can follow only one episode
            self.needs = self.needs._replace(largest_batch=1)

    def rankings(self, states: States) -> Ints:
        market = self.market
        counts, steps = states.downloads, states.steps
        segments = states.segments if self._takes_segment else None
        if self.needs.takes_batches:
            rankings = np.empty((len(counts), market.capacity), np.int64)
            for step in np.unique(steps).tolist():
                rows = np.flatnonzero(steps == step)
                seen = {} if segments is None else {"segment": segments[rows]}
                answers = numeric_array("the agent's ranking", self._act(counts[rows], step, **seen))
                if answers.shape[:1] == rows.shape:
                    require_no_nan(f"the ranking of {self.name}", answers, states.among(rows))
                rankings[rows] = display_rows(market, answers, counts[rows])
            return rankings
        actions = np.full((len(counts), market.capacity), float(market.n_products))
        for index, (action, row, step) in enumerate(zip(actions, counts.copy(), steps.tolist(), strict=True)):
            seen = {} if segments is None else {"segment": segments[index].item()}
            ranking = numeric_array("the agent's ranking", self._act(row, step, **seen))
            if ranking.ndim != 1 or len(ranking) > market.capacity:
                raise InputError(
                    f"the agent's ranking has shape {ranking.shape}, but there are {market.capacity} slots"
                )
            action[: len(ranking)] = ranking
        require_no_nan(f"the ranking of {self.name}", actions, states)
        return display_rows(market, actions, counts)


def _takes_segment(name: str, act: Callable[..., Any]) -> bool:
    if not (takes(act, 2) or takes(act, 2, "segment")):
        signature = inspect.signature(act)
        raise InputError(f"{name} must take (downloads, step) or (downloads, step, segment), but takes {signature}")
    return takes(act, 2, "segment", if_unknown=False)


def name_of(policy: Any) -> str:
    return str(getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__))
