"""A grid of markets, agents and seeds, run here or on a cluster."""
