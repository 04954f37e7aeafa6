"""The built-in customers of ``definition/customers.py``, for worlds in play."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline, uncompiled
from cmlapp_gym.kernels.dynamics import WEIGHTS, Worlds
from cmlapp_gym.kernels.model import Model, in_stock, influence_at

CASCADE, SEASON, FAD = range(3)
_TABLE_SIZE = 2**16


class BuiltIn(NamedTuple):
    kind: int
    peaks: Floats  # (N,) of a season; or the one of a fad
    width: float  # of a season
    table: Floats  # (rows, peaks) ``_factor`` at the first steps or counts, since its exponential costs most of a step


def new_built_in(kind: int, peaks: Floats, width: float) -> BuiltIn:
    first = np.arange(_TABLE_SIZE // len(peaks))[:, None]
    return BuiltIn(kind, peaks, width, table=uncompiled(_factor)(kind, first, peaks, width))


@inline
def _factor(kind: int, at: Any, peak: Any, width: float) -> Any:
    """A season's on the attraction, at a step. Or a fad's on the influence, at a count."""
    if kind == SEASON:
        return 0.1 + 1.9 * np.exp(-(((at - peak) / width) ** 2))
    return np.exp(-((at / peak) ** 2) / 2)


@inline
def _factor_at(customers: BuiltIn, at: int, column: np.uint64) -> float:
    if at < len(customers.table):
        return customers.table[np.uint64(at), column]
    return _factor(customers.kind, at, customers.peaks[column], customers.width)


@inline
def as_they_see_it(model: Model, customers: BuiltIn, attraction: float, entry: int, counts: Ints, step: int) -> float:
    """The attraction of a product or a gap to these customers, from that to the logit's."""
    last = np.uint32(len(model.appeal) - 1)
    product = np.uint64(min(np.uint32(entry), last))
    if customers.kind == SEASON:
        return attraction * _factor_at(customers, step, product)
    if customers.kind == FAD:
        count = counts[product]
        freshness = _factor_at(customers, count, np.uint64(0))
        on_sale = (entry <= last) & in_stock(model, product, count)
        return on_sale * (model.appeal[product] + freshness * influence_at(model, count))
    return attraction


@inline
def fill_chances(model: Model, customers: BuiltIn, worlds: Worlds, chances: Floats) -> None:
    """(c, worlds) of a pick in each slot of ``worlds.shown``."""
    for slot, shown in enumerate(worlds.shown):
        _fill_attractions(model, customers, worlds, shown, chances[slot])
    if customers.kind == CASCADE:
        _read_down(model, chances, worlds.work[WEIGHTS])
    else:
        _choose(model, chances, worlds.work[WEIGHTS])


@inline
def _fill_attractions(model: Model, customers: BuiltIn, worlds: Worlds, shown: Indices, attractions: Floats) -> None:
    for world in range(np.uint64(len(shown))):
        usual, counts = worlds.attraction[world, shown[world]], worlds.downloads[world]
        attraction = as_they_see_it(model, customers, usual, shown[world], counts, worlds.step[world])
        attractions[world] = 0.0 if worlds.ended[world] else attraction


@inline
def _choose(model: Model, chances: Floats, weights: Floats) -> None:
    """Turn the attractions in ``chances`` into chances, by the logit rule."""
    for world in range(len(weights)):
        weights[world] = 0.0
    for slot, visibility in enumerate(model.visibility):
        for world in range(len(weights)):
            chances[slot, world] = weight_of(visibility, chances[slot, world])
            weights[world] += chances[slot, world]
    for slot in range(len(chances)):
        for world in range(len(weights)):
            chances[slot, world] /= denominator(model.outside_weight, weights[world])


@inline
def _read_down(model: Model, chances: Floats, still_looking: Floats) -> None:
    for world in range(len(still_looking)):
        still_looking[world] = 1.0
    for slot, visibility in enumerate(model.visibility):
        seen = visibility / max(model.visibility[0], 1e-300)
        for world in range(len(still_looking)):
            stops_here = (
                still_looking[world] * chances[slot, world] / denominator(model.outside_weight, chances[slot, world])
            )
            still_looking[world] -= stops_here
            chances[slot, world] = seen * stops_here
