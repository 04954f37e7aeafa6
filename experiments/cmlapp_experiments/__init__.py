"""What we ask of the agents: comparisons, studies, sweeps, their reports, and the `cmlapp` command."""

from cmlapp_experiments.comparison.compare import Comparison, compare

__all__ = ["Comparison", "compare"]
