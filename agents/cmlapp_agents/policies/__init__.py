"""Policies from any library, which speak in an environment's observations and actions."""
