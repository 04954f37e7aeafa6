"""Score a log that played no part in the fit."""

import numpy as np

from cmlapp_gym.errors import InputError, listing
from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.fitting.layout import Layout
from cmlapp_gym.fitting.likelihood import Likelihood
from cmlapp_gym.kernels.arrays import Floats


class Holdout:
    """A product that is new gets the mean appeal, and a new position the visibility of the one before it."""

    def __init__(self, holdout: Log, log: Log, layout: Layout) -> None:
        self.warnings = []
        if not layout.outside_weight and not (picked := holdout.picked).all():
            if not picked.any():
                raise InputError(f"{holdout.label} cannot be scored: it has no pick, and {log.label} has only buyers")
            self.warnings.append(f"its visits without a pick are not scored ({np.sum(~picked):,})")
            holdout = holdout.among(picked)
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
        aligned = holdout._replace(product=product[holdout.product], position=layout.positions[place])
        self._likelihood = Likelihood(aligned, layout._replace(products=len(index) + 1))

    def per_visit(self, layout: Layout, parameters: Floats) -> float:
        """If they have a demand by period, at that of the last."""
        appeal = np.append(parameters[layout.appeal], np.log(np.exp(parameters[layout.appeal]).mean()))
        shared = {block: parameters[getattr(layout, block)] for block in ("visibility", "effects", "influence")}
        vector = self._likelihood.layout.vector(0.0, appeal=appeal, **shared)
        return self._likelihood(vector)[0] / float(self._likelihood.log.weight.sum())
