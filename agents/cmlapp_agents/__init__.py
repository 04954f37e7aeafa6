"""Who acts in the market: baselines, the planner, trained agents, and what they earn."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.evaluation import Evaluation, evaluate
from cmlapp_agents.factory import make_agent

__all__ = ["Agent", "Evaluation", "evaluate", "make_agent"]
