"""How good the planner, the bound, training and fitting are: `python benchmarks/quality.py [GROUP…]`."""

import advising
import estimating
import learning
import luck
import planning
import splits
from measuring import report

if __name__ == "__main__":
    groups = (*planning.GROUPS, *luck.GROUPS, *learning.GROUPS, *estimating.GROUPS, *advising.GROUPS, *splits.GROUPS)
    report(("Markets", "Greedy", "Of", "Result", "Target"), {group.__name__: group for group in groups})
