"""Fit a market to a log."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cmlapp_gym.errors import InputError, TooLargeError, listing
from cmlapp_gym.fields import checks
from cmlapp_gym.fields.influence import Influence
from cmlapp_gym.files.logs.log import LOG, Log, read_log
from cmlapp_gym.files.table import TableOptions
from cmlapp_gym.fitting.cautions import cautions
from cmlapp_gym.fitting.estimation import Estimator, layout_of
from cmlapp_gym.fitting.likelihood import Layout, Likelihood
from cmlapp_gym.fitting.sales import Measured, conversion_of, profit_of, starting_counts, starting_stock
from cmlapp_gym.kernels.model import Floats
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import progress_bar

MOST_PARAMETERS = 5000  # products and positions together
_LONGEST_DEFAULT_HORIZON = 1000


@dataclass(frozen=True, eq=False)
class Fit:
    market: Market
    visits: int
    highest_count: int  # in the log; beyond it the influence is extrapolated
    log_likelihood_per_visit: float
    holdout_log_likelihood_per_visit: float | None
    # By field: arrays for appeal, visibility, conversion and profit; numbers for strength and exponent.
    stderr: Mapping[str, Any]
    # The two log-likelihoods of the models "appeal only", "no influence", "no position" and "full".
    models: Mapping[str, tuple[float, float | None]]
    warnings: tuple[str, ...]


def fit_market(
    log: Any,
    *,
    catalogue: Any = None,
    holdout: Any = None,
    horizon: int | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate appeals, visibilities and a power influence by maximum likelihood.

    ``log``, ``holdout`` and ``catalogue`` (names and profits) are files or frames. The market's
    ``horizon`` defaults to the visits in a world, at most 1,000. The reading options are as for
    ``Market.load``; in ``columns``, ``name`` is the catalogue's, and so is ``profit`` if there is one.
    """
    if horizon is not None:
        checks.whole("horizon", horizon, 1, checks.LONGEST_HORIZON)
    for_log = dict(columns or {})
    for field in for_log:
        checks.option("field", field, (*LOG.fields, "name"))
    own = () if catalogue is None else ("name", "profit")
    for_catalogue = {field: for_log.pop(field) for field in own if field in for_log}
    options = TableOptions(for_log, encoding, decimal, sheet)
    visits = read_log(log, options)
    profit = profit_of(visits, catalogue, TableOptions(for_catalogue, encoding, decimal))
    return fit_log(visits, profit, None if holdout is None else read_log(holdout, options), horizon, progress)


def fit_log(log: Log, profit: Measured, holdout: Log | None, horizon: int | None, progress: bool) -> Fit:
    if not log.chosen.any():
        raise InputError(f"{log.label} has no pick at all, so there is nothing to fit")
    layout = layout_of(log)
    if (parameters := layout.products + len(layout.positions)) > MOST_PARAMETERS:
        raise TooLargeError(
            f"{log.label} has {parameters:,} products and positions, and a fit takes {MOST_PARAMETERS:,}"
        )
    held_out = Likelihood(_aligned(holdout, log, layout), layout) if holdout else None
    likelihood = Likelihood(log, layout)
    estimator = Estimator(likelihood)
    # Threads inside BLAS would make the result depend on their number.
    with threadpool_limits(1, "blas"), progress_bar("fit", 1, progress) as advance:
        estimates = estimator.estimates(advance)
        covariance = estimator.covariance(estimates["full"])

    def per_visit(scorer: Likelihood, parameters: Floats) -> float:
        return scorer(parameters)[0] / (len(scorer.log.starts) - 1)

    models = {
        name: (per_visit(likelihood, found.parameters), per_visit(held_out, found.parameters) if held_out else None)
        for name, found in estimates.items()
    }
    conversion = conversion_of(log)
    full = estimates["full"].parameters
    market = _market(log, layout, full, conversion.values, profit.values, horizon)
    stderr = _standard_errors(layout, full, covariance) | {"conversion": conversion.stderr, "profit": profit.stderr}
    warnings = [*profit.warnings, *cautions(likelihood, estimator, estimates), *conversion.warnings]
    if holdout and holdout.counted and not (log.world.any() or holdout.world.any()):
        warnings.append(
            "The held-out log's counts start from 0. If it continues the first, give it a downloads column."
        )
    return Fit(market, len(log.starts) - 1, int(log.downloads.max()), *models["full"], stderr, models, tuple(warnings))


def _aligned(holdout: Log, log: Log, layout: Layout) -> Log:
    """The held-out log with the fitted log's product numbers."""
    index = {name: number for number, name in enumerate(log.names)}
    numbers = np.array([index.get(name, -1) for name in holdout.names], np.int32)
    if (numbers < 0).any():
        raise InputError(
            f"{holdout.label} cannot be scored: {log.label} never shows {listing(holdout.names, numbers < 0)}"
        )
    if len(unknown := np.setdiff1d(holdout.position, layout.positions)):
        raise InputError(f"{holdout.label} cannot be scored: {log.label} never uses position {unknown[0]}")
    if not layout.outside_weight and holdout.chosen.sum() < len(holdout.starts) - 1:
        raise InputError(f"{holdout.label} cannot be scored: it has visits without a pick, and {log.label} has none")
    return holdout._replace(names=log.names, product=numbers[holdout.product])


def _on_screen(layout: Layout, values: Floats) -> Floats:
    screen = np.zeros(layout.positions[-1])
    screen[layout.positions - 1] = values
    return screen


def _market(
    log: Log, layout: Layout, parameters: Floats, conversion: Floats, profit: Floats, horizon: int | None
) -> Market:
    shown, strength = np.diff(log.starts), layout.strength(parameters)
    always_full = not layout.outside_weight and shown.min() == shown.max()
    visits_in_a_world = round(len(shown) / (int(log.world.max()) + 1))
    return Market(
        name=log.names,
        log_appeal=parameters[layout.appeal],
        profit=profit,
        conversion=conversion,
        downloads=starting_counts(log),
        stock=starting_stock(log),
        visibility=_on_screen(layout, np.exp(parameters[layout.visibility])),
        capacity=int(shown.max()),
        horizon=horizon or min(visits_in_a_world, _LONGEST_DEFAULT_HORIZON),
        influence=Influence("power", strength, parameters[-1]) if strength else "none",
        outside_weight=layout.outside_weight,
        display="exactly" if always_full else "at-most",
    )


def _standard_errors(layout: Layout, parameters: Floats, covariance: Floats) -> dict[str, Any]:
    """By the delta method."""
    errors = np.exp(parameters) * np.sqrt(np.abs(np.diag(covariance)))
    slopes, influenced = layout.strength_slopes(parameters), parameters[-2] > 0
    return {
        "appeal": errors[layout.appeal],
        "visibility": _on_screen(layout, errors[layout.visibility]),
        "strength": float(np.sqrt(abs(slopes @ covariance[-2:, -2:] @ slopes))) if influenced else None,
        "exponent": float(np.sqrt(abs(covariance[-1, -1]))) if influenced else None,
    }
