"""What a task's scores are set beside: the simple rules, the bandits and our best agent.

Run as a script, it measures the values that we ship: those of the tasks that are named, or else of all.
"""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents import Agent, make_agent
from cmlapp_agents.built_in import support_of
from cmlapp_agents.built_in.learner import Optimistic
from cmlapp_agents.evaluation import reference
from cmlapp_agents.evaluation.reference import HELD_OUT_SEED, Baselines, best_agent, measure_held_out, shipped
from cmlapp_agents.strategies.compiled_agent import LearningAgent
from cmlapp_agents.strategies.priced import pricing_only_the_future
from cmlapp_gym import upper_bound
from cmlapp_gym.envs.product_rows import MARGIN, PICK_CHANCE
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.drawn import without_draws
from cmlapp_gym.market.problem import market_of
from cmlapp_gym.market.tasks import TASKS
from cmlapp_gym.storage.paths import write_json

_WITHOUT_MEMORY = ("fixed", "static", "quality", "independent-ctr")
_BY_THE_COUNTS = ("greedy", "popularity", "balancing")
_BOUNDED, _EFFORT_TO_TIGHTEN = ("CMLAPP-Size-v0", "CMLAPP-Breakout-v0", "CMLAPP-Clearance-v0"), 10


class Rivals(NamedTuple):
    simple: float
    simple_rule: str  # the best of them
    best: float
    best_agent: str
    thompson: float | None  # None where it cannot play
    mnl_ucb: float | None
    tighter_bound: float | None = None  # where the reference is a bound, and stays as it was released


def rivals() -> dict[str, Rivals]:
    return {name: Rivals(**values) for name, values in shipped()["rivals"].items()}


def by_known_margin(rows: Any) -> Any:
    return rows[:, :, MARGIN] / 4 * (rows[:, :, PICK_CHANCE] > 0)


def by_known_earnings(rows: Any) -> Any:
    """What each product would earn alone in the best slot."""
    return rows[:, :, MARGIN] / 4 * rows[:, :, PICK_CHANCE] ** 2


def simple_agents(task: str) -> dict[str, Agent]:
    """None explores, and the one that plans never reacts. Each knows only what the task's observation tells."""
    market = market_of(task)
    agents = {name: make_agent(name, market) for name in _WITHOUT_MEMORY}
    if TASKS[task].observation == "last-visit":
        return agents
    agents |= {name: make_agent(name, market) for name in _BY_THE_COUNTS}
    for name, sort in (("sort by known margin", by_known_margin), ("sort by known earnings", by_known_earnings)):
        agents[name] = make_agent(sort, market, action="scores", observation="products")
    if market.hides_draw:
        name, flat_prices = "greedy on what is known", pricing_only_the_future(without_draws(market))
        agents[name] = LearningAgent(name, market, Optimistic(optimism=0.0, foresight=0.0, prices=flat_prices))
    return agents


def computed_rivals(task: str) -> Rivals:
    market, agents = market_of(task), simple_agents(task)
    best = best_agent(market)
    *simple, ours = (each.evaluation.value for each in measure_held_out([*agents.values(), make_agent(best, market)]))
    thompson, mnl_ucb = (
        None if support_of(name).obstacle(market) else measure_held_out([make_agent(name, market)])[0].evaluation.value
        for name in ("thompson", "mnl-ucb")
    )
    tighter = upper_bound(market, effort=_EFFORT_TO_TIGHTEN).value if task in _BOUNDED else None
    return Rivals(max(simple), list(agents)[int(np.argmax(simple))], ours, best, thompson, mnl_ucb, tighter)


def computed_baselines(task: str) -> tuple[Baselines, Floats | None]:
    """Also the reference of each draw, if it is a mean over those."""
    market = market_of(task)
    fixed, greedy = measure_held_out([make_agent("fixed", market), make_agent("greedy", market)])
    found = reference.reference_for(market, seed=HELD_OUT_SEED, optima=greedy.optima)
    return Baselines(found.value, found.kind, fixed.evaluation.value, greedy.evaluation.value), found.by_draw


def _ship(names: Iterable[str]) -> None:
    """A released task keeps its baselines. Its rivals are measured again, as our agents may improve."""
    tasks, draws = dict(shipped()["tasks"]), dict(shipped()["draws"])
    for name in names:
        if name not in tasks:
            values, by_draw = computed_baselines(name)
            tasks[name] = values._asdict()
            draws |= {} if by_draw is None else {name: by_draw.round(4).tolist()}
    found = shipped()["rivals"] | {name: computed_rivals(name)._asdict() for name in names}
    write_json(reference.VALUES, {"format": reference.FORMAT, "tasks": tasks, "rivals": found, "draws": draws})


if __name__ == "__main__":
    _ship(sys.argv[1:] or TASKS)
