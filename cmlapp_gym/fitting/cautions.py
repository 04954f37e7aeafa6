"""Say in plain words where a log cannot support an estimate."""

from collections.abc import Iterator, Mapping

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.fitting.estimation import Estimate, Estimator
from cmlapp_gym.fitting.likelihood import Likelihood

_CHANCE_GAIN = 3.0  # the gain in log-likelihood that two useless parameters pass one time in twenty
_CONFOUNDED = 0.8


def cautions(likelihood: Likelihood, estimator: Estimator, estimates: Mapping[str, Estimate]) -> Iterator[str]:
    log, layout, full = likelihood.log, likelihood.layout, estimates["full"]
    if not layout.outside_weight:
        yield "Every visit has a pick, so the market is forced-choice (outside_weight = 0) and appeals are relative."
    if log.out_of_order:
        yield "Counts are running totals in the file's order, but its visit numbers do not rise. Sort it by time."
    if (unpicked := estimator.picks == 0).any():
        yield f"Never picked: {listing(log.names, unpicked)}. The appeal of each is only known to be small."
    if (unseen := estimator.position_picks == 0).any():
        positions = listing(layout.positions, unseen)
        yield f"Never picked from: position {positions}. The visibility of each is only known to be small."
    if layout.positions[-1] > len(layout.positions):
        yield "The log skips some screen positions. They get visibility 0."
    places = np.unique(log.product.astype(np.int64) * len(layout.positions) + likelihood.position)
    unmoved = np.bincount(places // len(layout.positions)) == 1
    if len(layout.positions) > 1 and unmoved.any():
        yield (
            f"Never moved from one position: {listing(log.names, unmoved)}. "
            "The log can hardly tell the appeal of each from that position's visibility."
        )
    if estimator.counts_vary and _popularity_explained_by_position(log, likelihood) > _CONFOUNDED:
        yield (
            "Position and popularity move together, so position and influence are confounded: the fit may "
            "predict this ranking well and others badly. A log with some random rankings would separate them."
        )
    yield from _influence_cautions(estimator, estimates)

    at_limit = full.free & (
        np.isclose(full.parameters, estimator.lowest) | np.isclose(full.parameters, estimator.highest)
    )
    if at_limit[layout.appeal].any():
        yield f"Appeal is at its limit for {listing(log.names, at_limit[layout.appeal])}."
    if at_limit[layout.visibility].any():
        yield f"Visibility is at its limit for position {listing(layout.positions, at_limit[layout.visibility])}."
    if at_limit[-1] and full.parameters[-2] > 0:
        yield f"The influence's exponent is at its limit of {full.parameters[-1]:.3g}."
    if not full.converged:
        yield "The search stopped before it converged, which happens when the log leaves estimates nearly free."


def _influence_cautions(estimator: Estimator, estimates: Mapping[str, Estimate]) -> Iterator[str]:
    full = estimates["full"]
    if not estimator.counts_vary:
        yield "No product's count ever changes, so influence cannot be estimated. The market has none."
    elif full.parameters[-2] == 0:
        yield "The influence's strength is at its limit of 0. The market has no influence."
    elif full.log_likelihood - estimates["no influence"].log_likelihood < _CHANCE_GAIN:
        yield "A model without influence fits about as well, so the strength and exponent mean little."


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
