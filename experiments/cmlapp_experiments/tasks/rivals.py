"""What a task's scores are set beside: the simple rules, and our best agent."""

from typing import Any

from cmlapp_agents import Agent, make_agent
from cmlapp_agents.built_in.learner import Optimistic
from cmlapp_agents.strategies.compiled_agent import LearningAgent
from cmlapp_agents.strategies.priced import pricing_only_the_future
from cmlapp_gym import Market
from cmlapp_gym.envs.product_rows import MARGIN, PICK_CHANCE
from cmlapp_gym.market.drawn import without_draws
from cmlapp_gym.market.tasks import Task

_WITHOUT_MEMORY = ("fixed", "static", "quality", "independent-ctr")
_BY_THE_COUNTS = ("greedy", "popularity", "balancing")


def by_known_margin(rows: Any) -> Any:
    return rows[:, :, MARGIN] / 4 * (rows[:, :, PICK_CHANCE] > 0)


def by_known_earnings(rows: Any) -> Any:
    """What each product would earn alone in the best slot."""
    return rows[:, :, MARGIN] / 4 * rows[:, :, PICK_CHANCE] ** 2


def simple_agents(task: Task) -> dict[str, Agent]:
    """None explores, and the one that plans never reacts. Each knows only what the task's observation tells."""
    market = Market.load(task.market, customers=task.customers)
    agents = {name: make_agent(name, market) for name in _WITHOUT_MEMORY}
    if task.observation == "last-visit":
        return agents
    agents |= {name: make_agent(name, market) for name in _BY_THE_COUNTS}
    for name, sort in (("sort by known margin", by_known_margin), ("sort by known earnings", by_known_earnings)):
        agents[name] = make_agent(sort, market, action="scores", observation="products")
    if market.hides_draw:
        name, flat_prices = "greedy on what is known", pricing_only_the_future(without_draws(market))
        agents[name] = LearningAgent(name, market, Optimistic(optimism=0.0, foresight=0.0, prices=flat_prices))
    return agents


def best_agent(task: Task) -> str:
    return "learner" if Market.load(task.market).hides_draw else "planner"
