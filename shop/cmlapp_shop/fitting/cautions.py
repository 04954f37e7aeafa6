"""Say in plain words where a log cannot support an estimate."""

from collections.abc import Iterator

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.market.estimated import Kind, Remark
from cmlapp_shop.fitting.checking.screen import never_moved
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.fitting.likelihood import Likelihood
from cmlapp_shop.logs.log import Log

_CONFOUNDED = 0.8


def cautions(evidence: Evidence) -> Iterator[Remark]:
    estimator, estimate, *_ = evidence.explanation
    likelihood = estimator.likelihood
    log, layout = likelihood.log, likelihood.layout
    if log.is_of_impressions:
        yield Remark(
            "Each row stands alone, so the log does not say what was shown together. "
            f"It is taken as {len(layout.positions)} slots that were seen at once."
        )
    if log.out_of_order:
        yield Remark(
            "Counts are running totals in the file's order, but its visit numbers do not rise. Give a time column."
        )
    if (unpicked := np.bincount(log.product, log.chosen) == 0).any():
        yield Remark(listing(log.names, unpicked), Kind.NEVER_PICKED)
    if (unseen := estimator.position_picks == 0).any():
        yield Remark(f"Never picked from: position {listing(layout.positions, unseen)}, so little is known there.")
    if layout.positions[-1] > len(layout.positions):
        yield Remark("The log skips some screen positions. They get visibility 0.")
    if (unmoved := never_moved(log)).any():
        yield Remark(listing(log.names, unmoved), Kind.NEVER_MOVED)
    if estimator.counts_vary and _popularity_explained_by_position(log, likelihood) > _CONFOUNDED:
        yield Remark(
            "Position and popularity move together, so position and influence are confounded: the fit may "
            "predict this ranking well and others badly. A log with some random rankings would separate them."
        )

    parameters = estimate.parameters
    at_limit = estimate.free & (np.isclose(parameters, estimator.lowest) | np.isclose(parameters, estimator.highest))
    if (stuck := layout.appeals(at_limit).sum(axis=0) > 0).any():
        yield Remark(f"Appeal is at its limit for {listing(log.names, stuck)}.")
    if at_limit[layout.visibility].any():
        yield Remark(
            f"Visibility is at its limit for position {listing(layout.positions, at_limit[layout.visibility])}."
        )
    strength, exponent = layout.power(parameters)
    if at_limit[layout.exponent] and strength > 0:
        yield Remark(f"The influence's exponent is at its limit of {exponent:.3g}.")
    if not estimate.converged:
        yield Remark("The search stopped before it converged, which happens when the log leaves estimates nearly free.")
    yield from map(Remark, _over_time(evidence))


def _over_time(evidence: Evidence) -> Iterator[str]:
    estimator, estimate, _, _ = explanation = evidence.explanation
    if (demand := explanation.demand.levels) is not None:
        at_the_mean = f"its mean, and the log ends at {demand[-1]:.1f} times that"
        yield (
            f"Overall demand changes {demand.max() / demand.min():.1f}-fold over the log, which is not taken for "
            f"influence. The market has {'that of its last eighth' if estimate.layout.periods else at_the_mean}. "
            "No range covers a further change in demand."
        )
    if len(evidence.posteriors) > 1:
        yield (
            "The log cannot tell whether sales make products more popular, or they changed with time. The market has "
            f"{'an' if explanation.influenced else 'no'} influence, and the advice's intervals cover both."
        )
    elif not estimator.counts_vary:
        yield "No product's count ever changes, so influence cannot be estimated. The market has none."
    elif not explanation.influenced:
        yield "The log does not show that sales make a product more popular, so the influence's strength is 0."


def _popularity_explained_by_position(log: Log, likelihood: Likelihood) -> float:
    """The share of the variance in rows' ranks by count, within their visits, that position explains."""
    sizes = np.diff(log.starts)
    visit = np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort((log.downloads, visit))
    opens_tie = (np.diff(log.downloads[order], prepend=-1) != 0) | (np.diff(visit, prepend=-1) != 0)
    tie_starts = np.flatnonzero(np.append(opens_tie, True))
    middles = np.repeat((tie_starts[:-1] + tie_starts[1:]) / 2, np.diff(tie_starts))
    rank = (middles - log.starts[visit]) / sizes[visit] - 0.5
    position = likelihood.position[order]
    explained = np.sum(np.bincount(position, rank) ** 2 / np.bincount(position))
    return float(explained / max(np.sum(rank**2), 1e-12))
