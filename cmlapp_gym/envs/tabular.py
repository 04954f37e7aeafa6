"""The environment as tables: every state, action, reward and transition of a small market."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.errors import InputError, TooLargeError
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.enumeration import MOST_INDICES, numbered_displays
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import as_shown, outcomes_by_slot
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.runtime.memory import free_memory
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.solvers.exact.graph import StateGraph
from cmlapp_gym.solvers.exact.state_space import EVALUATION, StateSpace
from cmlapp_gym.storage.paths import write_arrays

FORMAT = 1
_PAIRS_AT_ONCE = 2**15  # of a state and an action
_WORKING_ROOM = 1.5  # the most memory that is taken, as a multiple of the result's


@dataclass(frozen=True, eq=False)
class Tabular:
    """A market as a Markov decision process with S states and A actions. State 0 is the start.

    States go by step. Where the seller sees who comes, each segment has its own states, and its own start.
    """

    market: Market
    downloads: Ints = field(repr=False)  # (S, N) the counts
    step: Ints = field(repr=False)  # (S,) the customers so far
    misses: Ints | None = field(repr=False)  # (S, N) picks that did not sell; None unless conversions are hidden
    segment: Ints | None = field(repr=False)  # (S,) of the arriving customer; None unless personalised
    start: Floats = field(repr=False)  # (S,) the chance that an episode starts there
    rankings: Ints = field(repr=False)  # (A, c), whose row a is the `index` action a
    rewards: Floats = field(repr=False)  # (S, A) the expected profit
    # a SciPy sparse array (S·A, S), with row s·A + a. The mass that a row lacks ends the episode
    transitions: Any = field(repr=False)
    values: Floats = field(repr=False)  # (S,) the optimum from each state
    action_values: Floats = field(repr=False)  # (S, A) the same after each action

    def observations(self, form: str) -> NDArray[Any]:
        """What the environment shows in each state, in this form of observation."""
        if form == "last-visit":
            raise InputError("last-visit depends on the way to a state, so it has no table. Choose another form.")
        states = states_at(self.market, self.downloads, self.step, 0 if self.misses is None else self.misses)
        return Interface(self.market, "ranking", form).observe(states._replace(segments=self.segment))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write an `.npz` file. `numpy.load` reads the arrays by name, and `scipy.sparse.load_npz` the transitions."""
        arrays: dict[str, Any] = {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        arrays |= {key: getattr(self.transitions, key) for key in ("data", "indices", "indptr", "shape")}
        arrays |= {"format": b"csr", "_is_array": True, **self.market.as_json_texts()}
        write_arrays(Path(path), {"cmlapp_tabular_format": FORMAT, **arrays}, overwrite)


class _Rows(NamedTuple):
    """For some states and every action. They lead to the states of the next step, which are numbered from 0."""

    rewards: Floats  # (states, A)
    chances: Floats  # with targets and starts, the three arrays of a CSR matrix
    targets: NDArray[np.integer]
    starts: Ints

    def first(self, states: int) -> "_Rows":
        starts = self.starts[: states * self.rewards.shape[1] + 1]
        return _Rows(self.rewards[:states], self.chances[: starts[-1]], self.targets[: starts[-1]], starts)


def tabulate(market: Any, *, customers: Any = None) -> Tabular:
    """The whole decision process of a small market, with its optimal values, for tabular and theoretical work.

    ``market`` and ``customers`` are as for ``solve_dp``. Raises ``TooLargeError`` at once if the tables would not fit
    in memory.
    """
    from scipy import sparse  # slow to import

    market = resolve(market, customers=customers).market
    EVALUATION.require(market)
    if (rankings := numbered_displays(market)) is None:
        raise TooLargeError(
            f"too large to tabulate: there are over {MOST_INDICES:,} displays. Give a smaller capacity."
        )
    _require_room(market, rankings)
    graph, actions, displays = StateGraph(market), len(rankings), market.audience.displays
    nodes = np.array([graph.nodes_at(step) for step in range(market.horizon)])
    edges = np.append(0, np.cumsum(nodes * displays)).tolist()  # of each step's states
    rewards, (chances, targets, starts) = _rewards_and_transitions(graph, rankings, edges)
    transitions = sparse.csr_array((chances, targets, starts), shape=(edges[-1] * actions, edges[-1]))

    values, action_values = np.zeros(edges[-1]), rewards.copy()
    for step in reversed(range(market.horizon)):
        here, pairs = slice(*edges[step : step + 2]), starts[edges[step] * actions : edges[step + 1] * actions + 1]
        entries = slice(pairs[0], pairs[-1])
        moves = sparse.csr_array((len(pairs) - 1, edges[-1]))
        moves.data, moves.indices, moves.indptr = chances[entries], targets[entries], pairs - pairs[0]  # with no copy
        action_values[here] += (moves @ values).reshape(-1, actions)
        values[here] = action_values[here].max(axis=1)

    node = np.concatenate([np.arange(count).repeat(displays) for count in nodes])
    start = np.zeros(len(node))
    start[:displays] = market.audience.shares if market.personalised else 1
    return Tabular(
        market=market,
        downloads=graph.downloads[node],
        step=np.arange(market.horizon).repeat(nodes * displays),
        misses=graph.misses[node] if market.hides_draw else None,
        segment=np.arange(len(node)) % displays if market.personalised else None,
        start=start,
        rankings=rankings,
        rewards=rewards,
        transitions=transitions,
        values=values,
        action_values=action_values,
    )


def _rewards_and_transitions(graph: StateGraph, rankings: Ints, edges: list[int]) -> tuple[Floats, tuple[Any, ...]]:
    """A logit customer does the same at every step. So rows are made once for each node, and copied to its steps."""
    market, actions, last = graph.market, len(rankings), graph.market.horizon - 1
    most_entries = edges[last] * _entries_of_a_state(market, rankings)
    index = np.int32 if max(most_entries, edges[-1] * actions) < 2**31 else np.int64
    rewards, starts = np.empty((edges[-1], actions)), np.zeros(edges[-1] * actions + 1, index)
    chances, targets = np.empty(most_entries), np.empty(most_entries, index)
    for_all_steps = [] if market.has_other_customers else list(_rows_by_node(graph, rankings, index, last))
    filled = 0
    for step in range(market.horizon):
        state = edges[step]
        for piece in for_all_steps or _rows_by_node(graph, rankings, index, step):
            if (left := edges[step + 1] - state) == 0:
                break
            rows = piece.first(left)
            count, entries = len(rows.rewards), len(rows.chances) * (step < last)
            rewards[state : state + count] = rows.rewards
            chances[filled : filled + entries] = rows.chances[:entries]
            np.add(rows.targets[:entries], edges[step + 1], out=targets[filled : filled + entries])
            starts[state * actions + 1 : (state + count) * actions + 1] = filled + rows.starts[1:] * (step < last)
            state, filled = state + count, filled + entries
    for array in (chances, targets):
        array.resize(filled, refcheck=False)
    return rewards, (chances, targets, starts)


def _rows_by_node(graph: StateGraph, rankings: Ints, index: type, step: int) -> Iterator[_Rows]:
    from scipy import sparse

    market, displays = graph.market, graph.market.audience.displays
    profit, shares = np.append(market.profit, 0), market.audience.shares if market.personalised else np.ones(1)

    def rows_of(piece: range) -> _Rows:
        nodes = np.arange(piece.start, piece.stop)
        states, here = graph.states(nodes, step), nodes.repeat(displays)[:, None, None]
        shown = as_shown(market, rankings, states.downloads)
        outcomes = outcomes_by_slot(market, states, shown)
        moving, staying = graph.moves(outcomes)
        products = np.minimum(shown, market.n_products - 1)  # a gap has the chance 0
        if market.hides_draw:
            products = np.concatenate([products, products + market.n_products], axis=2)
        after = np.concatenate([np.broadcast_to(here, (*staying.shape, 1)), graph.successors[here, products]], axis=2)
        chances = np.concatenate([staying[..., None], moving], axis=2)[..., None] * shares
        targets = (after[..., None] * displays + np.arange(displays)).astype(index)
        starts = np.arange(0, chances.size + 1, chances[0, 0].size, dtype=index)
        rows = sparse.csr_array(
            (chances.ravel(), targets.ravel(), starts), (staying.size, len(graph.downloads) * displays)
        )
        rows.eliminate_zeros()
        rows.sort_indices()
        return _Rows((outcomes.sale * profit[shown]).sum(axis=2), rows.data, rows.indices, rows.indptr)

    pieces = spans(graph.nodes_at(step), max(1, _PAIRS_AT_ONCE // len(rankings) // displays))
    with Threads(not market.has_other_customers) as threads:
        yield from threads.map(rows_of, pieces)


def _entries_of_a_state(market: Market, rankings: Ints) -> int:
    """At most, over all its actions. Rules may fill a gap."""
    filled = rankings.size if market.allowed.has_rules else np.count_nonzero(rankings < market.n_products)
    return int(len(rankings) + filled * (1 + market.hides_draw)) * market.audience.displays


def _bytes_of(market: Market, rankings: Ints) -> float:
    numbers = 2 * market.n_products + 4 + 3 * len(rankings) + 2 * _entries_of_a_state(market, rankings)  # of a state
    return StateSpace(market, for_optimum=False).backups * market.audience.displays * numbers * 8


def _require_room(market: Market, rankings: Ints) -> None:
    room = free_memory() / _WORKING_ROOM
    if (size := _bytes_of(market, rankings)) <= room:
        return
    horizons = range(1, market.horizon)
    longest = bisect_left(horizons, True, key=lambda steps: _bytes_of(market.replace(horizon=steps), rankings) > room)
    states = StateSpace(market, for_optimum=False).backups * market.audience.displays
    sizes = f"{states:,.0f} states and {len(rankings):,} actions take up to {size / 1e9:,.2f} GB"
    advice = f"A horizon of {longest:,} would fit." if longest else "Not even one step would fit."
    raise TooLargeError(
        f"too large to tabulate: {sizes if math.isfinite(size) else 'there are too many states to count'}, and there "
        f"is room for {room / 1e9:,.2f} GB. {advice}"
    )
