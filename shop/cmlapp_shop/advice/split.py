"""How large an A/B test must be to show a gain, and what it is expected to show.

The two arms of an ordinary split share the counts and the stock, and a gain that builds up over the horizon is not
there at the start. So wherever a sale changes the market, the split is played many times, one customer after another.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Arrivals, first_arrivals, new_arrivals
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.dynamics import POINT, Worlds, new_worlds, serve
from cmlapp_gym.kernels.house_rules import HouseRules, rules_at
from cmlapp_gym.kernels.model import Model
from cmlapp_gym.kernels.streams import branch, two_uniforms
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.held.mean_path import show_in_order

_POWER = 0.8
_SIGNIFICANT = NormalDist().inv_cdf(0.975)  # in standard errors, at the 5% level
_FEWEST_VISITS = 10  # in each arm; fewer tell too little of the variance
_GROWTH = 1.05  # from one size that is tried to the next
_FEWEST_RUNS, _MOST_RUNS = 200, 1000
_MOST_COUNTS = 4_000_000  # runs times products
_WORK, _WORK_OF_A_SLOT = 5 * SECOND, 2
VISITS, SUM, SQUARES, EXPECTED = range(4)  # what is tallied of each arm's profits

# In one market: what some advice earns from a customer, and what its rival does.
Contest = Callable[[Market], tuple[float, float]]


class Split(NamedTuple):
    """A 50/50 split of the customers, in the fitted market."""

    gain: float  # for each customer: what it is expected to show, at ``visits`` or else at ``longest``
    visits: int | None  # in each arm, for 80% power at the 5% level; None if no split would show a gain
    longest: int | None = None  # in each arm: the most that were tried, if there is a limit
    misleads: bool = False  # whether it is off the gain by more than half


class Arm(NamedTuple):
    displays: Sequence[Ints]  # for each segment, those of which a customer meets one at random, by screen position
    unplayed: Floats | float = 0.0  # for each segment, what a customer earns beyond those displays
    # For each segment, an order to hold. The displays then name slots, which the first products in stock fill.
    # A number past the last slot leaves its position empty.
    orders: Sequence[Ints] = ()
    rules: HouseRules | None = None  # that the orders keep


class _Cells(NamedTuple):
    """The arms, for the kernel. A cell is 2·segment + arm. Its rows run from its start to the next one's."""

    displays: Indices
    display_starts: Ints
    orders: Indices  # end to end
    order_starts: Ints
    ranking: Indices  # scratch for what an order puts in each slot


def independent_split(contest: Contest, market: Market, gain: float) -> Split:
    """Where no sale changes the market, the arms are independent, and the usual formula holds for any size.

    A visit makes at most one sale, so the mean square of its profit is what squared profits would earn.
    """
    unit = np.abs(market.profit).max() or 1.0
    squares = np.where(np.abs(market.profit) > 1e-20 * unit, market.profit / unit, 0) ** 2
    means, mean_squares = (np.array(contest(market.replace(profit=profit))) for profit in (market.profit, squares))
    least_gain = min(gain, means[0] - means[1])  # the mean over the plausible markets, or that in the fitted one
    if least_gain <= 0:
        return Split(gain, None)
    variance = np.sum(mean_squares - (means / unit) ** 2)
    standard_errors = _SIGNIFICANT + NormalDist().inv_cdf(_POWER)
    return Split(gain, max(2, math.ceil(standard_errors**2 * variance / (least_gain / unit) ** 2)))


def played_splits(market: Market, arms: tuple[Arm, Arm], groups: Floats, gains: Sequence[float]) -> list[Split]:
    """One test for each row of ``groups``, which has a 1 for each segment that it counts. All run at once.

    ``gains`` are what each group would gain over the horizon, if everyone were in the first arm.
    """
    runs, shares = _Runs(market, arms), groups @ market.audience.shares
    found: dict[int, Split] = {}
    for size in _sizes(runs.longest):
        runs.play_to(size)
        power, shown = runs.outcome(groups)
        for group, gain in enumerate(gains):
            visits = round(size * shares[group])
            if gain > 0 and power[group] >= _POWER and visits >= _FEWEST_VISITS:
                found.setdefault(group, Split(float(shown[group]), visits))
        if len(found) == len(groups):
            break
    splits = []
    for group, gain in enumerate(gains):
        split = found.get(group, Split(float(shown[group]), None))
        misleads = bool(gain > 0 and abs(split.gain - gain) > gain / 2)
        splits.append(split._replace(longest=round(runs.longest * shares[group]), misleads=misleads))
    return splits


def _sizes(longest: int) -> Iterator[int]:
    """Each has two digits, as it is printed. Where stock runs out, a rounded size could have far less power."""
    size = _FEWEST_VISITS
    while size < longest:
        yield size
        size = max(size + 1, int(float(f"{size * _GROWTH:.2g}")))
    yield longest


class _Runs:
    """Many runs of one split. Its customers go to the two arms in turn."""

    def __init__(self, market: Market, arms: tuple[Arm, Arm]) -> None:
        work_of_a_pair = 2 * _WORK_OF_A_SLOT * (len(market.visibility) + 4)
        self.longest = max(1, min(market.horizon // 2, int(_WORK / work_of_a_pair / _FEWEST_RUNS)))
        affordable = min(_WORK / 4 / work_of_a_pair / self.longest, _MOST_COUNTS / market.n_products)
        runs = int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS))

        self._model = market.model._replace(visibility=np.array(market.visibility), horizon=2 * self.longest)
        streams = np.random.default_rng(0).integers(2**64, size=runs, dtype=np.uint64)
        self._worlds, self._arrivals = new_worlds(self._model, market.attraction, streams), None
        if segments := market.audience.values:  # as if personalised, so that a reward is that of the one who came
            self._arrivals = new_arrivals(segments._replace(personalised=True), streams)
            first_arrivals(self._arrivals, np.arange(runs), self._worlds.ended, self._worlds.work[POINT])

        displays = [each for pair in zip(*(arm.displays for arm in arms), strict=True) for each in pair]
        no_orders = [np.empty(0, np.int64)] * len(arms[0].displays)
        orders = [each for pair in zip(*(arm.orders or no_orders for arm in arms), strict=True) for each in pair]
        self._rules = arms[0].rules or arms[1].rules
        ranking = np.empty(len(self._rules.pinned if self._rules else market.visibility), np.uint32)
        self._cells = _Cells(*_end_to_end(displays), *_end_to_end(orders), ranking)
        self._unplayed = np.array([np.broadcast_to(arm.unplayed, len(arm.displays)) for arm in arms]).T
        self._tallies = np.zeros((runs, len(displays), 4))

    def play_to(self, size: int) -> None:
        """Until each arm has had so many visits."""
        customers, met = 2 * size - int(self._worlds.step[0]), np.zeros(len(self._tallies), np.int64)
        _play(self._model, self._worlds, self._arrivals, self._rules, self._cells, customers, met, self._tallies)

    def outcome(self, groups: Floats) -> tuple[Floats, Floats]:
        """For each group: the share of the runs in which the first arm leads significantly, and its expected lead."""
        tallies = self._tallies.reshape(len(self._tallies), -1, 2, 4).copy()  # by run, segment and arm
        tallies[..., [SUM, EXPECTED]] += tallies[..., [VISITS]] * self._unplayed[..., None]
        visits, sums, squares, expected = np.einsum("gs,rsat->targ", groups, tallies)
        means = sums / np.maximum(visits, 1)
        variances = np.maximum(squares - sums * means, 0) / np.maximum(visits * (visits - 1), 1)  # of those means
        leads = means[0] - means[1] > _SIGNIFICANT * np.sqrt(variances.sum(axis=0))
        ours, rival = expected.sum(axis=1) / np.maximum(visits.sum(axis=1), 1)
        return leads.mean(axis=0), ours - rival


def _end_to_end(parts: Sequence[Ints]) -> tuple[Indices, Ints]:
    return np.concatenate(parts).astype(np.uint32), np.cumsum([0, *map(len, parts)])


@inline
def _put_up(model: Model, worlds: Worlds, rules: HouseRules | None, cells: _Cells, world: int, cell: int) -> None:
    first, end = cells.display_starts[cell], cells.display_starts[cell + 1]
    display = cells.displays[first + int(two_uniforms(branch(worlds.stream[world], 0))[0] * (end - first))]
    order, counts = cells.orders[cells.order_starts[cell] : cells.order_starts[cell + 1]], worlds.downloads[world]
    if len(order):
        show_in_order(model, rules_at(rules, counts), counts, order, False, cells.ranking)
        for position, slot in enumerate(display):
            worlds.shown[position, world] = cells.ranking[slot] if slot < len(cells.ranking) else len(counts)
    else:
        for position, product in enumerate(display):
            worlds.shown[position, world] = product


@kernel
def _play(
    model: Model,
    worlds: Worlds,
    arrivals: Arrivals | None,
    rules: HouseRules | None,
    cells: _Cells,
    customers: int,
    met: Ints,
    tallies: Floats,
) -> None:
    """``met`` is scratch for the cell of each world's customer."""
    for _ in range(customers):
        for world in range(len(met)):
            met[world] = worlds.step[world] % 2
            if arrivals is not None:
                met[world] += 2 * arrivals.segment[world]
            _put_up(model, worlds, rules, cells, world, met[world])
        serve(model, worlds, None, arrivals, True)
        for world, cell in enumerate(met):
            profit = model.profit[max(worlds.picked[world], 0)] * worlds.sold[world]
            tallies[world, cell, VISITS] += 1
            tallies[world, cell, SUM] += profit
            tallies[world, cell, SQUARES] += profit**2
            tallies[world, cell, EXPECTED] += worlds.reward[world]
