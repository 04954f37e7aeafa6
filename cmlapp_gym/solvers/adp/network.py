"""The learned values: a network of two hidden layers over the counts and the step.

Each product has eight features of its sales, and the clock has eight of the step. The first layer is a sum over those,
so the state after a sale costs one changed term. The value is the sum of two outputs. One is scaled by the share of
the customers that is still to come, as the worth of popularity is. The other is not, like the worth of a unit in stock.

The kernel adds in a fixed order and uses no library, so a value does not depend on the batch or on the processor.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import helper, inline, kernel
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States

Singles = NDArray[np.float32]
FEATURES, FIRST_UNITS, SECOND_UNITS, OUTPUTS = 8, 64, 32, 2
_UNITS_OF_LAYERS = FEATURES, FIRST_UNITS, FIRST_UNITS, SECOND_UNITS, OUTPUTS
_ROWS_AT_ONCE = 128
_ZERO, _SIXTH, _HALF, _ONE = np.array([0, 1 / 6, 0.5, 1], np.float32)


class Weights(NamedTuple):
    first: Singles  # (N + 1, FEATURES, FIRST_UNITS) the products', and then the clock's
    second: Singles  # (FIRST_UNITS, SECOND_UNITS)
    second_bias: Singles  # (SECOND_UNITS,)
    last: Singles  # (SECOND_UNITS, OUTPUTS)
    last_bias: Singles  # (OUTPUTS,)


class Layers(NamedTuple):
    """The kernel's scratch. Each is (units, rows), so that its loops run along the rows and vectorise."""

    inputs: Singles
    unchanged: Singles  # the first layer's sums in the state as it is
    first: Singles
    second: Singles
    last: Singles


def first_weights(products: int, rng: np.random.Generator) -> Weights:
    """Their output is 0, so their policy is best for the next customer alone."""
    spread = np.append(np.full(products, 0.5 / products**0.5), 0.7)[:, None, None]
    first = rng.normal(0, spread, (products + 1, FEATURES, FIRST_UNITS))
    second = rng.normal(0, FIRST_UNITS**-0.5, (FIRST_UNITS, SECOND_UNITS))
    arrays = first, second, np.zeros(SECOND_UNITS), np.zeros((SECOND_UNITS, OUTPUTS)), np.zeros(OUTPUTS)
    return Weights._make(array.astype(np.float32) for array in arrays)


def feature_table(market: Market) -> Singles:
    """(N + 1, T + 1, FEATURES): each product's after so many sales, and then the clock's after so many customers."""
    counts, stock = np.arange(market.horizon + 1.0), market.stock[:, None]
    sold, most = np.minimum(counts, stock), np.clip(stock, 1, market.horizon)
    left = stock - sold
    of_first_sales = sold > 0, sold / (sold + 3), np.log1p(sold) / 2
    of_many_sales = 6 * sold / (sold + market.horizon / 4), 2 * sold / most
    of_last_units = left == 0, 1 / (1 + left), 6 / (6 + left)
    of_products = np.stack([*of_first_sales, *of_many_sales, *of_last_units], axis=-1)

    to_come = market.horizon - counts
    share = to_come / market.horizon
    waves = (np.cos(k * np.pi * share) / 2 for k in (1, 2, 3))
    scales = share, to_come > 0  # of the outputs. The second is also the first layer's bias
    of_the_clock = np.stack([*scales, np.sqrt(share), share**2, 1 / (1 + to_come), *waves], axis=-1)
    return np.concatenate([of_products - of_products[:, :1], of_the_clock[None]]).astype(np.float32)


class Network:
    def __init__(self, market: Market, weights: Weights, unit: float) -> None:
        self.market, self.weights, self.features = market, weights, feature_table(market)
        self.unit = unit  # of the outputs, in profit

    def inputs(self, states: States) -> Ints:
        """(rows, N + 1) where each product and the clock stand in the table of features."""
        sold = np.clip(states.downloads - self.market.downloads, 0, self.market.horizon - 1)
        return np.column_stack([sold, states.steps])

    def values_ahead(self, states: States) -> Floats:
        """(rows, N + 1) after the next customer: if that one buys each product, and then if none."""
        inputs = self.inputs(states._replace(steps=states.steps + 1))
        outputs = np.empty(inputs.shape)
        layers = Layers._make(np.empty((units, _ROWS_AT_ONCE), np.float32) for units in _UNITS_OF_LAYERS)
        _outputs_around(self.features, self.weights, inputs, layers, outputs)
        return self.unit * outputs


@kernel
def _outputs_around(features: Singles, weights: Weights, inputs: Ints, layers: Layers, outputs: Floats) -> None:
    """With one more sale of each product, and then as the state is."""
    clock = inputs.shape[1] - 1
    for top in range(0, len(inputs), _ROWS_AT_ONCE):
        rows = min(_ROWS_AT_ONCE, len(inputs) - top)
        layers.unchanged[:] = 0
        for source in range(clock + 1):
            for row in range(rows):
                for feature in range(FEATURES):
                    layers.inputs[feature, row] = features[source, np.uint64(inputs[top + row, source]), feature]
            _add_product(weights.first[source], layers.inputs, layers.unchanged, rows)

        for source in range(clock + 1):
            for row in range(rows):
                count = inputs[top + row, source]
                before, after = features[source, count], features[source, count + (source < clock)]
                for feature in range(FEATURES):
                    layers.inputs[feature, row] = after[feature] - before[feature]
            _after_a_change(weights, source, layers, rows)
            for row in range(rows):
                scales, value = features[clock, inputs[top + row, clock]], 0.0
                for output in range(OUTPUTS):
                    value += np.float64(scales[output]) * layers.last[output, row]
                outputs[top + row, source] = value


@inline
def _after_a_change(weights: Weights, source: int, layers: Layers, rows: int) -> None:
    """Fill the layers, where ``layers.inputs`` is the change in one product's features."""
    for unit in range(FIRST_UNITS):
        for row in range(rows):
            layers.first[unit, row] = layers.unchanged[unit, row]
    _add_product(weights.first[source], layers.inputs, layers.first, rows)
    _activate(layers.first, rows)
    _apply(weights.second, weights.second_bias, layers.first, layers.second, rows)
    _activate(layers.second, rows)
    _apply(weights.last, weights.last_bias, layers.second, layers.last, rows)


@inline
def _apply(weights: Singles, bias: Singles, values: Singles, sums: Singles, rows: int) -> None:
    for unit in range(len(sums)):
        for row in range(rows):
            sums[unit, row] = bias[unit]
    _add_product(weights, values, sums, rows)


@helper
def _add_product(weights: Singles, values: Singles, sums: Singles, rows: int) -> None:
    """sums += weights.T @ values. Eight terms at a time, which a sum then takes in a register."""
    for unit in range(len(sums)):
        for k in range(0, len(values), 8):
            w, terms = weights[k : k + 8, unit], values[k : k + 8]
            factors = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            for row in range(rows):
                total = sums[unit, row]
                for term in range(8):
                    total += factors[term] * terms[term, row]
                sums[unit, row] = total


@inline
def _activate(sums: Singles, rows: int) -> None:
    """By the hard swish, which is like SiLU and needs no exponential."""
    for unit in range(len(sums)):
        for row in range(rows):
            sums[unit, row] *= min(max(sums[unit, row] * _SIXTH + _HALF, _ZERO), _ONE)
