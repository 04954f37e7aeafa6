"""Random numbers. Each world owns one SplitMix64 counter, so no thread or batch size can reorder them."""

import numpy as np

from cmlapp_gym.kernels.compiler import inline

STRIDE = np.uint64(0x9E3779B97F4A7C15)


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
