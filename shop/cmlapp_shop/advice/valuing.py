"""What an advised display and the log's own displays earn, in any market of their products."""

from collections.abc import Sequence

import numpy as np

from cmlapp_agents import make_agent
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import Held
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.house_rules import HouseRules
from cmlapp_gym.solvers.held.mean_path import first_waits, play, step_blocks
from cmlapp_shop.advice.logged import logged_displays
from cmlapp_shop.advice.mixture import mixture_value
from cmlapp_shop.advice.split import Arm
from cmlapp_shop.fitting.evidence import Evidence
from cmlapp_shop.fitting.likelihood import visits_behind

_GROWTH = 0.25
_PATHS = 8
_EFFORT_ON_A_DOUBT = 0.1
_DEPTHS = 12  # at which scrolling ends
_CUT_DISPLAYS = 1000  # that stand for the shares of those depths


class Valuer:
    """For each customer. Its markets are of ``products`` only, with visibilities as they are when reached.

    ``weights`` say how much each segment's customers count.
    """

    def __init__(self, evidence: Evidence, agents: Sequence[CompiledAgent]) -> None:
        market, log = evidence.market, evidence.log
        logged = [logged_displays(part, market) for part, _ in evidence.by_segment]
        shown = [*map(orders_of, agents), *logged, np.flatnonzero(market.pin)]
        self.products = np.setdiff1d(np.concatenate(shown, axis=None), market.n_products)
        self._rules = {agent: agent.market.among(self.products).allowed.rules() for agent in agents}
        self._logged = [np.searchsorted(self.products, shown) for shown in logged]  # gaps stay last
        self._positions, self._waits = market.positions, first_waits(_PATHS, market.capacity)
        whole, changes = np.full(1, float(market.horizon)), market.counts_matter or len(evidence.posteriors) > 1
        self._lengths = step_blocks(market, market.horizon, _GROWTH) if changes else whole
        self._depths = _depths(evidence.reach, len(market.visibility))

        full = [(shown < market.n_products).sum(axis=1) >= market.capacity for shown in logged]
        # The gain then leaves out logged displays with gaps, which buyers alone cannot judge.
        self.against_full_only = market.allowed.exactly and all(map(np.any, full)) and not all(map(np.all, full))
        self._full = [shown[rows] for shown, rows in zip(self._logged, full, strict=True)]
        lost = np.array([sum(fault.picked.get(name, 0.0) for fault in log.faults) for name in market.name])
        self._lost = lost[self.products] / (lost.sum() + visits_behind(log))  # each product's, for one visit

    def advised(self, market: Market, agent: CompiledAgent, weights: Floats) -> float:
        """In the screen positions that were advised, whichever this market makes the most visible."""
        return self._held(market, self._rules[agent], np.searchsorted(self.products, orders_of(agent)), weights)

    def best(self, market: Market, as_planned: Market, weights: Floats) -> float:
        """Likewise, for the best display to hold in ``as_planned``, which has the shop's slots and rules."""
        order = orders_of(fixed_agent(as_planned, _EFFORT_ON_A_DOUBT))
        return self._held(market, as_planned.allowed.rules(), order, weights)

    def _held(self, market: Market, rules: HouseRules | None, order: Ints, weights: Floats) -> float:
        value, visibility, segments = 0.0, market.visibility[self._positions - 1], market.audience.values
        if segments:
            counted = segments.margin * (weights / segments.share)[:, None]
            segments = segments._replace(margin=counted, personalised=len(order) > 1)
        for depth, share in self._depths.items():
            model = market.model._replace(visibility=visibility * (self._positions <= depth))
            value += share * play(model, rules, segments, self._lengths, self._waits, order.reshape(1, -1))[0][0]
        return float(value / market.horizon)

    def usual(self, market: Market) -> Floats:
        """By segment: the log's displays, with the picks that tracking took out of the fit; and the gain's rival."""
        logged = self._with_lost_picks(market, self._kept(market))
        if not self.against_full_only:
            return np.array([logged, logged])
        return np.array([logged, mixture_value(market, self._full, self._lengths) / market.horizon])

    def advised_arm(self, agent: CompiledAgent) -> Arm:
        """Its order with the reserves, in the advised positions, and seen as far as customers scroll."""
        market, screen, segments = agent.market, len(agent.market.visibility), len(agent.market.audience.shares)
        shares = np.array(list(self._depths.values()))
        depths = np.repeat(list(self._depths), np.ceil(shares * _CUT_DISPLAYS).astype(int) if len(shares) > 1 else 1)
        slots = np.full(screen, screen)
        slots[self._positions - 1] = np.arange(market.capacity)
        seen = np.where(np.arange(screen) < depths[:, None], slots, screen)
        orders = list(np.searchsorted(self.products, orders_of(agent)))
        for_each = orders if market.personalised else orders * segments
        return Arm([seen] * segments, orders=for_each, rules=self._rules[agent])

    def usual_arm(self, market: Market) -> Arm:
        """The gain's rival."""
        if self.against_full_only:
            return Arm(self._full)
        kept = self._kept(market)
        return Arm(self._logged, self._with_lost_picks(market, kept) - kept)

    def _with_lost_picks(self, market: Market, kept: Floats) -> Floats:
        return (1 - self._lost.sum()) * kept + self._lost @ market.model.margin[:-1]

    def _kept(self, market: Market) -> Floats:
        return mixture_value(market, self._logged, self._lengths) / market.horizon


def fixed_agent(market: Market, effort: float = 1.0) -> CompiledAgent:
    fixed = make_agent("fixed", market, effort=effort)
    assert isinstance(fixed, CompiledAgent)
    return fixed


def orders_of(agent: CompiledAgent) -> Ints:
    assert isinstance(agent.strategy, Held)
    return agent.strategy.orders.astype(np.int64)


def _depths(reach: Floats | None, screen: int) -> dict[int, float]:
    """The share of the customers who stop at each. Where there are many, neighbours are merged."""
    if reach is None:
        return {screen: 1.0}
    shares = -np.diff(reach, append=0)
    groups = np.array_split(np.flatnonzero(shares), min(_DEPTHS, int(np.count_nonzero(shares))))
    return {round(np.average(group + 1, weights=shares[group])): shares[group].sum() for group in groups}
