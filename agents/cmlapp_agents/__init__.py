"""Who acts in the market: baselines, the planner, trained agents, and what they earn."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.estimates import Evaluation
from cmlapp_agents.evaluation.evaluate import evaluate
from cmlapp_agents.evaluation.offline import Dataset, collect
from cmlapp_agents.evaluation.simulation import simulate
from cmlapp_agents.factory import make_agent
from cmlapp_agents.training.train import Training, train

__all__ = ["Agent", "Dataset", "Evaluation", "Training", "collect", "evaluate", "make_agent", "simulate", "train"]
