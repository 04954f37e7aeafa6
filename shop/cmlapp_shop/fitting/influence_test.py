"""Tell influence from time. A rise in all demand also makes products sell more as their counts grow.

So an influence must show in who wins among the picks: by a gain in log-likelihood, or by the log's order beating nearly
all shuffled ones. Picks that come in runs, as in a sorted file, count for less.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_shop.fitting.estimation import Estimate, Estimator, layout_of
from cmlapp_shop.fitting.likelihood import Likelihood
from cmlapp_shop.fitting.residuals import Cells, residuals
from cmlapp_shop.logs.log import Log, running_totals
from cmlapp_shop.logs.rows import differs_within

_CHANCE_GAIN = 3.0  # in log-likelihood; an influence that is not there passes it once or twice in a hundred
_ANY_GAIN = 0.01
_SHUFFLES = 200
_RUNS = (16, 64, 256)  # visits
_MOST_DISPERSION = 1.5  # past it, the picks are not as likely in any order
_RUNS_RULE = 4.0  # and past this, one long run can pass for an influence
_CLEAR_GAIN = 15.0
_FIRST_LOOK = 10_000  # picks
_PICKS_IN_A_PERIOD = 15
_MOST_PERIODS = 200


def shows_influence(log: Log) -> bool:
    """By who wins among the picks, which demand does not touch. Lone rows are set against those near them in time."""
    alone = bool((log.sizes[log.picked] > 1).mean() < 0.5)
    tested = log if alone else log.among(log.picked)
    first = np.arange(len(tested.weight)) < _FIRST_LOOK
    long = len(first) > 2 * _FIRST_LOOK and tested.picked[first].any()
    if long and _trial(tested.among(first), alone).gain > _CLEAR_GAIN:
        return True
    gain, dispersion, likelihood, without = _trial(tested, alone)
    if dispersion > _RUNS_RULE and not log.world.any():
        return False
    can_shuffle = gain > _ANY_GAIN and not alone and dispersion < _MOST_DISPERSION
    return gain > _CHANCE_GAIN or (can_shuffle and _beats_shuffles(likelihood, without))


class Trial(NamedTuple):
    gain: float  # of an influence, in log-likelihood over the dispersion
    dispersion: float
    likelihood: Likelihood
    without: Estimate


def _trial(log: Log, by_period: bool) -> Trial:
    layout, period = layout_of(log), None
    place = np.argsort(np.argsort(log.world[log.starts[:-1]], kind="stable"))  # world by world
    if by_period:
        layout = layout._replace(periods=int(np.clip(log.chosen.sum() / _PICKS_IN_A_PERIOD, 2, _MOST_PERIODS)))
        period = place * layout.periods // len(log.weight)
    estimator = Estimator(likelihood := Likelihood(log, layout, period))
    without = estimator.maximise(estimator.vague.centre, influence=False)
    influenced = estimator.maximise(estimator.influenced(without))
    dispersion = _dispersion(log, residuals(likelihood, influenced.parameters), place.repeat(log.sizes))
    return Trial((influenced.log_likelihood - without.log_likelihood) / dispersion, dispersion, likelihood, without)


def _dispersion(log: Log, rows: Cells, place: Ints) -> float:
    """How much more than by chance each product's picks come in runs, as when rows are sorted or customers return.

    Runs look like influence for a while, but it would not end them.
    """
    ratios = [1.0]
    for length in _RUNS:
        if (runs := len(log.weight) // length) >= 8:
            _, cell = np.unique(place // length * len(log.names) + log.product, return_inverse=True)
            squares = np.sum(np.bincount(cell, rows.observed - rows.expected) ** 2)
            ratios.append(squares / (log.row_weight @ rows.variance + 1e-9) / (1 + 2 * np.sqrt(2 / runs)))
    return max(ratios)


def _beats_shuffles(likelihood: Likelihood, without: Estimate) -> bool:
    """An appeal that is fitted to a product's own sales absorbs some of their influence, so a small gain may be real.

    Without influence, the picks are as likely in any order. So set the log's order against others.
    """
    log, rng = likelihood.log, np.random.default_rng(0)
    start = log.downloads - running_totals(log.world, log.product, log.sold)
    if differs_within(log.world.astype(np.int64) * len(log.names) + log.product, start).any():
        return False  # the counts do not come from these sales alone
    surprise = (log.chosen - likelihood.chances(without.parameters)) * np.exp(
        -without.parameters[without.layout.appeal]
    )[log.appeal_index]

    def score(visits: Ints) -> float:
        rows = np.argsort(visits.repeat(log.sizes), kind="stable")
        counts = start[rows] + running_totals(log.world[rows], log.product[rows], log.sold[rows])
        return float(surprise[rows] @ counts**0.7)

    logged = score(np.arange(len(log.weight)))
    return bool(logged > np.quantile([score(rng.permutation(len(log.weight))) for _ in range(_SHUFFLES)], 0.985))
