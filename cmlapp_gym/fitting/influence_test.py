"""Tell influence from time. A rise in all demand also makes products sell more as their counts grow."""

import numpy as np

from cmlapp_gym.files.logs.log import Log, running_totals
from cmlapp_gym.files.logs.rows import differs_within
from cmlapp_gym.fitting.estimation import Estimate, Estimator, layout_of
from cmlapp_gym.fitting.likelihood import Likelihood
from cmlapp_gym.kernels.arrays import Floats, Ints

_CHANCE_GAIN = 3.0  # in log-likelihood; an influence that is not there passes it once or twice in a hundred
_ANY_GAIN = 0.01
_SHUFFLES = 200
_CLEAR_GAIN = 15.0
_FIRST_LOOK = 10_000  # picks
_PERIODS = 8
_PICKS_IN_A_PERIOD = 15
_MOST_PERIODS = 200


def shows_influence(log: Log) -> bool:
    """By who wins among the picks, which demand does not touch. Lone rows are set against those near them in time."""
    alone = bool((log.sizes[log.picked] > 1).mean() < 0.5)
    tested = log if alone else log.among(log.picked)
    first = np.arange(len(tested.weight)) < _FIRST_LOOK
    if (
        len(first) > 2 * _FIRST_LOOK
        and tested.picked[first].any()
        and _trial(tested.among(first), alone)[0] > _CLEAR_GAIN
    ):
        return True
    gain, likelihood, without = _trial(tested, alone)
    return gain > _CHANCE_GAIN or (gain > _ANY_GAIN and not alone and _beats_shuffles(likelihood, without))


def _trial(log: Log, by_period: bool) -> tuple[float, Likelihood, Estimate]:
    """What an influence gains in log-likelihood; and the fit without one."""
    layout, period = layout_of(log), None
    if by_period:
        layout = layout._replace(periods=int(np.clip(log.chosen.sum() / _PICKS_IN_A_PERIOD, 2, _MOST_PERIODS)))
        period = np.argsort(np.argsort(log.world[log.starts[:-1]], kind="stable")) * layout.periods // len(log.weight)
    estimator = Estimator(Likelihood(log, layout, period))
    without = estimator.maximise(estimator.vague.centre, influence=False)
    gain = estimator.maximise(estimator.influenced(without)).log_likelihood - without.log_likelihood
    return gain, estimator.likelihood, without


def _beats_shuffles(likelihood: Likelihood, without: Estimate) -> bool:
    """An appeal that is fitted to a product's own sales absorbs some of their influence, so a small gain may be real.

    Without influence, the picks are as likely in any order. So set the log's order against others.
    """
    log, rng = likelihood.log, np.random.default_rng(0)
    start = log.downloads - running_totals(log.world, log.product, log.sold)
    if differs_within(log.world.astype(np.int64) * len(log.names) + log.product, start).any():
        return False  # the counts do not come from these sales alone
    surprise = (log.chosen - likelihood.chances(without.parameters)) * np.exp(-without.parameters)[log.product]

    def score(visits: Ints) -> float:
        rows = np.argsort(visits.repeat(log.sizes), kind="stable")
        counts = start[rows] + running_totals(log.world[rows], log.product[rows], log.sold[rows])
        return float(surprise[rows] @ counts**0.7)

    logged = score(np.arange(len(log.weight)))
    return bool(logged > np.quantile([score(rng.permutation(len(log.weight))) for _ in range(_SHUFFLES)], 0.985))


def periods_of(log: Log) -> Ints:
    """Equal parts of the whole log if it has times, and otherwise of each world."""
    world = log.world[log.starts[:-1]] * (not log.timed)
    sizes = np.bincount(world)
    place = np.argsort(np.argsort(world, kind="stable")) - (sizes.cumsum() - sizes)[world]
    return _PERIODS - 1 - (sizes[world] - 1 - place) * _PERIODS // sizes[world]


def unsteady_demand(likelihood: Likelihood, estimate: Estimate) -> Floats | None:
    """If the picks stray from a steady demand by more than chance, each period's ratio to what was expected."""
    from scipy.special import chdtrc  # slow to import

    log, period = likelihood.log, periods_of(likelihood.log)
    if not log.timed and (log.weight != 1).any():
        return None
    chance = np.add.reduceat(likelihood.chances(estimate.parameters), log.starts[:-1])
    picks, expected, variance = (
        np.bincount(period, log.weight * values, _PERIODS) for values in (log.picked, chance, chance * (1 - chance))
    )
    if variance.min() < 3 or chdtrc(_PERIODS - 1, np.sum((picks - expected) ** 2 / variance)) > 0.005:
        return None
    return (picks + 1) / expected


def with_demand(estimator: Estimator, estimate: Estimate) -> tuple[Estimator, Estimate]:
    """The same model, with a demand for each period. Its appeals are those of the last."""
    log, layout = estimator.likelihood.log, estimator.likelihood.layout._replace(periods=_PERIODS)
    start = np.insert(estimate.parameters, layout.demand.start, np.zeros(_PERIODS))
    varying = Estimator(Likelihood(log, layout, periods_of(log)))
    return varying, varying.maximise(start)
