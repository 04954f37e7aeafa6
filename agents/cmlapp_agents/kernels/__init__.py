"""The built-in agents and their rollouts, compiled."""
