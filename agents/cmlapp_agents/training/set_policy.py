"""Stored models look for this class here."""

from cmlapp_agents.training.older.set_policy import SetPolicy

__all__ = ["SetPolicy"]
