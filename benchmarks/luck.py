"""How near the planner and the bound come to the optimum, where chance decides which product takes off.

Identical products can be solved exactly at any number, since a state is then only their sorted counts.
"""

from collections.abc import Iterator

import numpy as np

from cmlapp_agents import evaluate
from cmlapp_agents.built_in.adp import shipped_solution
from cmlapp_gym import Market, solve_adp, solve_dp, upper_bound
from cmlapp_gym.market.problem import market_of
from measuring import Result, in_new_process, require_same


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


def like_breakout(seed: int) -> Market:
    """The dearer a product, the more obscure it starts."""
    rng = np.random.default_rng(seed)
    profit = rng.uniform(1, 10, 20).round(1)
    return Market(
        appeal=0.002 + 3.5 * np.exp(-1.05 * profit) * rng.lognormal(0, 0.3, 20),
        profit=profit,
        visibility=np.arange(1.0, 9) ** -0.8,
        horizon=int(rng.integers(80, 121)),
        influence=f"power:{rng.uniform(0.4, 0.8):.2f},{rng.uniform(0.6, 0.9):.2f}",
    )


def following_on_tasks() -> Iterator[Result]:
    setup = "from cmlapp_gym import upper_bound\nupper_bound('race', effort=2)"
    for task in ("CMLAPP-Breakout-v0", "CMLAPP-Clearance-v0", "CMLAPP-Size-v0"):
        usual, tight = (in_new_process(setup, f"upper_bound('{task}', effort={effort}).value") for effort in (1, 10))
        learned = shipped_solution(market_of(task))
        assert learned
        times = f"{tight.seconds / usual.seconds:.1f}× the time"
        figure = f"{usual.answer:,.1f}, then {tight.answer:,.1f} in {times}; adp {learned.value / tight.answer:.1%}"
        yield Result(task, "", "bound, effort 10", figure, "97%", learned.value >= 0.97 * tight.answer)


def following_elsewhere() -> Iterator[Result]:
    """The search was tuned on none of these."""
    for seed in range(960, 965):
        value = solve_adp(market := like_breakout(seed)).value
        usual, tight = (value / upper_bound(market, effort=effort).value for effort in (1, 10))
        figure = f"{usual:.1%} of the bound at effort 1, and {tight:.1%} at 10"
        yield Result(f"like Breakout, seed {seed}", "", "adp", figure, "97%", tight >= 0.97)


GROUPS = (luck, following_on_tasks, following_elsewhere)
