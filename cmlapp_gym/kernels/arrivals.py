"""Kinds of customer. Each is a plain market, and they all share the counts, the stock, the profits and the screen."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Model, with_values
from cmlapp_gym.kernels.streams import STRIDE, Streams, two_uniforms

_APART = np.uint64(0xA0761D6478BD642F)  # from the customers' choices, whose counters start alike


class Segments(NamedTuple):
    share: Floats  # (S,)
    appeal: Floats  # (S, N)
    conversion: Floats  # (S, N)
    margin: Floats  # (S, N + 1)
    outside_weight: Floats  # (S,)
    personalised: bool


class Arrivals(NamedTuple):
    """The customer whom each world serves next."""

    segments: Segments
    cuts: Floats  # (S − 1,) the shares summed so far
    stream: Streams  # (worlds,) of its own, so that segments leave the customers' other luck as it is
    segment: Ints  # (worlds,)


def new_arrivals(segments: Segments, streams: Streams) -> Arrivals:
    summed = segments.share.cumsum()
    return Arrivals(segments, summed[:-1] / summed[-1], streams, np.zeros(len(streams), np.int64))


@inline
def segment_model(model: Model, segments: Segments, segment: int | np.uint64) -> Model:
    return with_values(
        model,
        segments.appeal[segment],
        model.profit,
        segments.conversion[segment],
        segments.margin[segment],
        segments.outside_weight[segment],
    )


@inline
def arrive(arrivals: Arrivals, ended: Flags, points: Floats, start: np.uint64, stop: np.uint64) -> None:
    """Draw the next customer's segment in these worlds, unless they have ended. ``points`` is scratch."""
    stream, segment = arrivals.stream, arrivals.segment
    for world in range(start, stop):
        stream[world] += np.uint64(0) if ended[world] else STRIDE
        points[world], segment[world] = two_uniforms(stream[world] ^ _APART)[0], 0
    for cut in arrivals.cuts:
        for world in range(start, stop):
            segment[world] += cut <= points[world]


@kernel
def first_arrivals(arrivals: Arrivals, worlds: Ints, ended: Flags, points: Floats) -> None:
    for world in worlds:
        arrive(arrivals, ended, points, np.uint64(world), np.uint64(world + 1))
