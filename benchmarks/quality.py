"""How good the planner, the bound, training and fitting are: `python benchmarks/quality.py [GROUP…]`."""

import advising
import diagnosing
import estimating
import learned_values
import learning
import luck
import planning
import splits
from measuring import report

if __name__ == "__main__":
    modules = planning, luck, learned_values, diagnosing, learning, estimating, advising, splits
    groups = [group for module in modules for group in module.GROUPS]
    report(("Markets", "Greedy", "Of", "Result", "Target"), {group.__name__: group for group in groups})
