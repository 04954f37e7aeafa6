"""Stored models look for this class here."""

from cmlapp_agents.training.older.shared_policy import SharedPolicy

__all__ = ["SharedPolicy"]
