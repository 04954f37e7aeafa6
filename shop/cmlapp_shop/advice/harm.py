"""What a failed check could cost: the advice may gain less than it promises, or another display far more."""

import numpy as np

from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_shop.advice.valuing import Valuer
from cmlapp_shop.fitting.checking.check import Check, Outcome

SMALLEST_GAIN = 0.005  # of the profit; a smaller one is not worth advice
_KEPT = 0.75  # of the gain, if a doubt is to be too slight to matter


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
