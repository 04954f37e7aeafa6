"""Parallel flights, a classic of choice-based revenue management, as a function of customers.

Six fares share the seats of three flights. In each period, one of four kinds of customer comes, or nobody does, and
picks among the open fares by the logit rule. Which fares should be open, given the seats and the time that are left?

The figures in markets/flights.json are as the repository gloggerS/RL-and-AI-in-Revenue-Management gives them.
Run `python examples/flights.py`, which takes a few minutes.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_gym import Market, solve_adp

PROBLEM = json.loads((Path(__file__).parents[1] / "markets" / "flights.json").read_text())
FARES, USES, WEIGHTS, ARRIVAL = (np.array(PROBLEM[key], float) for key in ("fares", "uses", "weights", "arrival"))


def flights(seats: list[int], outside: list[float]) -> Market:
    """A product is a fare, its count is the tickets sold, and a display is the fares on offer."""

    def travellers(market: Any, ranking: np.ndarray, downloads: np.ndarray, step: np.ndarray) -> np.ndarray:
        rows = np.arange(len(ranking))[:, None]
        is_open = np.zeros((len(ranking), len(FARES) + 1))  # the last column stands for an empty slot
        is_open[rows, ranking] = 1
        is_open[:, :-1] *= (downloads @ USES.T < seats) @ USES
        chances = np.zeros(is_open.shape)
        chances[:, :-1] = is_open[:, :-1] * (ARRIVAL / (outside + is_open[:, :-1] @ WEIGHTS.T) @ WEIGHTS)
        return chances[rows, ranking]

    return Market(
        appeal=np.ones(len(FARES)), profit=FARES, horizon=PROBLEM["horizon"], influence="none", customers=travellers
    )


if __name__ == "__main__":
    for case in PROBLEM["cases"]:
        solution = solve_adp(flights(case["seats"], case["outside"]), progress=True)
        share, error = solution.value / case["optimum"], solution.stderr / case["optimum"]
        print(f"With {case['seats']} seats it earns {solution.value:,.0f}: {share:.2%} ± {error:.2%} of the optimum.")
