"""Fit the values that the agent `adp` ships with: `python tools/learned_values.py [TASK…]`."""

import sys

from cmlapp_agents.built_in.adp import SHIPPED
from cmlapp_gym import solve_adp

if __name__ == "__main__":
    for task in sys.argv[1:] or SHIPPED:
        solution = solve_adp(task, progress=True)
        solution.save(SHIPPED[task], overwrite=True)
        print(task, solution)
