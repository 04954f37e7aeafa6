"""Score a log that played no part in the fit."""

import numpy as np

from cmlapp_gym.errors import InputError, listing
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.tables.table import Codes
from cmlapp_shop.fitting.layout import Layout
from cmlapp_shop.fitting.likelihood import Likelihood
from cmlapp_shop.logs.log import Log


class Holdout:
    """A product that is new gets the mean appeal, and a new position the visibility of the one before it."""

    def __init__(self, holdout: Log, log: Log, layout: Layout) -> None:
        self.warnings = []
        if not layout.outside_weight and not (picked := holdout.picked).all():
            if not picked.any():
                raise InputError(f"{holdout.label} cannot be scored: it has no pick, and {log.label} has only buyers")
            self.warnings.append(f"its visits without a pick are not scored ({np.sum(~picked):,})")
            holdout = holdout.among(picked)
        if holdout.segment is not None:
            holdout = self._in_segments_of(log, holdout, holdout.segment)
        index = {name: number for number, name in enumerate(log.names)}
        product = np.array([index.get(name, len(index)) for name in holdout.names], np.int32)
        if (new := product == len(index)).any():
            rows = f"{new[holdout.product].sum():,} of its rows"
            self.warnings.append(
                f"new products, in {rows}, are scored at the mean appeal: {listing(holdout.names, new)}"
            )
        place = np.maximum(np.searchsorted(layout.positions, holdout.position, side="right") - 1, 0)
        if (moved := layout.positions[place] != holdout.position).any():
            self.warnings.append(f"rows in a new position are scored as in the nearest before it ({moved.sum():,})")
        self.warnings = [f"{holdout.label}: {warning}" for warning in self.warnings]
        aligned = holdout._replace(
            names=[*log.names, ""], product=product[holdout.product], position=layout.positions[place]
        )
        self._likelihood = Likelihood(aligned, layout._replace(products=len(index) + 1))

    def _in_segments_of(self, log: Log, holdout: Log, segment: Codes) -> Log:
        there = np.array([log.segments.index(name) if name in log.segments else -1 for name in holdout.segments])
        known = there[segment[holdout.starts[:-1]]] >= 0
        holdout = holdout._replace(segment=there[segment].astype(np.int32))
        if not known.any():
            raise InputError(f"{holdout.label} cannot be scored: it has none of the segments of {log.label}")
        if not known.all():
            self.warnings.append(f"visits of new segments are not scored ({np.sum(~known):,})")
        return holdout.among(known)._replace(segments=log.segments)

    def per_visit(self, layout: Layout, parameters: Floats) -> float:
        """If they have a demand by period, at that of the last."""
        known = layout.appeals(parameters)
        appeal = np.column_stack([known, np.log(np.exp(known).mean(axis=1))]).ravel()
        shared = {
            block: parameters[getattr(layout, block)] for block in ("visibility", "keenness", "effects", "influence")
        }
        vector = self._likelihood.layout.vector(0.0, appeal=appeal, **shared)
        return self._likelihood(vector)[0] / float(self._likelihood.log.weight.sum())
