"""Whether a column that the fit leaves out explains the picks."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.errors import brief
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.tables.cells import as_number, is_blank
from cmlapp_gym.tables.table import Column
from cmlapp_shop.fitting.checking.check import Check, Outcome, Stress
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.fitting.residuals import FALSE_ALARMS
from cmlapp_shop.logs.log import Log

_MOST_LEVELS = 12
_FEWEST_EXPECTED = 4.0  # picks in a cell
_MUCH = 1.15  # a factor on an appeal
_KINDS = (
    (True, "which products a visitor picks", "Give it as --segment."),
    (False, "when a product is picked", "Give it as --attribute, if it holds numbers or yes and no."),
)


class Finding(NamedTuple):
    header: str
    of_visits: bool  # like a query or a device; and not of rows, like a price or a badge
    stress: Floats


def unused_columns(evidence: Evidence) -> Check:
    name, log = "unused columns", evidence.log
    causes = [column for column in log.unused if not _is_an_outcome(log, column)]
    found = [finding for column in causes if (finding := _tested(evidence, column, FALSE_ALARMS / len(causes)))]
    if not found:
        return Check(name, Outcome.PASSED, "No column that is left out explains the picks.")
    details, remedies = [], []
    for of_visits, what, remedy in _KINDS:
        if headers := ", ".join(brief(finding.header) for finding in found if finding.of_visits == of_visits):
            remedies.append(remedy)
            details.append(f"Left out of the fit, {headers} explains {what}. {remedy}")
    factors = np.array([finding.stress for finding in found])
    stress = Stress(factors.min(axis=0), factors.max(axis=0))
    return Check(name, Outcome.DOUBT, " ".join(details), stress, " ".join(remedies))


def _is_an_outcome(log: Log, column: Column) -> bool:
    """Like a revenue or an order's id, it has one value wherever nothing was picked."""
    quiet = ~log.chosen if log.picked.all() else ~log.picked.repeat(log.sizes)
    return not quiet.any() or bool(np.bincount(column.codes[quiet]).max() > 0.999 * quiet.sum())


def _tested(evidence: Evidence, column: Column, false_alarms: float) -> Finding | None:
    """By Pearson's test on a table of products and the column's levels."""
    from scipy.special import chdtrc  # slow to import

    log = evidence.log
    of_visits = bool((column.codes == column.codes[log.starts[:-1]].repeat(log.sizes)).all() and log.sizes.max() > 1)
    level = _levels(log, column, of_visits)
    table = evidence.residuals.by(log.product, level, (len(log.names), int(level.max()) + 1))
    observed, expected = table.as_poisson()
    expected = _fitted_to(observed, expected, axis=1)
    ratio = (observed + _FEWEST_EXPECTED) / (expected + _FEWEST_EXPECTED)
    if of_visits:  # the advice is for all visitors, and not only for those who were shown each product
        stress = ratio @ np.bincount(level[log.starts[:-1]], log.weight) / log.weight.sum()
    else:  # and it is for each product as it was last
        last = np.zeros(len(log.names), np.int64)
        last[log.product] = level
        stress = ratio[np.arange(len(last)), last]
    fitted = 0
    if of_visits and stress.min() > 1 / _MUCH:  # then a level that only brings more demand does no harm
        for _ in range(4):
            expected = _fitted_to(observed, _fitted_to(observed, expected, axis=0), axis=1)
        fitted = int((expected >= _FEWEST_EXPECTED).any(axis=0).sum()) - 1
    counted = expected >= _FEWEST_EXPECTED
    freedom = counted.sum() - np.count_nonzero(counted.all(axis=1, where=expected > 0) & counted.any(axis=1)) - fitted
    surprise = np.sum((observed - expected)[counted] ** 2 / expected[counted])
    return (
        Finding(column.header, of_visits, stress) if freedom > 0 and chdtrc(freedom, surprise) < false_alarms else None
    )


def _fitted_to(observed: Floats, expected: Floats, axis: int) -> Floats:
    return expected * (observed.sum(axis, keepdims=True) + 1e-9) / (expected.sum(axis, keepdims=True) + 1e-9)


def _levels(log: Log, column: Column, of_visits: bool) -> Ints:
    """Numbers are low, usual or high for their product; or of visits, in quarters. Other cells go by frequency."""
    numbers = np.array([0.0 if is_blank(cell) else np.fmin(*as_number(cell)[:2]) for cell in column.distinct])
    if np.isnan(numbers).any() or len(numbers) <= (_MOST_LEVELS if of_visits else 3):
        rank = np.argsort(np.argsort(-np.bincount(column.codes), kind="stable"))
        return np.minimum(rank, _MOST_LEVELS)[column.codes]
    values = np.argsort(np.argsort(numbers))[column.codes]  # ranks, so that no outlier matters
    if of_visits:
        return np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    counts = np.maximum(np.bincount(log.product), 1)
    away = values - (np.bincount(log.product, values) / counts)[log.product]
    spread = np.sqrt(np.bincount(log.product, away**2) / counts)[log.product]
    return 1 + (away > 0.4 * spread + 1e-6).astype(np.int64) - (away < -0.4 * spread - 1e-6)
