"""How a policy is to be valued. Every choice that an evaluation makes by the size of its market is made here."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.rollouts import episode_work, told_markets
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import ForAll
from cmlapp_gym import InputError, Market, TooLargeError, checks
from cmlapp_gym.runtime.work import SECOND, WEIGHED_SLOT
from cmlapp_gym.solvers.exact.state_space import StateSpace, work_to_ask

MOST_EPISODES, MOST_WORK = 10**8, 500 * SECOND
PLANNED_DRAWS = 100
_SMALL_TABLE = 0.4 * SECOND  # of every state's optimum. It then takes under half a gigabyte
_WORK_TO_SOLVE = 10 * SECOND  # for the tables of all draws; or for a diagnosis's one, if the memory allows
_WORK_FOR_CHANCES = 2 * SECOND
_FEWEST_FOR_REGRET = 50  # episodes. Much regret may lie in rare slips, which fewer would miss, and call it certain


class Aim(Enum):
    VALUE = auto()
    COMPARISON = auto()  # whose reference needs each draw solved in any case
    DIAGNOSIS = auto()  # which needs the optimum's table, even where that takes out no luck


class Method(NamedTuple):
    """The first that is allowed is tried. It fails if the agent proves to keep a memory, or the memory is short."""

    exactly: bool
    by_regret: bool  # Monte Carlo in which an episode counts as the optimum less the regret of each display
    repeats: int  # of each episode, in any Monte Carlo


def method_for(agent: Agent, episodes: int, *, may_choose: bool, aim: Aim = Aim.VALUE) -> Method:
    """Unless it ``may_choose``, the user has asked for just so many episodes."""
    market, table = agent.market, _work_of_a_table(agent.market)
    exactly = may_choose and _is_quickly_exact(agent)
    repeats = affordable_repeats(agent) if may_choose and is_judged_by_draw(market) else 1
    if aim is Aim.DIAGNOSIS:
        most = _SMALL_TABLE if market.shows_draw else _WORK_TO_SOLVE
        return Method(exactly and table <= most, table <= most, repeats)

    has_luck = market.counts_matter or market.hides_draw or market.personalised or market.no_purchase == "stop"
    if market.shows_draw:
        is_worth_it = aim is Aim.COMPARISON or episodes * table <= _WORK_TO_SOLVE
    else:
        is_worth_it = episodes >= _FEWEST_FOR_REGRET
    return Method(exactly, has_luck and is_worth_it and table <= _SMALL_TABLE, repeats)


def _is_quickly_exact(agent: Agent) -> bool:
    """Asking Python costs far more than a backup, so those budgets are smaller. Each comes to a few seconds."""
    market, seconds = agent.market, 0.12 if agent.needs.takes_batches else 0.002
    space = StateSpace(market, for_optimum=False)
    work = space.work
    if market.has_other_customers:
        seconds *= 4  # a backup is counted as more than that
    elif isinstance(agent, CompiledAgent):
        seconds = 0.4
        work += space.backups * market.audience.step_work if isinstance(agent.played, ForAll) else 0
    by_the_logit = market.capacity * WEIGHED_SLOT * len(market.audience.shares)
    of_an_option = work_to_ask(market) if market.has_other_customers else by_the_logit
    weighing = agent.needs.known_options and space.backups * agent.needs.known_options * of_an_option
    return work <= seconds * SECOND and weighing <= _WORK_FOR_CHANCES


def is_solved_exactly(market: Market) -> bool:
    return StateSpace(market, for_optimum=True).is_quick


def has_a_small_table(market: Market) -> bool:
    """Whether every state's optimum may be kept unasked. With shown draws, that is of one draw."""
    return _work_of_a_table(market) <= _SMALL_TABLE


def _work_of_a_table(market: Market) -> float:
    return StateSpace(next(told_markets(market, 1, 0)) if market.shows_draw else market, for_optimum=True).work


def is_judged_by_draw(market: Market) -> bool:
    """Whether its reference is a mean over the draws, which must then be few."""
    return market.is_drawn and not is_solved_exactly(market)


def default_episodes(market: Market) -> int:
    """A thousand, or fewer where that would take long. Draws add noise, and may each need a plan."""
    most = 10_000 if market.is_drawn else 1000
    if is_judged_by_draw(market):
        most = PLANNED_DRAWS
    return int(np.clip(SECOND / episode_work(market), 10, most))


def affordable_repeats(agent: Agent) -> int:
    """How many streams of customers to send into each of few draws."""
    most = min(64, agent.needs.largest_batch) if agent.needs.sequential_steps else 64
    return int(np.clip(0.025 * SECOND / (PLANNED_DRAWS * episode_work(agent.market)), 1, most))


def checked_episodes(market: Market, episodes: int | None) -> int:
    episodes = default_episodes(market) if episodes is None else checks.whole("episodes", episodes, 1, MOST_EPISODES)
    work = episode_work(market, searching=False)
    if episodes * work > MOST_WORK:
        raise TooLargeError(
            f"{episodes:,} episodes of {market.horizon:,} customers are too many to simulate. "
            f"For this market the limit is {int(MOST_WORK // work):,} episodes."
        )
    return episodes


def episodes_to_compare(market: Market, episodes: int | None) -> int:
    episodes = checked_episodes(market, episodes)
    if episodes < 2:
        raise InputError("episodes is 1, but a standard error needs at least 2")
    return episodes
