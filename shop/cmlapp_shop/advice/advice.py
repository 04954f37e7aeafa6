"""What to show, what that gains over the displays in the log, and whether to believe it."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cmlapp_agents import make_agent
from cmlapp_agents.evaluation.ranges import middle_90
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import Display, Market
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.variants import with_rules_lifted
from cmlapp_gym.runtime.threads import Threads, one_blas_thread
from cmlapp_gym.solvers.one_step import describe_display
from cmlapp_shop.advice.valuing import Valuer
from cmlapp_shop.fitting.checking import run_checks
from cmlapp_shop.fitting.checking.check import Check, Outcome
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.fitting.fit import Fit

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
    segments: Mapping[str, "Advice"] = {}  # for each one's customers, if each has its own display
    personalising: "Personalising | None" = None
    rule_costs: Mapping[str, Forecast] = {}  # what the best display would gain without each


class Personalising(NamedTuple):
    """A display for each segment, against the one for all."""

    gain: Forecast
    verdict: str
    test_visits: int | None


# In one market: what some advice earns from a customer, and what its rival does.
Contest = Callable[[Market], tuple[float, float]]


def advise(fit: Fit) -> Advice:
    """The best display to hold over the market's horizon, at the posterior means."""
    market, shares = fit.market, fit.market.audience.shares
    for_all = _fixed(market)
    for_each = _fixed(market.replace(personalised=True)) if market.segments else for_all
    freer = {rule: _fixed(without) for rule, without in with_rules_lifted(market).items()}
    with one_blas_thread():
        adviser = _Adviser(fit.evidence, [for_all, for_each, *freer.values()])
        advice = adviser.advice(for_all, shares, None)
        advice = advice._replace(rule_costs={rule: adviser.lead(agent, for_all) for rule, agent in freer.items()})
        if not market.segments:
            return advice
        each = {
            name: adviser.advice(for_each, np.eye(len(shares))[at], at) for at, name in enumerate(market.audience.names)
        }
        return advice._replace(segments=each, personalising=adviser.personalising(for_each, for_all, advice.checks))


def _fixed(market: Market) -> CompiledAgent:
    fixed = make_agent("fixed", market)
    assert isinstance(fixed, CompiledAgent)
    return fixed


class _Adviser:
    """Holds displays against the markets that the log allows."""

    def __init__(self, evidence: Evidence, agents: list[CompiledAgent]) -> None:
        self._evidence, self._valuer = evidence, Valuer(evidence, agents)
        self._expected = evidence.as_seen(self._valuer.products)
        self._plausible = list(evidence.plausible_markets(self._valuer.products, _DRAWS))
        with Threads() as threads:
            self._usual = np.array(list(threads.map(self._valuer.usual, self._plausible)))

    def advice(self, agent: CompiledAgent, weights: Floats, segment: int | None) -> Advice:
        evidence, valuer, market = self._evidence, self._valuer, agent.market
        earns = partial(valuer.advised, agent=agent, weights=weights)

        def contest(market: Market) -> tuple[float, float]:
            _, rival = valuer.usual(market)
            return earns(market), rival @ weights

        display = describe_display(market, agent.act(market.downloads, 0, segment=segment), segment=segment)
        ours, (logged, rival) = np.array(list(map(earns, self._plausible))), (self._usual @ weights).T
        checks = [self._weighed(check, contest) for check in run_checks(evidence, display, segment)]
        if not evidence.explanation.estimate.layout.periods:
            normals = np.outer(np.random.default_rng(0).normal(size=_DRAWS // 2), (1, -1)).ravel()
            ours = ours + (ours - rival) * evidence.explanation.demand.error * normals
        gain, verdict, visits = self._judged(ours, rival, logged.mean(), checks, contest)
        profit, usual = _forecast(ours), _forecast(logged)
        return Advice(display, market.horizon, profit, usual, gain, valuer.against_full_only, checks, verdict, visits)

    def personalising(self, for_each: CompiledAgent, for_all: CompiledAgent, checks: list[Check]) -> Personalising:
        contest = partial(self._contest, for_each, for_all)
        ours, rival = np.transpose(list(map(contest, self._plausible)))
        return Personalising(*self._judged(ours, rival, rival.mean(), checks, contest))

    def lead(self, one: CompiledAgent, other: CompiledAgent) -> Forecast:
        return _forecast(np.subtract(*np.transpose([self._contest(one, other, market) for market in self._plausible])))

    def _contest(self, one: CompiledAgent, other: CompiledAgent, market: Market) -> tuple[float, float]:
        shares = market.audience.shares
        return self._valuer.advised(market, one, shares), self._valuer.advised(market, other, shares)

    def _judged(
        self, ours: Floats, rival: Floats, usual: float, checks: list[Check], contest: Contest
    ) -> tuple[Forecast, str, int | None]:
        gains = np.where(np.isclose(ours, rival, 1e-9, 0), 0, ours - rival)
        visits = _test_visits(contest, self._expected, gains.mean()) if gains.mean() > 0 else None
        return _forecast(gains), _verdict(gains, usual, max(check.outcome for check in checks)), visits

    def _weighed(self, check: Check, contest: Contest) -> Check:
        """By what its stress does to the gain."""
        if check.stress is None:
            return check
        market, products = self._expected, self._valuer.products
        factors = np.append(check.stress, 1.0)[np.minimum(products, len(check.stress))]  # unseen products come last
        appeals = [(alone.appeal * factors).clip(1e-100, 1e100) for alone in market.segment_markets]
        segments = [{**table, "appeal": appeal} for table, appeal in zip(market.segments, appeals, strict=False)]
        (ours, rival), (stressed, _) = contest(market), contest(market.replace(appeal=appeals[0], segments=segments))
        kept = (stressed - rival) / (ours - rival) if ours > rival else 1.0
        if kept >= _KEPT_UNDER_STRESS:
            return check._replace(outcome=Outcome.ALLOWED_FOR, detail=f"{check.detail} It hardly changes this advice.")
        loss = "all" if kept <= 0 else f"about {round(1 - kept, 1):.0%}"
        return check._replace(detail=f"{check.detail} It could take {loss} of the gain.")


def _forecast(values: Floats) -> Forecast:
    return Forecast(float(values.mean()), *middle_90(values))


def _verdict(gains: Floats, logged: float, worst: Outcome) -> str:
    gain = gains.mean()
    if worst is Outcome.GRAVE or gain <= _SMALLEST_GAIN * abs(logged) or np.mean(gains > 0) < _PLAUSIBLE:
        return "none"
    clear = np.mean(gains >= gain / 2) >= _CLEAR and middle_90(gains)[0] > 0
    return "act" if clear and worst < Outcome.DOUBT else "test"


def _test_visits(contest: Contest, market: Market, gain: float) -> int:
    """A visit makes at most one sale, so the mean square of its profit is what squared profits would earn."""
    unit = np.abs(market.profit).max() or 1.0
    squares = np.where(np.abs(market.profit) > 1e-20 * unit, market.profit / unit, 0) ** 2
    means, mean_squares = (np.array(contest(market.replace(profit=profit))) for profit in (market.profit, squares))
    variance = np.sum(mean_squares - (means / unit) ** 2)
    return max(2, math.ceil(_STANDARD_ERRORS**2 * variance / (gain / unit) ** 2))
