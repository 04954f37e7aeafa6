"""Say in plain words where a log cannot support an estimate."""

from collections.abc import Iterator

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.fitting.estimation import Estimate, Estimator
from cmlapp_gym.fitting.likelihood import Likelihood
from cmlapp_gym.market.remarks import Kind, Remark

_MOST_GROUPS_NAMED = 4
_CONFOUNDED = 0.8


def cautions(estimator: Estimator, estimate: Estimate) -> Iterator[Remark]:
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
    if (unpicked := estimator.picks == 0).any():
        yield Remark(listing(log.names, unpicked), Kind.NEVER_PICKED)
    if (unseen := estimator.position_picks == 0).any():
        yield Remark(f"Never picked from: position {listing(layout.positions, unseen)}, so little is known there.")
    if layout.positions[-1] > len(layout.positions):
        yield Remark("The log skips some screen positions. They get visibility 0.")
    places = np.unique(log.product.astype(np.int64) * len(layout.positions) + likelihood.position)
    unmoved = (np.bincount(places // len(layout.positions)) == 1) & (np.bincount(log.product) > 1)
    if len(layout.positions) > 1 and unmoved.any():
        yield Remark(listing(log.names, unmoved), Kind.NEVER_MOVED)
    yield from _separate_shelves(log)
    if estimator.counts_vary and _popularity_explained_by_position(log, likelihood) > _CONFOUNDED:
        yield Remark(
            "Position and popularity move together, so position and influence are confounded: the fit may "
            "predict this ranking well and others badly. A log with some random rankings would separate them."
        )

    parameters = estimate.parameters
    at_limit = estimate.free & (np.isclose(parameters, estimator.lowest) | np.isclose(parameters, estimator.highest))
    if at_limit[layout.appeal].any():
        yield Remark(f"Appeal is at its limit for {listing(log.names, at_limit[layout.appeal])}.")
    if at_limit[layout.visibility].any():
        yield Remark(
            f"Visibility is at its limit for position {listing(layout.positions, at_limit[layout.visibility])}."
        )
    strength, exponent = layout.power(parameters)
    if at_limit[layout.influence][1] and strength > 0:
        yield Remark(f"The influence's exponent is at its limit of {exponent:.3g}.")
    if not estimate.converged:
        yield Remark("The search stopped before it converged, which happens when the log leaves estimates nearly free.")


def _separate_shelves(log: Log) -> Iterator[Remark]:
    from scipy.sparse import coo_array, csgraph  # slow to import

    if log.sizes.mean() < 1.5:
        return
    first = log.product[log.starts[:-1]].repeat(log.sizes)
    links = coo_array((np.ones(len(first), bool), (first, log.product)), (len(log.names),) * 2)
    count, group = csgraph.connected_components(links, directed=False)
    if count > 1:
        largest = np.argsort(-np.bincount(group), kind="stable")[:_MOST_GROUPS_NAMED]
        named = "; ".join(listing(log.names, group == shelf) for shelf in largest)
        named += "; and others" * (count > len(largest))
        yield Remark(
            f"These {count:,} groups were never shown together: {named}. "
            "Their visitors may differ, so the log cannot rank one group against another. Fit each by itself."
        )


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
