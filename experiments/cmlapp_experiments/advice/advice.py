"""What to show, and what that gains over the displays in the log, with the fit's uncertainty."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents import make_agent
from cmlapp_agents.evaluation.ranges import middle_90
from cmlapp_agents.rules.held import Held
from cmlapp_agents.rules.rule import RuleAgent
from cmlapp_experiments.advice.logged import logged_displays, mixture_value
from cmlapp_gym import Display, Fit, Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.solvers.held.mean_path import first_waits, play, step_blocks
from cmlapp_gym.solvers.one_step import describe_display

_DRAWS = 400
_GROWTH = 0.25
_PATHS = 8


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


def advise(fit: Fit) -> Advice:
    """The best display to hold over the market's horizon, at the posterior means."""
    market, fixed = fit.market, make_agent("fixed", fit.market)
    assert isinstance(fixed, RuleAgent) and isinstance(fixed.rule, Held)
    order, logged = fixed.rule.order.astype(np.int64), logged_displays(fit.evidence.log, market)
    products = np.setdiff1d(np.append(order, logged), market.n_products)
    order, logged = np.searchsorted(products, order), np.searchsorted(products, logged)  # a gap stays the last

    lengths = step_blocks(market, market.horizon, _GROWTH) if market.counts_matter else np.full(1, 1.0 * market.horizon)
    full = (logged < len(products)).sum(axis=1) >= market.capacity
    rivals = [logged, logged[full]] if market.allowed.exactly and full.any() and not full.all() else [logged]
    profits = [
        [
            _held_value(drawn, order, market.positions, lengths),
            *(mixture_value(drawn, rival, lengths) for rival in rivals),
        ]
        for drawn in fit.evidence.plausible_markets(products, _DRAWS)
    ]
    ours, *theirs = np.transpose(profits) / market.horizon
    gain = np.where(np.isclose(ours, theirs[-1], 1e-12, 0), 0, ours - theirs[-1])
    profit, forecast, gained = (
        Forecast(float(values.mean()), *middle_90(values)) for values in (ours, theirs[0], gain)
    )
    display = describe_display(market, fixed.act(market.downloads, 0))
    return Advice(display, market.horizon, profit, forecast, gained, len(rivals) > 1)


def _held_value(market: Market, order: Ints, positions: Ints, lengths: Floats) -> float:
    """In the screen positions that were advised, whichever this market makes the most visible."""
    model = market.model._replace(visibility=market.visibility[positions - 1])
    return float(play(model, lengths, first_waits(_PATHS, len(positions)), order[None])[0][0])
