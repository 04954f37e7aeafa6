"""Where luck rules, which is short: the planner or the bound?

Identical products can be solved exactly at any number, since a state is then only their sorted counts.
"""

from collections.abc import Iterator

import numpy as np

from cmlapp_agents import evaluate
from cmlapp_gym import Market, solve_dp, upper_bound
from measuring import Result, require_same


def sorted_counts(products: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Every state of under ``most`` sales, by their number; and the state that each product's sale leads to."""
    states, number, successors = [(0,) * products], {(0,) * products: 0}, []
    for counts in states:
        after = {}
        for count in set(counts) if sum(counts) + 1 < most else ():
            first = counts.index(count)
            following = (*counts[:first], count + 1, *counts[first + 1 :])
            after[count] = number.setdefault(following, len(states))
            states += [following] * (after[count] == len(states))
        successors.append([after.get(count, 0) for count in counts])
    return np.array(states), np.array(successors)


def optimum_of_identical(market: Market) -> float:
    counts, successors = sorted_counts(market.n_products, market.horizon)
    value, attraction = np.zeros(len(counts)), market.appeal[0] + market.influence(counts)
    for step in reversed(range(market.horizon)):
        rows = np.searchsorted(counts.sum(axis=1), step, side="right")
        reward, level = market.profit[0] + value[successors[:rows]] - value[:rows, None], np.zeros(rows)
        for _ in range(8):  # Dinkelbach's method
            scores = attraction[:rows] * (reward - level[:, None])
            shown = np.argsort(-scores, axis=1)[:, : market.capacity]
            pulls, rewards, best = (
                np.take_along_axis(array, shown, axis=1) for array in (attraction[:rows], reward, scores)
            )
            weights = market.visibility * pulls * (best > 0)
            level = (weights * rewards).sum(axis=1) / (1 + weights.sum(axis=1))
        value[:rows] += level
    return float(value[0])


def luck() -> Iterator[Result]:
    def sleepers(products: int, horizon: int = 40) -> Market:
        screen = np.arange(1.0, min(products, 8) + 1) ** -0.8
        return Market(appeal=[0.01] * products, profit=8, visibility=screen, horizon=horizon, influence="power:0.9,0.7")

    require_same(optimum_of_identical(sleepers(4, 20)), solve_dp(sleepers(4, 20)).value)
    for products in (3, 6, 20):
        optimum = optimum_of_identical(market := sleepers(products))
        planner, greedy = (evaluate(agent, market, episodes=200_000).value / optimum for agent in ("planner", "greedy"))
        figure = f"planner {planner:.1%} of the optimum; bound {upper_bound(market).value / optimum - 1:.1%} above it"
        yield Result(
            f"{products} identical obscure products, T=40", f"{greedy:.1%}", "planner, bound", figure, "", True
        )


GROUPS = (luck,)
