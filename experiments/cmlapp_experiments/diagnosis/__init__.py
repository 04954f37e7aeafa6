"""Where an agent loses against the optimum, and why."""
