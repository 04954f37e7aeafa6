"""Checks on the products and their customers: whether they stay the same, differ at all, and may go unbought."""

import numpy as np

from cmlapp_gym.errors import brief, listing
from cmlapp_gym.kernels.arrays import Floats, sums_by
from cmlapp_gym.solvers.one_step import Display
from cmlapp_shop.fitting.checking.check import Check, Outcome, Stress
from cmlapp_shop.fitting.drift import PERIODS, Drift, find_drift, periods_of
from cmlapp_shop.fitting.evidence import Evidence

_MOST_NAMED = 5
_NEW_LAYOUT = 1.5  # a position whose visibility changes by this factor
_MAY_BE_ALIKE = 0.05
_FEWEST_SHOWINGS = 10


def steadiness(evidence: Evidence) -> Check:
    log, name = evidence.log, "steady over time"
    if not log.is_in_order:
        return Check(name, Outcome.UNTESTED, "The log has no order in time, so a change would not show.")
    outcome, parts = Outcome.PASSED, []
    for what, drift in (("appeal", evidence.drift), ("conversion", evidence.conversion.drift)):
        if drift and drift.cuts.any():
            parts.append(f"The {what} changes over time for {_changes(drift, list(map(brief, log.names)))}.")
    if parts and evidence.follows_drift:
        outcome = Outcome.ALLOWED_FOR
        parts.append(f"The advice is for {'the present' if log.timed else 'the last rows, taken as the present'}.")
        parts.append("Fit again soon." if log.timed else "Fit again soon, or give a time column if they are not.")
    elif parts:
        outcome = Outcome.DOUBT
        parts.append("Without --no-shrink, the advice would be for the present.")
    periods = periods_of(log, PERIODS).repeat(log.sizes)
    layout = find_drift(evidence.residuals, log.position - 1, periods, int(log.position.max()))
    if (np.abs(np.log(layout.change[layout.changed])) > np.log(_NEW_LAYOUT)).any():
        outcome, positions = Outcome.DOUBT, [f"position {at + 1}" for at in range(len(layout.change))]
        parts.append(f"The visibility changes for {_changes(layout, positions)}. Fit only the days of today's layout.")
    return Check(name, outcome, " ".join(parts) or "No product's appeal changes by more than chance.")


def _changes(drift: Drift, names: list[str]) -> str:
    largest = sorted(np.flatnonzero(drift.changed), key=lambda key: -abs(np.log(drift.change[key])))
    named = [f"{names[key]} (now {drift.change[key]:.2g}× its past)" for key in largest[:_MOST_NAMED]]
    return ", ".join(named) + f" and {len(largest) - len(named):,} more" * (len(largest) > len(named))


def differences(evidence: Evidence) -> Check:
    log, name = evidence.log, "products differ"
    if evidence.posteriors[0].chance_alike < _MAY_BE_ALIKE:
        return Check(name, Outcome.PASSED, "The products' picks differ by more than chance.")
    remedy = "Collect more visits, or shuffle fewer products, so that each has some dozens of picks."
    detail = (
        f"With {log.weight[log.picked].sum():,.0f} picks over {len(log.names):,} products, their appeals differ no "
        f"more than chance would make them. The advice's intervals allow that they are all alike. {remedy}"
    )
    return Check(name, Outcome.ALLOWED_FOR, detail, remedy=remedy)


def leavers(evidence: Evidence) -> Check:
    name, remedy = "visits without a pick", "Log the visits without a pick too, or give --share-who-picked."
    if evidence.market.outside_weight:
        return Check(name, Outcome.PASSED, "The log shows, or was told, how many pick nothing.")
    detail = f"The log has buyers only, so a gain for each buyer may be a loss of buyers. {remedy}"
    return Check(name, Outcome.DOUBT, detail, remedy=remedy)


def on_sale(evidence: Evidence) -> Check:
    remedy = "Mend that column of the catalogue, or delete it if it does not say what can be sold."
    detail = f"{' '.join(evidence.catalogue_doubts)} So the advice may show what cannot be sold. {remedy}"
    return Check("what is on sale", Outcome.DOUBT, detail, remedy=remedy)


def shown_to_all(evidence: Evidence, advised: Display, shares: Floats) -> Check:
    """Whether those whom the advice is for have seen its products. If not, it goes by the other segments' tastes."""
    log, name = evidence.log, "seen by each segment"
    shown = sums_by(log.appeal_index, log.row_weight, len(shares) * len(log.names)).reshape(len(shares), -1)
    unseen = (shown < _FEWEST_SHOWINGS) & (shown.sum(axis=0) >= _FEWEST_SHOWINGS) & (shares > 0)[:, None]
    unseen &= np.isin(np.arange(len(log.names)), advised.ranking)
    if not unseen.any():
        return Check(name, Outcome.PASSED, "The advised products were shown to the customers whom they are for.")
    remedy = "Show every product to some visitors of each segment."
    detail = (
        f"{listing(log.segments, unseen.any(axis=1))} hardly saw {listing(log.names, unseen.any(axis=0))}, so the "
        f"advice goes by what the other segments like. {remedy}"
    )
    if_never_picked = 1 - shares @ unseen
    return Check(name, Outcome.DOUBT, detail, Stress(if_never_picked, if_never_picked), remedy)
