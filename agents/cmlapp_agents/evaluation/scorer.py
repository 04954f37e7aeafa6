"""Score one agent after another in the same market, which is solved only once."""

from contextlib import suppress
from typing import Any

from cmlapp_agents.evaluation.evaluate import measure
from cmlapp_agents.evaluation.on_tasks import HELD_OUT_SEED, baselines, held_out_episodes
from cmlapp_agents.evaluation.reference import required_reference
from cmlapp_agents.factory import make_agent
from cmlapp_gym import InputError, TooLargeError
from cmlapp_gym.envs.regret import Regret
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.solvers.exact.state_space import TABLE_WORK, StateSpace


class Scorer:
    def __init__(self, task: Any, customers: Any = None) -> None:
        self._problem = resolve(task, customers=customers)
        self._market = self._problem.market
        self._episodes = held_out_episodes(self._market)
        self._table = None  # Monte Carlo by regret finds it again for as long as it is held
        if StateSpace(self._market, for_optimum=True).work <= TABLE_WORK:
            with suppress(TooLargeError):
                self._table = Regret(self._market)
        if name := self._problem.unchanged_task:
            self._reference = baselines()[name].reference
        elif self._table:
            self._reference = self._table.optimum
        else:
            self._reference = required_reference(self._market).value
        if self._reference <= 0:
            raise InputError(f"the best that this market allows is {self._reference:g}, so a share of it means nothing")

    def share(self, agent: Any) -> float:
        """Shown draws are played as they are. To take their luck out, each would have to be solved again."""
        player = make_agent(agent, self._problem)
        (found,) = measure([player], self._episodes, HELD_OUT_SEED, False, prefer_exact=True, work_for_draws=0)
        return found.evaluation.value / self._reference
