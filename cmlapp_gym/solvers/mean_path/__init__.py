"""Plans for the mean path, on which each product sells what it is expected to. They cost little at any horizon."""
