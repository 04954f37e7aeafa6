"""Backward induction over every state of a small market."""
