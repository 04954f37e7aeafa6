"""Agents side by side in one market."""
