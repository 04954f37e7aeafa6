"""The likelihood of a log as a function of one vector of parameters, with its gradient and information."""

import math
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel, uncompiled
from cmlapp_gym.kernels.model import POWER, influence_formula
from cmlapp_gym.runtime.threads import spans
from cmlapp_shop.fitting.layout import Layout
from cmlapp_shop.logs.log import Log

_VISITS_AT_ONCE = 50_000
_LARGEST_LIFT = 100.0  # in logarithms, far past any that a search settles on
_LEAST_UNPICKED = 0.2  # more picks than that leaves are taken for several in a visit


class _Rows(NamedTuple):
    """A log as the kernel takes it."""

    starts: Ints  # (visits + 1,)
    weight: Floats  # (visits,)
    era: Indices  # (rows,) like all that follow: the index of its appeal
    level: Indices  # the index of its count, among the distinct ones
    position: Indices
    chosen: Flags


class _Factors(NamedTuple):
    """A row's weight is visibility·(appeal·lift + influence). Derivatives come in the same shape."""

    appeal: Floats
    influence: Floats  # by distinct count
    visibility: Floats
    outside: Floats  # by visit
    lift: Floats  # by row, from its attributes; empty if there are none


class _Design(NamedTuple):
    """A row's derivative by parameter ``columns[part, row]`` is ``entries[part, row]``. The rest is room to work in."""

    columns: Indices
    entries: Floats
    mean: Floats  # by parameter
    is_touched: Flags  # by parameter
    touched: Indices


class Likelihood:
    """If the layout has any, ``period`` has that of each visit, and ``era`` the index of each row's appeal."""

    def __init__(self, log: Log, layout: Layout, period: Ints | None = None, era: Ints | None = None) -> None:
        self.log, self.layout, self.period = log, layout, period
        self.era = log.appeal_index if era is None else era
        self.position = np.searchsorted(layout.positions, log.position).astype(np.uint32)
        self._counts, count = _distinct(log.downloads)
        self._rows = _Rows(log.starts, log.weight.copy(), self.era.astype(np.uint32), count, self.position, log.chosen)
        self._outside = layout.outside_weight * crowding(log)
        self._segment = log.segment[log.starts[:-1]] if log.segment is not None and layout.segments > 1 else None
        self._effects = np.empty((len(log.product), 0)) if log.effects is None else np.asfortranarray(log.effects)

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        layout, factors = self.layout, self._factors(parameters)
        value, by = self._weigh(factors, np.empty(0))
        gradient = layout.vector(0.0, visibility=by.visibility, influence=self._slopes(parameters) @ by.influence)
        gradient[: layout.past.stop] = by.appeal
        if self.period is not None:
            gradient[layout.demand] = np.bincount(self.period, by.outside, layout.periods)
        if self._segment is not None:
            gradient[layout.keenness] = np.bincount(self._segment, by.outside, layout.segments)
        if layout.attributes:
            gradient[layout.effects] = by.lift @ self._effects
        return value, gradient

    def chances(self, parameters: Floats) -> Floats:
        """Of each row."""
        self._weigh(self._factors(parameters), chance := np.empty(len(self.era)))
        return chance

    def curvature(self, parameters: Floats) -> Floats:
        """The information on each appeal and each visibility, if all else were known."""
        chance = self.chances(parameters)
        variance = self.log.row_weight * chance * (1 - chance)
        appeal, attraction = self._attraction(self._factors(parameters), slice(None))
        by_appeal = np.bincount(self.era, variance * (appeal / attraction) ** 2, self.layout.past.stop)
        return np.append(by_appeal, np.bincount(self.position, variance, len(self.layout.positions)))

    def information(self, parameters: Floats, among: Flags) -> Floats:
        """Fisher's: the sum over visits of the covariance of the picked row's derivatives of ln weight."""
        layout, chances = self.layout, self.chances(parameters)
        factors, slopes, size = self._factors(parameters), self._slopes(parameters), int(among.sum())
        index = np.where(among, among.cumsum() - 1, size).astype(np.uint32)
        total = np.zeros((size + 1, size + 1))  # the last row gathers the other parameters
        for visits in spans(len(self._outside), _VISITS_AT_ONCE):
            part = slice(visits.start, visits.stop)
            starts, weight = self.log.starts[visits.start : visits.stop + 1], self._rows.weight[part]
            rows, sizes = slice(starts[0], starts[-1]), np.diff(starts)
            appeal, attraction = self._attraction(factors, rows)
            parts: list[Any] = [(self.era[rows], appeal / attraction), (layout.past.stop + self.position[rows], 1.0)]
            parts += enumerate(self._effects[rows].T * (appeal / attraction), layout.effects.start)
            if among[layout.influence].any():
                parts += enumerate(slopes[:, self._rows.level[rows]] / attraction, layout.influence.start)
            if self.period is not None:
                parts.append((layout.demand.start + self.period[part].repeat(sizes), 1.0))
            columns, entries = (np.array(np.broadcast_arrays(*side)) for side in zip(*parts, strict=True))
            room = np.zeros(size + 1), np.zeros(size + 1, bool), np.zeros(size + 1, np.uint32)
            _add_covariances(starts - starts[0], weight, chances[rows], _Design(index[columns], entries, *room), total)
        return total[:-1, :-1]

    def _factors(self, parameters: Floats) -> _Factors:
        layout, outside = self.layout, self._outside
        if self.period is not None:
            outside = outside * np.exp(-parameters[layout.demand])[self.period]
        if self._segment is not None:
            outside = outside * np.exp(-parameters[layout.keenness])[self._segment]
        influence = uncompiled(influence_formula)(POWER, *layout.power(parameters), self._counts)
        lift = np.empty(0)
        if layout.attributes:
            lift = self._effects @ parameters[layout.effects]
            np.exp(lift.clip(-_LARGEST_LIFT, _LARGEST_LIFT, lift), lift)
        appeal, visibility = np.exp(parameters[: layout.past.stop]), np.exp(parameters[layout.visibility])
        return _Factors(appeal, influence, visibility, outside, lift)

    def _slopes(self, parameters: Floats) -> Floats:
        """(2, distinct counts) the derivatives of the influence by its block."""
        strength, exponent = self.layout.power(parameters)
        shape = uncompiled(influence_formula)(POWER, 1.0, exponent, self._counts)
        by_strength, by_exponent = self.layout.strength_slopes(parameters)[:, None] * shape
        return np.array([by_strength, by_exponent + strength * shape * np.log(np.maximum(self._counts, 1))])

    def _attraction(self, factors: _Factors, rows: slice) -> tuple[Floats, Floats]:
        """The appeal of these rows, and that with the influence."""
        appeal = factors.appeal[self.era[rows]] * (factors.lift[rows] if len(factors.lift) else 1.0)
        return appeal, appeal + factors.influence[self._rows.level[rows]]

    def _weigh(self, factors: _Factors, chance: Floats) -> tuple[float, _Factors]:
        by = _Factors._make(map(np.zeros_like, factors))
        return _log_likelihood(self._rows, factors, chance, by), by


def _distinct(counts: Ints) -> tuple[Floats, Indices]:
    """And each one's index among them. Running totals are few and small, so they need no sorting."""
    if counts.max() > len(counts):
        values, index = np.unique(counts, return_inverse=True)
        return values.astype(float), index.astype(np.uint32)
    return np.arange(counts.max() + 1.0), counts.astype(np.uint32)


def crowding(log: Log) -> Floats:
    """For each visit, its outside weight as a multiple of the market's.

    A lone impression also competed with the other slots, whose mean weights follow from their picks.
    """
    if not log.is_of_impressions:
        return np.ones(len(log.weight))
    if log.segment is not None:
        crowded = np.empty(len(log.weight))
        for segment, part in enumerate(log.by_segment()):
            crowded[log.visits_of(segment)] = crowding(part) if len(part.weight) else 1.0
        return crowded
    picks, visits = np.bincount(log.position, log.row_weight * log.chosen), visits_behind(log)
    unpicked = max(visits - picks.sum(), _LEAST_UNPICKED * visits)
    return 1 + (picks.sum() - picks[log.position[log.starts[:-1]]]) / unpicked


def segment_shares(log: Log) -> Floats:
    visits = np.array([visits_behind(part) for part in log.by_segment()])
    return visits / visits.sum()


def visits_behind(log: Log) -> float:
    """Of impressions, as many as the fullest position has."""
    return float(np.bincount(log.position, log.row_weight).max() if log.is_of_impressions else log.weight.sum())


@kernel
def _log_likelihood(rows: _Rows, factors: _Factors, chance: Floats, by: _Factors) -> float:
    """Fill each row's ``chance`` unless that is empty, and add the derivatives to ``by``.

    Those are by each factor's logarithm, but by the influence itself, and by the logarithm of the visit's demand.
    A row's derivative by the logarithm of its weight is whether it was chosen, less its chance.
    """
    result, lifted = 0.0, len(factors.lift) > 0
    for visit, weight in enumerate(rows.weight):
        shown = range(np.uint64(rows.starts[visit]), np.uint64(rows.starts[visit + 1]))
        weights, picked, per_attraction = 0.0, factors.outside[visit], 0.0
        for row in shown:
            attraction = _appeal(rows, factors, row) + factors.influence[rows.level[row]]
            row_weight = weight_of(factors.visibility[rows.position[row]], attraction)
            weights += row_weight
            if rows.chosen[row]:
                picked, per_attraction = row_weight, 1 / attraction
        z = 1 / denominator(factors.outside[visit], weights)
        result += weight * math.log(picked * z)
        by.outside[visit] = weight * ((per_attraction > 0) - weights * z)
        for row in shown:
            appeal, influence = _appeal(rows, factors, row), factors.influence[rows.level[row]]
            exposure = factors.visibility[rows.position[row]] * z
            slope = weight * (rows.chosen[row] * per_attraction - exposure)  # by the attraction
            by.appeal[rows.era[row]] += slope * appeal
            by.influence[rows.level[row]] += slope
            by.visibility[rows.position[row]] += slope * (appeal + influence)
            if lifted:
                by.lift[row] = slope * appeal
            if len(chance):
                chance[row] = weight_of(exposure, appeal + influence)
    return result


@kernel
def _add_covariances(starts: Ints, weights: Floats, chance: Floats, design: _Design, total: Floats) -> None:
    """Of the derivatives, over each visit's rows."""
    columns, entries, mean, is_touched, touched = design
    for visit, weight in enumerate(weights):
        count = 0
        for row in range(starts[visit], starts[visit + 1]):
            for part in range(len(columns)):
                column, share = columns[part, row], chance[row] * entries[part, row]
                if not is_touched[column]:
                    is_touched[column], mean[column], touched[count] = True, 0.0, column
                    count += 1
                mean[column] += share
                for other in range(len(columns)):
                    total[column, columns[other, row]] += weight * share * entries[other, row]
        for first in range(count):
            column = touched[first]
            is_touched[column], share = False, weight * mean[column]
            for second in range(count):
                total[column, touched[second]] -= share * mean[touched[second]]


@inline
def _appeal(rows: _Rows, factors: _Factors, row: int) -> float:
    return factors.appeal[rows.era[row]] * (factors.lift[row] if len(factors.lift) else 1.0)
