"""What to show, what that gains over the displays in the log, and whether to believe it."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cmlapp_agents import make_agent
from cmlapp_agents.evaluation.ranges import middle_90
from cmlapp_agents.rules.held import Held
from cmlapp_agents.rules.rule import RuleAgent
from cmlapp_experiments.advice.valuing import Valuer
from cmlapp_gym import Display, Fit, Market
from cmlapp_gym.fitting.checking import run_checks
from cmlapp_gym.fitting.checking.check import Check, Outcome
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.runtime.threads import one_blas_thread
from cmlapp_gym.solvers.one_step import describe_display

_DRAWS = 400
_KEPT_UNDER_STRESS = 0.75  # of the gain, if a doubt is to be too slight to matter
_SMALLEST_GAIN = 0.005  # of the profit
_CLEAR = 0.9  # the chance that at least half of the gain is real
_PLAUSIBLE = 0.75  # and that any is
_STANDARD_ERRORS = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.8)  # at the 5% level, with 80% power


class Forecast(NamedTuple):
    """A profit for each customer, and its 90% interval."""

    value: float
    low: float
    high: float


class Advice(NamedTuple):
    display: Display
    horizon: int
    profit: Forecast
    logged: Forecast  # of the log's own displays, over the same customers
    gain: Forecast
    against_full_only: bool  # whether the gain leaves out logged displays with gaps, which buyers alone cannot judge
    checks: list[Check]
    verdict: str  # "act", "test" or "none"
    test_visits: int | None  # in each arm of an A/B test; None without a gain


def advise(fit: Fit) -> Advice:
    """The best display to hold over the market's horizon, at the posterior means."""
    market, evidence, fixed = fit.market, fit.evidence, make_agent("fixed", fit.market)
    assert isinstance(fixed, RuleAgent) and isinstance(fixed.rule, Held)
    display = describe_display(market, fixed.act(market.downloads, 0))
    valuer = Valuer(evidence, fixed.rule.order.astype(np.int64))
    expected = evidence.as_seen(valuer.products)
    with one_blas_thread():
        ours, logged, rival = np.transpose(list(map(valuer.both, evidence.plausible_markets(valuer.products, _DRAWS))))
        checks = [_weighed(check, valuer, expected) for check in run_checks(evidence, display)]
    if not evidence.explanation.estimate.layout.periods:
        normals = np.outer(np.random.default_rng(0).normal(size=_DRAWS // 2), (1, -1)).ravel()
        ours = ours + (ours - rival) * evidence.explanation.demand.error * normals
    gains = np.where(np.isclose(ours, rival, 1e-9, 0), 0, ours - rival)
    profit, usual, gain = (Forecast(float(values.mean()), *middle_90(values)) for values in (ours, logged, gains))
    visits = _test_visits(valuer, expected, gain.value) if gain.value > 0 else None
    verdict = _verdict(gains, usual.value, max(check.outcome for check in checks))
    return Advice(display, market.horizon, profit, usual, gain, valuer.against_full_only, checks, verdict, visits)


def _weighed(check: Check, valuer: Valuer, market: Market) -> Check:
    """By what its stress does to the gain."""
    if check.stress is None:
        return check
    factors = np.append(check.stress, 1.0)[np.minimum(valuer.products, len(check.stress))]  # unseen products come last
    ours, _, rival = valuer.both(market)
    stressed = valuer.advised(market.replace(appeal=(market.appeal * factors).clip(1e-100, 1e100)))
    kept = (stressed - rival) / (ours - rival) if ours > rival else 1.0
    if kept >= _KEPT_UNDER_STRESS:
        return check._replace(outcome=Outcome.ALLOWED_FOR, detail=f"{check.detail} It hardly changes this advice.")
    loss = "all" if kept <= 0 else f"about {round(1 - kept, 1):.0%}"
    return check._replace(detail=f"{check.detail} It could take {loss} of the gain.")


def _verdict(gains: Floats, logged: float, worst: Outcome) -> str:
    gain = gains.mean()
    if worst is Outcome.GRAVE or gain <= _SMALLEST_GAIN * abs(logged) or np.mean(gains > 0) < _PLAUSIBLE:
        return "none"
    clear = np.mean(gains >= gain / 2) >= _CLEAR and middle_90(gains)[0] > 0
    return "act" if clear and worst < Outcome.DOUBT else "test"


def _test_visits(valuer: Valuer, market: Market, gain: float) -> int:
    """A visit makes at most one sale, so the mean square of its profit is what squared profits would earn."""
    unit = np.abs(market.profit).max() or 1.0
    squares = np.where(np.abs(market.profit) > 1e-20 * unit, market.profit / unit, 0) ** 2
    means, mean_squares = (np.array(valuer.both(market.replace(profit=p))[::2]) for p in (market.profit, squares))
    variance = np.sum(mean_squares - (means / unit) ** 2)
    return max(2, math.ceil(_STANDARD_ERRORS**2 * variance / (gain / unit) ** 2))
