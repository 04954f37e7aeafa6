"""What an advised display and the log's own displays earn, in any market of their products."""

import numpy as np

from cmlapp_experiments.advice.logged import logged_displays, mixture_value
from cmlapp_gym import Market
from cmlapp_gym.fitting.evidence import Evidence
from cmlapp_gym.fitting.likelihood import visits_behind
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.solvers.held.mean_path import first_waits, play, step_blocks

_GROWTH = 0.25
_PATHS = 8
_DEPTHS = 12  # at which scrolling ends


class Valuer:
    """For each customer. Its markets are of ``products`` only, with visibilities as they are when reached."""

    def __init__(self, evidence: Evidence, order: Ints) -> None:
        market, log = evidence.market, evidence.log
        logged = logged_displays(log, market)
        self.products = np.setdiff1d(np.append(order, logged), market.n_products)
        self._order, self._logged = (
            np.searchsorted(self.products, shown) for shown in (order, logged)
        )  # gaps stay last
        self._positions, self._waits = market.positions, first_waits(_PATHS, market.capacity)
        whole, changes = np.full(1, float(market.horizon)), market.counts_matter or len(evidence.posteriors) > 1
        self._lengths = step_blocks(market, market.horizon, _GROWTH) if changes else whole
        self._depths = _depths(evidence.reach, len(market.visibility))

        full = (logged < market.n_products).sum(axis=1) >= market.capacity
        self._full = self._logged[full] if market.allowed.exactly and 0 < full.sum() < len(full) else None
        lost = np.array([sum(fault.picked.get(name, 0.0) for fault in log.faults) for name in market.name])
        self._lost = lost[self.products] / (lost.sum() + visits_behind(log))  # each product's, for one visit

    @property
    def against_full_only(self) -> bool:
        """Whether the gain leaves out logged displays with gaps, which buyers alone cannot judge."""
        return self._full is not None

    def advised(self, market: Market) -> float:
        """In the screen positions that were advised, whichever this market makes the most visible."""
        value, visibility = 0.0, market.visibility[self._positions - 1]
        for depth, share in self._depths.items():
            model = market.model._replace(visibility=visibility * (self._positions <= depth))
            value += share * play(model, self._lengths, self._waits, self._order[None])[0][0]
        return float(value / market.horizon)

    def both(self, market: Market) -> tuple[float, float, float]:
        """The advice; the log's displays, with the picks that tracking took out of the fit; and the gain's rival."""
        kept = mixture_value(market, self._logged, self._lengths) / market.horizon
        logged = (1 - self._lost.sum()) * kept + self._lost @ market.model.margin[:-1]
        rival = logged if self._full is None else mixture_value(market, self._full, self._lengths) / market.horizon
        return self.advised(market), logged, rival


def _depths(reach: Floats | None, screen: int) -> dict[int, float]:
    """The share of the customers who stop at each. Where there are many, neighbours are merged."""
    if reach is None:
        return {screen: 1.0}
    shares = -np.diff(reach, append=0)
    groups = np.array_split(np.flatnonzero(shares), min(_DEPTHS, int(np.count_nonzero(shares))))
    return {round(np.average(group + 1, weights=shares[group])): shares[group].sum() for group in groups}
