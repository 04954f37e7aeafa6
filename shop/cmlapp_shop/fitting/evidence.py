"""What a fit knows: the market, its uncertainty, and how it matches the log."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.draws import first_draws
from cmlapp_gym.kernels.streams import first_stream
from cmlapp_gym.market.fields.influence import Influence
from cmlapp_gym.market.market import NO_SPREADS, Market
from cmlapp_shop.fitting.drift import Drift
from cmlapp_shop.fitting.explanations import Explanation
from cmlapp_shop.fitting.layout import Layout
from cmlapp_shop.fitting.posterior import Posterior
from cmlapp_shop.fitting.residuals import Cells, residuals
from cmlapp_shop.fitting.sales import Conversion
from cmlapp_shop.fitting.segment_estimates import tables_of
from cmlapp_shop.logs.log import Log


class Tally(NamedTuple):
    shown: Floats
    picked: Floats
    expected: Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    market: Market
    explanation: Explanation
    posteriors: Sequence[Posterior]  # of that explanation, and of any other that the log cannot rule out
    conversion: Conversion
    reach: Floats | None  # by screen position, where displays were cut short by scrolling
    follows_drift: bool  # whether the market has the present values of what changed
    catalogue_doubts: Sequence[str] = ()

    @property
    def log(self) -> Log:
        return self.explanation.estimator.likelihood.log

    @property
    def drift(self) -> Drift:
        return self.explanation.drift

    @cached_property
    def residuals(self) -> Cells:
        return residuals(self.explanation.estimator.likelihood, self.explanation.estimate.parameters)

    @cached_property
    def by_segment(self) -> list[tuple[Log, Cells]]:
        """Each one's part of the log, and of the residuals."""
        if self.log.segment is None:
            return [(self.log, self.residuals)]
        rows = (self.log.segment == index for index in range(len(self.log.segments)))
        parts = (Cells._make(values[among] for values in self.residuals) for among in rows)
        return list(zip(self.log.by_segment(), parts, strict=True))

    def tallies(self) -> tuple[Tally, Tally]:
        """By the log's products, and by screen position."""
        log, rows = self.log, (self.log.row_weight, self.residuals.observed, self.residuals.expected)
        by_product, by_position = (
            Tally._make(np.bincount(key, values) for values in rows) for key in (log.product, log.position - 1)
        )
        return by_product, by_position

    def as_seen(self, products: Ints) -> Market:
        """Of only these products, with each position's visibility to those who reach it."""
        visibility = self.market.visibility if self.reach is None else self.market.visibility / self.reach
        return self.market.among(products, visibility=visibility)

    def plausible_markets(self, products: Ints, count: int) -> Iterator[Market]:
        """The same, drawn jointly from the posteriors in turn. Mirrored pairs and exact means keep the noise low."""
        part, logged = self.as_seen(products), products < len(self.log.names)
        pooled = part.replace(segments=None)
        drawn = first_draws(pooled.model, pooled.spreads, np.concatenate(list(map(first_stream, range(count)))))
        conversions = (drawn.conversion + part.conversion - drawn.conversion.mean(axis=0)).clip(0, 1)
        stated = np.array([alone.appeal for alone in part.segment_markets])
        for index, conversion in enumerate(conversions):
            rng, posterior = np.random.default_rng(index // 2), self.posteriors[index // 2 % len(self.posteriors)]
            layout, parameters = posterior.layout, posterior.draw(rng, sign := (-1) ** index)
            fitted = np.exp(layout.appeals(parameters)[:, products * logged])
            appeals = np.where(logged, fitted, stated * drawn.appeal[index] / part.appeal)
            conversion = self.conversion.if_alike(rng) or conversion
            values = {"appeal": appeals}
            if by_segment := self.conversion.by_segment:
                normals = sign * rng.normal(size=appeals.shape)
                values["conversion"] = by_segment.draw(conversion - part.conversion, products, normals)
            if layout.outside_weight and layout.segments > 1:
                values["outside_weight"] = np.exp(-parameters[layout.keenness])
            segments = tables_of(self.log, part.audience.shares, **values)
            own = {"appeal": appeals[0], "conversion": conversion, "profit": drawn.profit[index], "segments": segments}
            yield pooled.replace(**NO_SPREADS | own | shared_fields(self.log, layout, parameters))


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
