"""Random numbers. Each world owns one SplitMix64 counter, so no thread or batch size can reorder them."""

import math

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.compiler import helper, inline

Streams = NDArray[np.uint64]
STRIDE = np.uint64(0x9E3779B97F4A7C15)


def first_stream(seed: int) -> Streams:
    """That of a single environment after ``reset(seed=seed)``."""
    return np.random.default_rng(seed).integers(2**64, size=1, dtype=np.uint64)


@inline
def scramble(counter: np.uint64) -> np.uint64:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def two_uniforms(counter: np.uint64) -> tuple[float, float]:
    """The numbers in [0, 1) at this counter. The second is one multiplicative congruential step from the first."""
    bits = scramble(counter)
    return _unit(bits), _unit(bits * np.uint64(0xF1357AEA2E62A9C5))


@inline
def _unit(bits: np.uint64) -> float:
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@inline
def normal(counter: np.uint64) -> float:
    """By Marsaglia's polar method."""
    while True:
        counter = branch(counter, 0)
        x, y = 2 * _unit(counter) - 1, 2 * _unit(scramble(counter)) - 1
        square = x * x + y * y
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@inline
def log_normal(counter: np.uint64, mean: float, spread: float) -> float:
    return mean * math.exp(spread * (normal(counter) - spread / 2)) if spread else mean


@inline
def beta(counter: np.uint64, mean: float, trials: float) -> float:
    if trials == np.inf:
        return mean
    hits, hit_shrink = _gamma(branch(counter, 0), mean * trials)
    misses, shrink = _gamma(branch(counter, 1), (1 - mean) * trials)
    return hits / (hits + misses * math.exp(shrink - hit_shrink)) if shrink != hit_shrink else hits / (hits + misses)


@inline
def branch(counter: np.uint64, index: int) -> np.uint64:
    """A counter of its own for each index, far from this one's."""
    return scramble(~counter + np.uint64(index) * STRIDE)


@helper
def _gamma(counter: np.uint64, shape: float) -> tuple[float, float]:
    """By Marsaglia and Tsang's method: a value, and the logarithm of a factor that may be too small for a float."""
    shrink = math.log(1 - two_uniforms(counter)[0]) / shape if shape < 1 else 0.0
    level = shape + (shape < 1) - 1 / 3
    while True:
        counter += STRIDE
        step, chance = normal(counter), 1 - two_uniforms(counter)[0]
        cube = (1 + step / math.sqrt(9 * level)) ** 3
        if cube > 0 and (
            chance < 1 - 0.0331 * step**4 or math.log(chance) < step**2 / 2 + level * (1 - cube + math.log(cube))
        ):
            return level * cube, shrink
