"""What a fit with segments adds: traits for their prior, their conversions, and their tables in the market."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, sums_by
from cmlapp_shop.logs.log import Log

_WEIGHT = 3.0  # a segment's traits may do so much more than a product's
_RAREST = -3.0  # in logarithms, how much less than the others a segment is taken to see a product
_USUAL_UNLIKENESS, _DOUBT = 0.02, 20.0  # of conversions between segments; and the picks that this guess is worth
_FEWEST_SALES = 5.0  # by which a segment's conversions are taken to be like the others'


def traits_by_segment(log: Log, traits: Floats) -> Floats:
    """(segments, products, traits). Each segment has its own level, and shops show it what it likes."""
    if len(log.segments) < 2:
        return traits[None]
    n_segments, products = len(log.segments), len(traits)
    shown = sums_by(log.appeal_index, log.row_weight, n_segments * len(log.names)).reshape(n_segments, -1)
    evenly = np.outer(shown.sum(axis=1), shown.sum(axis=0)) / shown.sum()
    favoured = np.pad(np.log((shown + 1) / (evenly + 1)).clip(_RAREST), ((0, 0), (0, products - len(log.names))))
    levels = np.broadcast_to(np.eye(n_segments)[:, None], (n_segments, products, n_segments))
    shared = np.broadcast_to(traits, (n_segments, *traits.shape))
    return np.dstack([shared[..., :1], _WEIGHT * levels, _WEIGHT * favoured, shared[..., 1:]])


class SegmentConversions(NamedTuple):
    """All are (segments, products)."""

    values: Floats
    leaning: Floats  # how far each follows an error in its product's overall conversion
    noise: Floats  # the deviation that is its own

    def stderr(self, overall: Floats) -> Floats:
        return np.hypot(self.leaning * overall, self.noise)

    def draw(self, overall_error: Floats, products: np.ndarray, normals: Floats) -> Floats:
        values, leaning, noise = (array[:, products] for array in self)
        return (values + leaning * overall_error + noise * normals).clip(0, 1)


def segment_conversions(sales: Floats, picks: Floats, overall: Floats, shrink: bool) -> SegmentConversions:
    """Beta posteriors around each product's overall conversion, scaled to the segment's.

    How much segments differ beyond that comes from Pearson's statistic, less what chance would give it.
    """
    scale = (sales.sum(axis=1) + _FEWEST_SALES) / (picks @ overall + _FEWEST_SALES) if shrink else np.ones(len(picks))
    centre = np.outer(scale, overall).clip(max=(1 + overall) / 2)
    counted = (picks > 0) & (centre > 0) & (centre < 1)
    surprise = np.sum((sales - picks * centre)[counted] ** 2 / (picks * centre * (1 - centre))[counted])
    freedom = counted.sum() - counted.any(axis=0).sum()
    compared = np.sum(picks.sum(axis=0) - np.sum(picks**2, axis=0) / np.maximum(picks.sum(axis=0), 1e-300))
    unlikeness = min((max(surprise - freedom, 0) + _USUAL_UNLIKENESS * _DOUBT) / (compared + _DOUBT), 0.5)
    worth = 1 / unlikeness - 1 if shrink else 1e-9
    values, leaning = (sales + worth * centre) / (picks + worth), worth / (picks + worth)
    return SegmentConversions(values, leaning, np.sqrt(values * (1 - values) / np.maximum(picks + worth, 1)))


def tables_of(log: Log, shares: Floats, **values: Any) -> list[dict[str, Any]]:
    """For the field ``segments``. Each keyword has a row for each."""
    named = {"name": log.segments, "share": shares, **values}
    return [{key: rows[index] for key, rows in named.items()} for index in range(len(log.segments))]
