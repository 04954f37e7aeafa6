"""What to show, what that gains over the displays in the log, and whether to believe it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cmlapp_agents.evaluation.ranges import middle_90
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import Display, Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.variants import with_rules_lifted
from cmlapp_gym.runtime.threads import Threads, one_blas_thread
from cmlapp_gym.solvers.one_step import describe_display
from cmlapp_shop.advice.split import Contest, Split, independent_split, played_splits
from cmlapp_shop.advice.valuing import Valuer, fixed_agent, orders_of
from cmlapp_shop.fitting.checking import run_checks
from cmlapp_shop.fitting.checking.check import Check, Outcome
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.fitting.fit import Fit

_DRAWS = 400
_CLEAR = 0.9  # the chance that at least half of the gain is real
_PLAUSIBLE = 0.75  # and that any is
SMALLEST_GAIN = 0.005  # of the profit; a smaller one is not worth advice
_KEPT = 0.75  # of the gain, if a doubt is to be too slight to matter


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
    reserves: list[int]  # the products that come in, one after another, as others sell out
    split: Split = Split(0.0, None)  # against the log's displays
    segments: Mapping[str, "Advice"] = {}  # for each one's customers, if each has its own display
    personalising: "Personalising | None" = None
    rule_costs: Mapping[str, Forecast] = {}  # what the best display would gain without each


class Personalising(NamedTuple):
    """A display for each segment, against the one for all."""

    gain: Forecast
    verdict: str
    split: Split


def advise(fit: Fit) -> Advice:
    """The best display to hold over the market's horizon, at the posterior means."""
    market = fit.market
    for_all = fixed_agent(market)
    for_each = fixed_agent(market.replace(personalised=True)) if market.segments else for_all
    freer = {rule: fixed_agent(without) for rule, without in with_rules_lifted(market).items()}
    with one_blas_thread():
        adviser = _Adviser(fit.evidence, [for_all, for_each, *freer.values()])
        (advice,) = adviser.advice(for_all, [None])
        advice = advice._replace(rule_costs={rule: adviser.lead(agent, for_all) for rule, agent in freer.items()})
        if not market.segments:
            return advice
        each = dict(zip(market.audience.names, adviser.advice(for_each, range(len(market.segments))), strict=True))
        return advice._replace(segments=each, personalising=adviser.personalising(for_each, for_all, advice.checks))


class _Adviser:
    """Holds displays against the markets that the log allows."""

    def __init__(self, evidence: Evidence, agents: list[CompiledAgent]) -> None:
        self._evidence, self._valuer = evidence, Valuer(evidence, agents)
        self._expected = evidence.as_seen(self._valuer.products)
        self._plausible = list(evidence.plausible_markets(self._valuer.products, _DRAWS))
        with Threads() as threads:
            self._usual = np.array(list(threads.map(self._valuer.usual, self._plausible)))

    def advice(self, agent: CompiledAgent, segments: Sequence[int | None]) -> list[Advice]:
        """For the customers of each of these segments. None stands for all customers."""
        weights = np.array([self._weights(segment) for segment in segments])
        contests = [partial(self._against_the_log, agent, each) for each in weights]
        found = [self._untested_advice(agent, segment) for segment in segments]
        splits = self._splits(agent, None, np.sign(weights), contests, [advice.gain.value for advice in found])
        return [advice._replace(split=split) for advice, split in zip(found, splits, strict=True)]

    def _untested_advice(self, agent: CompiledAgent, segment: int | None) -> Advice:
        evidence, valuer, market, weights = self._evidence, self._valuer, agent.market, self._weights(segment)
        display = describe_display(market, agent.act(market.downloads, 0, segment=segment), segment=segment)
        ours = np.array([valuer.advised(each, agent, weights) for each in self._plausible])
        logged, rival = (self._usual @ weights).T
        checks = run_checks(evidence, display, segment)
        checks = [weighed(check, valuer, self._expected, agent, weights) for check in checks]
        if not evidence.explanation.estimate.layout.periods:
            normals = np.outer(np.random.default_rng(0).normal(size=_DRAWS // 2), (1, -1)).ravel()
            ours = ours + (ours - rival) * evidence.explanation.demand.error * normals
        gain, verdict = _judged(ours, rival, logged.mean(), checks)
        return Advice(
            display=display,
            horizon=market.horizon,
            profit=_forecast(ours),
            logged=_forecast(logged),
            gain=gain,
            against_full_only=valuer.against_full_only,
            checks=checks,
            verdict=verdict,
            reserves=_reserves(agent, display, segment),
        )

    def personalising(self, for_each: CompiledAgent, for_all: CompiledAgent, checks: list[Check]) -> Personalising:
        contest = partial(self._contest, for_each, for_all)
        ours, rival = np.transpose(list(map(contest, self._plausible)))
        gain, verdict = _judged(ours, rival, rival.mean(), checks)
        everyone = np.ones((1, len(for_all.market.segments)))
        return Personalising(gain, verdict, *self._splits(for_each, for_all, everyone, [contest], [gain.value]))

    def lead(self, one: CompiledAgent, other: CompiledAgent) -> Forecast:
        return _forecast(np.subtract(*np.transpose([self._contest(one, other, market) for market in self._plausible])))

    def _contest(self, one: CompiledAgent, other: CompiledAgent, market: Market) -> tuple[float, float]:
        shares = market.audience.shares
        return self._valuer.advised(market, one, shares), self._valuer.advised(market, other, shares)

    def _against_the_log(self, agent: CompiledAgent, weights: Floats, market: Market) -> tuple[float, float]:
        _, rival = self._valuer.usual(market)
        return self._valuer.advised(market, agent, weights), rival @ weights

    def _weights(self, segment: int | None) -> Floats:
        shares = self._expected.audience.shares
        return shares if segment is None else np.eye(len(shares))[segment]

    def _splits(
        self,
        agent: CompiledAgent,
        rival: CompiledAgent | None,
        groups: Floats,
        contests: Sequence[Contest],
        gains: Sequence[float],
    ) -> list[Split]:
        """Against that rival, or else against the log's displays. Each group of segments has a contest and a gain."""
        market, valuer = self._expected, self._valuer
        if not market.counts_matter:
            return [independent_split(contest, market, gain) for contest, gain in zip(contests, gains, strict=True)]
        arms = valuer.advised_arm(agent), valuer.advised_arm(rival) if rival else valuer.usual_arm(market)
        return played_splits(market, arms, groups, [np.subtract(*contest(market)) for contest in contests])


def _reserves(agent: CompiledAgent, display: Display, segment: int | None) -> list[int]:
    on_sale = np.setdiff1d(np.flatnonzero(agent.market.stock > 0), display.ranking)
    order = orders_of(agent)[segment or 0]
    return order[np.isin(order, on_sale)].tolist()


def _forecast(values: Floats) -> Forecast:
    return Forecast(float(values.mean()), *middle_90(values))


def _judged(ours: Floats, rival: Floats, usual: float, checks: list[Check]) -> tuple[Forecast, str]:
    gains = np.where(np.isclose(ours, rival, 1e-9, 0), 0, ours - rival)
    return _forecast(gains), _verdict(gains, usual, max(check.outcome for check in checks))


def _verdict(gains: Floats, logged: float, worst: Outcome) -> str:
    gain = gains.mean()
    if worst is Outcome.GRAVE or gain <= SMALLEST_GAIN * abs(logged) or np.mean(gains > 0) < _PLAUSIBLE:
        return "none"
    clear = np.mean(gains >= gain / 2) >= _CLEAR and middle_90(gains)[0] > 0
    return "act" if clear and worst < Outcome.DOUBT else "test"


def weighed(check: Check, valuer: Valuer, market: Market, agent: CompiledAgent, weights: Floats) -> Check:
    """The check, with what its stress does to the agent's gain. ``market`` is the fitted one, as the valuer sees it."""
    if check.stress is None:
        return check
    rival = valuer.usual(market)[1] @ weights

    def stressed(market: Market, factors: Floats) -> Market:
        return _with_attractions_scaled(market, valuer.products, factors)

    promised = valuer.advised(market, agent, weights) - rival
    gained = valuer.advised(stressed(market, check.stress.advised), agent, weights) - rival
    if promised > 0 and gained < _KEPT * promised:
        loss = "all" if gained <= 0 else f"about {round(1 - gained / promised, 1):.0%}"
        return check._replace(detail=f"{check.detail} It could take {loss} of the gain.")

    at_best, as_planned = check.stress.at_best, agent.market.among(valuer.products)
    possible = valuer.best(stressed(market, at_best), stressed(as_planned, at_best), weights) - rival
    if max(gained, 0) < _KEPT * possible and possible > SMALLEST_GAIN * abs(rival):
        times = f"up to {possible / gained:.2g} times as much" if gained > possible / 10 else "far more"
        return check._replace(detail=f"{check.detail} Another display could gain {times}.")
    return check._replace(outcome=Outcome.ALLOWED_FOR, detail=f"{check.detail} It hardly changes this advice.")


def _with_attractions_scaled(market: Market, products: Ints, factors: Floats) -> Market:
    """The appeals take the whole change, that of the influence included."""
    factors = np.append(factors, 1.0)[np.minimum(products, len(factors))]  # unseen products come last
    appeals = [
        (alone.appeal + (factors - 1) * (alone.appeal + market.influence(market.downloads))).clip(1e-100, 1e100)
        for alone in market.segment_markets
    ]
    segments = [{**table, "appeal": appeal} for table, appeal in zip(market.segments, appeals, strict=False)]
    return market.replace(appeal=appeals[0], segments=segments)
