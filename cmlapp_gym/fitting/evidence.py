"""What a fit knows: the market, its uncertainty, and how it matches the log."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.fields.influence import Influence
from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.fitting.estimation import Estimate, Estimator
from cmlapp_gym.fitting.likelihood import Layout
from cmlapp_gym.fitting.posterior import Posterior
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.remarks import Remark


class Tally(NamedTuple):
    shown: Floats
    picked: Floats
    expected: Floats


class Evidence(NamedTuple):
    market: Market
    estimator: Estimator
    estimate: Estimate
    posterior: Posterior
    remarks: list[Remark]

    @property
    def log(self) -> Log:
        return self.estimator.likelihood.log

    def tallies(self) -> tuple[Tally, Tally]:
        """By the log's products, and by screen position."""
        log, weight = self.log, self.log.row_weight
        rows = weight, weight * log.chosen, weight * self.estimator.likelihood.chances(self.estimate.parameters)
        by_product, by_position = (
            Tally._make(np.bincount(key, values) for values in rows) for key in (log.product, log.position - 1)
        )
        return by_product, by_position

    def plausible_markets(self, products: Ints, count: int) -> Iterator[Market]:
        """Of only these products, drawn jointly from the posterior."""
        rng, layout = np.random.default_rng(0), self.estimator.likelihood.layout
        part = self.market.among(products, visibility=self.market.visibility)
        logged = products < layout.products
        for seed in range(count):
            drawn, parameters = part.sample(seed), self.posterior.draw(rng)
            appeal = np.where(logged, np.exp(parameters[np.minimum(products, layout.products - 1)]), drawn.appeal)
            yield drawn.replace(appeal=appeal, **shared_fields(self.log, layout, parameters))


def shared_fields(log: Log, layout: Layout, parameters: Floats) -> dict[str, Any]:
    strength, exponent = layout.power(parameters)
    return {
        "visibility": on_screen(log, layout, np.exp(parameters[layout.visibility])),
        "influence": Influence("power", strength, exponent) if strength > 1e-100 else "none",
    }


def on_screen(log: Log, layout: Layout, values: Floats) -> Floats:
    if not log.has_positions:
        return np.full(log.sizes.max(), values[0])
    screen = np.zeros(layout.positions[-1])
    screen[layout.positions - 1] = values
    return screen


def slots_of(log: Log, layout: Layout) -> int:
    return min(len(log.names), len(layout.positions) if log.is_of_impressions else int(log.sizes.max()))
