"""Checks on the screen: whether it was logged whole, and whether products moved on it."""

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.kernels.arrays import Flags
from cmlapp_gym.solvers.one_step import Display
from cmlapp_shop.fitting.checking.check import Check, Outcome
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.logs.log import Log

_OUTCOMES = {"mended": Outcome.ALLOWED_FOR, "partial": Outcome.DOUBT, "grave": Outcome.GRAVE}
_OFTEN_MISSING = 0.7  # of the fullest position's rows
_CLEARLY_MISSED = 15  # picks
_FEWEST_ROWS = 20


def tracking(evidence: Evidence) -> Check:
    _, by_position = evidence.tallies()
    log, shown, picked = evidence.log, by_position.shown, by_position.picked
    found = [(_OUTCOMES[fault.harm], fault.text) for fault in log.faults]
    positions, full = np.arange(1, len(shown) + 1), shown >= _OFTEN_MISSING * shown.max()
    if log.chosen.all():
        found.append((Outcome.GRAVE, "Every row is a pick, so the log does not say what else was shown. Log that too."))
    # Were such a position empty in the other visits, it would hardly be so much better than those in use.
    visibility, error = evidence.market.visibility[: len(shown)], 1 + 3 / np.sqrt(picked + 1)
    if (too_good := ~full & (visibility > 1.2 * error * visibility[full].max())).any():
        how = (
            "is missing from many visits, and picked very often in the rest. Are its impressions lost without a click?"
        )
        found.append((Outcome.DOUBT, f"Position {listing(positions, too_good)} {how} Log every product that is shown."))
    rate_below = np.maximum.accumulate((picked / np.maximum(shown, _FEWEST_ROWS))[::-1])[::-1]
    if (dead := (picked == 0) & (shown * rate_below > _CLEARLY_MISSED)).any():
        how = "is never picked, though lower ones are. See that its clicks are logged, and count as impressions do."
        found.append((Outcome.DOUBT, f"Position {listing(positions, dead)} {how}"))
    if not found:
        return Check("tracking", Outcome.PASSED, "No product, position or visit is picked suspiciously often.")
    outcomes, details = zip(*found, strict=True)
    return Check("tracking", max(outcomes), " ".join(details), remedy="Mend the tracking, and fit the next log.")


def scrolling(evidence: Evidence) -> Check:
    if (reach := evidence.reach) is None:
        return Check("scrolling", Outcome.PASSED, "Displays are not cut short from the bottom.")
    falls = np.flatnonzero(np.diff(reach) < 0) + 1
    shares = " and ".join(f"{reach[at]:.0%} reach position {at + 1}" for at in dict.fromkeys(falls[[0, -1]]))
    detail = (
        f"Displays are cut short, as when only what is scrolled to is logged. Of the visits, {shares}. "
        "That chance is counted in each position's visibility. If the shop itself showed fewer, give --no-scrolling."
    )
    return Check("scrolling", Outcome.ALLOWED_FOR, detail)


def never_moved(log: Log) -> Flags:
    """For each product that was shown more than once, on a screen of several positions."""
    lowest, highest = np.full(len(log.names), log.position.max()), np.zeros(len(log.names), np.int64)
    np.minimum.at(lowest, log.product, log.position)
    np.maximum.at(highest, log.product, log.position)
    return (lowest == highest) & (np.bincount(log.product, minlength=len(log.names)) > 1) & bool(np.ptp(log.position))


def shuffling(log: Log, products: int, advised: Display) -> Check:
    unmoved, shown = never_moved(log), np.bincount(log.product, minlength=len(log.names))
    remedy = "Shuffle the display for some of the visitors, so that the next log tells products from positions."
    if not log.has_positions:
        return Check("positions", Outcome.UNTESTED, "The log has no positions, so the advice cannot order products.")
    stood_at = np.zeros(products, np.int64)
    stood_at[log.product] = log.position * (unmoved & (shown >= _FEWEST_ROWS))[log.product]
    if unmoved[log.product].mean() < 0.5:  # then the others tell the visibilities
        return Check("positions", Outcome.PASSED, "Products moved between positions, so the two can be told apart.")
    moves = (stood_at[advised.ranking] != advised.positions).any()
    detail = (
        f"Most positions never varied: {listing(log.names, unmoved)} each stood in one, so the log cannot tell a good "
        f"product from a good position. {remedy}"
    )
    return Check("positions", Outcome.DOUBT if moves else Outcome.ALLOWED_FOR, detail, remedy=remedy)
