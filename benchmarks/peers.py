"""Our problems, stated for other people's solvers. Nothing here calls our kernels."""

import warnings
from itertools import combinations_with_replacement, permutations

import numpy as np
import pandas as pd
from quantecon.markov import DiscreteDP, backward_induction
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from xlogit import MultinomialLogit

from cmlapp_gym import Market

KEYS = ["visit", "product"]


def one_step_programme(market: Market, downloads: np.ndarray) -> dict[str, object]:
    """The arguments of ``scipy.optimize.linprog``, whose minimum is minus the one-step optimum.

    With z the reciprocal of the choice denominator, x[i, k] is z if product i is in slot k and else 0.
    """
    products, slots = market.n_products, market.capacity
    weights = np.outer(market.appeal + market.influence(downloads), market.visibility)
    once = sparse.vstack(
        [sparse.kron(sparse.eye(products), np.ones(slots)), sparse.kron(np.ones(products), sparse.eye(slots))]
    )
    return {
        "c": np.append(-weights * market.profit[:, None], 0),
        "A_ub": sparse.hstack([once, -np.ones((products + slots, 1))]).tocsc(),
        "b_ub": np.zeros(products + slots),
        "A_eq": [np.append(weights, market.outside_weight)],
        "b_eq": [1],
        "method": "highs",
    }


def decision_process(market: Market) -> DiscreteDP:
    """The market in QuantEcon's sparse state-action form, with every gap-free display. State 0 is the start."""
    products, horizon = market.n_products, market.horizon
    sums = np.array(list(combinations_with_replacement(range(horizon + 1), products)))
    states = np.diff(sums, prepend=0)
    index = np.zeros((horizon + 2,) * products, np.int32)
    index[tuple(states.T)] = here = np.arange(len(states))
    # States with T sales are met only after the last customer, so their moves may lead anywhere.
    after_sale = [index[tuple((states + sale).T)] for sale in np.eye(products, dtype=int)]
    attraction = market.appeal + market.influence(states)

    displays = [list(shown) for size in range(market.capacity + 1) for shown in permutations(range(products), size)]
    rewards, rows, columns, chances = np.empty((len(states), len(displays))), [], [], []
    for action, shown in enumerate(displays):
        weights = attraction[:, shown] * market.visibility[: len(shown)]
        picks = weights / (market.outside_weight + weights.sum(axis=1, keepdims=True))
        rewards[:, action] = picks @ market.profit[shown]
        rows += [here * len(displays) + action] * (len(shown) + 1)
        columns += [here, *(after_sale[product] for product in shown)]
        chances += [1 - picks.sum(axis=1), *picks.T]
    moves = sparse.csr_matrix(
        (np.concatenate(chances), (np.concatenate(rows), np.concatenate(columns))), (rewards.size, len(states))
    )
    pairs = np.divmod(np.arange(rewards.size), len(displays))
    with warnings.catch_warnings(action="ignore"):  # that undiscounted problems need a finite horizon
        return DiscreteDP(rewards.ravel(), moves, 1.0, *pairs)


def xlogit_fit(log: pd.DataFrame, attributes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The attributes' effects and standard errors. xlogit wants a row for every product in every visit."""
    every = pd.MultiIndex.from_product([log.visit.unique(), [-1, *np.sort(log["product"].unique())]], names=KEYS)
    full = log.assign(available=1).set_index(KEYS).reindex(every, fill_value=0).reset_index()
    leaves = full["product"] == -1
    full.loc[leaves, "available"] = 1
    full.loc[leaves, "chosen"] = 1 - full.groupby("visit").chosen.transform("sum")[leaves]
    model = MultinomialLogit()
    model.fit(
        full[attributes],
        full.chosen,
        attributes,
        full["product"],
        full.visit,
        avail=full.available,
        base_alt=-1,
        fit_intercept=True,
        verbose=0,
    )
    at = [list(model.coeff_names).index(name) for name in attributes]
    return model.coeff_[at], model.stderr[at]


def mixed_logit_optimum(shares: np.ndarray, appeals: np.ndarray, outside: np.ndarray, profit: np.ndarray) -> float:
    """By HiGHS, on the mixed-integer programme of Bront, Méndez-Díaz and Vulcano with McCormick's tightest bounds.

    x[i] is whether product i is shown, z[s] a segment's reciprocal denominator, and y[s, i] their product.
    """
    kinds, products = appeals.shape
    x = sparse.kron(np.ones((kinds, 1)), sparse.eye(products))
    z, y = sparse.kron(sparse.eye(kinds), np.ones((products, 1))), sparse.eye(kinds * products)
    most_if_shown, most = (1 / (outside[:, None] + appeals)).ravel(), (1 / outside).repeat(products)
    least = (1 / (outside + appeals.sum(axis=1))).repeat(products)
    rows = [
        ([None, sparse.diags(outside), sparse.block_diag(appeals[:, None])], 1, 1),
        ([-sparse.diags(most_if_shown) @ x, None, y], -np.inf, 0),
        ([-sparse.diags(least) @ x, None, y], 0, np.inf),
        ([-sparse.diags(least) @ x, -z, y], -np.inf, -least),
        ([-sparse.diags(most) @ x, -z, y], -most, np.inf),
    ]
    heights = kinds, *[kinds * products] * 4
    low, high = (
        np.concatenate([np.broadcast_to(row[side], size) for row, size in zip(rows, heights, strict=True)])
        for side in (1, 2)
    )
    cost = np.concatenate([np.zeros(products + kinds), -(shares[:, None] * appeals * profit).ravel()])
    whole = np.arange(len(cost)) < products
    constraints = LinearConstraint(sparse.bmat([row[0] for row in rows]), low, high)
    bounds = Bounds(0, np.where(whole, 1, np.inf))
    shown = (
        milp(cost, constraints=constraints, integrality=whole, bounds=bounds, options={"time_limit": 60}).x[whole] > 0.5
    )
    return float(shares @ (appeals[:, shown] @ profit[shown] / (outside + appeals[:, shown].sum(axis=1))))


def numpy_tables(market: Market, rankings: np.ndarray) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The rewards, transitions and optimal action values of a plain market, a whole step at a time."""
    products, horizon, actions = market.n_products, market.horizon, len(rankings)
    counts = np.diff(list(combinations_with_replacement(range(horizon), products)), prepend=0)
    counts = counts[np.argsort(counts.sum(axis=1), kind="stable")]
    index = np.zeros((horizon + 1,) * products, np.int32)
    index[tuple(counts.T)] = np.arange(len(counts))
    sizes = np.bincount(counts.sum(axis=1)).cumsum()
    edges = np.append(0, sizes.cumsum())
    after = np.column_stack([index[tuple((counts + sale).T)] for sale in np.eye(products + 1, products, dtype=int)])
    rewards, blocks = [], []
    for step, size in enumerate(sizes):
        attraction = np.pad(market.appeal + market.influence(market.downloads + counts[:size]), ((0, 0), (0, 1)))
        weights = attraction[:, rankings] * np.sort(market.visibility)[::-1]
        picks = weights / (market.outside_weight + weights.sum(axis=2, keepdims=True))
        rewards.append((picks * np.append(market.profit, 0)[rankings]).sum(axis=2))
        chances = np.dstack([picks, 1 - picks.sum(axis=2)]) * (step + 1 < horizon)
        targets = after[:size, np.column_stack([rankings, np.full(actions, products)])] + edges[step + 1] % edges[-1]
        starts = np.arange(0, chances.size + 1, chances.shape[2])
        blocks.append(sparse.csr_array((chances.ravel(), targets.ravel(), starts), (size * actions, edges[-1])))
        blocks[-1].eliminate_zeros()
    values, action_values = np.zeros(edges[-1]), []
    for step in reversed(range(horizon)):
        action_values.append(rewards[step] + (blocks[step] @ values).reshape(-1, actions))
        values[edges[step] : edges[step + 1]] = action_values[-1].max(axis=1)
    return np.concatenate(rewards), sparse.vstack(blocks), np.concatenate(action_values[::-1])


def seasonal_optimum(market: Market, peaks: list[float], width: float) -> float:
    """By QuantEcon, on the sparse state-action form in which a state holds its step. The set-up is all NumPy."""
    products, horizon = market.n_products, market.horizon
    counts = np.diff(list(combinations_with_replacement(range(horizon), products)), prepend=0)
    counts = counts[np.argsort(counts.sum(axis=1), kind="stable")]
    index = np.zeros((horizon + 1,) * products, np.int32)
    index[tuple(counts.T)] = np.arange(len(counts))
    after = np.column_stack([index[tuple((counts + sale).T)] for sale in np.eye(products + 1, products, dtype=int)])
    sizes = np.append(np.bincount(counts.sum(axis=1)).cumsum(), 1)  # the last state is the end
    edges, gaps = np.append(0, sizes.cumsum()), [products] * market.capacity
    rankings = np.unique(list(permutations([*range(products), *gaps], market.capacity)), axis=0)
    outcomes = np.column_stack([rankings, np.full(len(rankings), products)])
    rewards, chances, targets = [], [], []
    for step, size in enumerate(sizes):
        in_season = (0.1 + 1.9 * np.exp(-(((step - np.array(peaks)) / width) ** 2))) * (step < horizon)
        attraction = np.pad((market.appeal + market.influence(counts[:size])) * in_season, ((0, 0), (0, 1)))
        weights = attraction[:, rankings] * market.visibility
        picks = weights / (market.outside_weight + weights.sum(axis=2, keepdims=True))
        rewards.append((picks * np.append(market.profit, 0)[rankings]).sum(axis=2).ravel())
        chances.append(np.dstack([picks, 1 - picks.sum(axis=2)]).ravel())
        targets.append(np.minimum(after[:size, outcomes] + edges[step + 1], edges[-1] - 1).ravel())
    pairs = edges[-1] * len(rankings)
    entries = np.concatenate(chances), np.concatenate(targets), np.arange(pairs + 1) * outcomes.shape[1]
    moves = sparse.csr_matrix(entries, (pairs, edges[-1]))
    with warnings.catch_warnings(action="ignore"):
        process = DiscreteDP(np.concatenate(rewards), moves, 1.0, *np.divmod(np.arange(pairs), len(rankings)))
    return float(backward_induction(process, horizon)[0][0, 0])
