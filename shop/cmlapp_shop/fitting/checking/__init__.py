"""Hold a log against what the model assumes. Each check is a score test on the fit's residuals, or a count."""

import numpy as np

from cmlapp_gym.errors import brief
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.solvers.one_step import Display
from cmlapp_shop.fitting.checking import audiences, columns, company, products, screen, substitutes
from cmlapp_shop.fitting.checking.check import Check
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.logs.log import Log

_SLIGHT = 0.05  # of the customers; what goes wrong with so few does not stop a display for all


def run_checks(evidence: Evidence, advised: Display, segment: int | None = None) -> list[Check]:
    """Of a display for all, or for one segment. How displays were chosen is judged within the segments."""
    log, market = evidence.log, evidence.market
    shares = market.audience.shares if segment is None else np.eye(len(log.segments))[segment]
    judged = np.flatnonzero(shares >= min(_SLIGHT, shares.max()))
    shown_with = company.Company(log, evidence.residuals, advised)
    within = (
        [company.Company(*evidence.by_segment[index], advised) for index in judged] if log.segments else [shown_with]
    )
    one_audience = _worst(log, judged, [audiences.audiences(each) for each in within])
    shuffling = [screen.shuffling(evidence.by_segment[index][0], market.n_products, advised) for index in judged]
    return [
        screen.tracking(evidence),
        products.steadiness(evidence),
        substitutes.substitutes(shown_with, market, one_audience.passed),
        one_audience,
        screen.scrolling(evidence),
        columns.unused_columns(evidence),
        _worst(log, judged, shuffling),
        products.differences(evidence),
        products.leavers(evidence),
        *([products.on_sale(evidence)] if evidence.catalogue_doubts else []),
        *([products.shown_to_all(evidence, advised, shares)] if log.segments else []),
    ]


def _worst(log: Log, segments: Ints, checks: list[Check]) -> Check:
    check, segment = max(zip(checks, segments, strict=True), key=lambda pair: pair[0].outcome)
    if check.passed or not log.segments:
        return check
    return check._replace(detail=f"In the segment {brief(log.segments[segment])}: {check.detail}")
