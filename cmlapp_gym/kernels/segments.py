"""Kinds of customer. Each is a plain market, and they all share the counts, the stock, the profits and the screen."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Model, with_values
from cmlapp_gym.kernels.streams import STRIDE, Streams, scramble, two_uniforms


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
    stream: Streams  # (worlds,) apart from that of their choices, which segments so leave as it is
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
def arrive(arrivals: Arrivals, world: int) -> None:
    """Draw the next customer's segment."""
    arrivals.stream[world] += STRIDE
    point, segment = two_uniforms(scramble(arrivals.stream[world]))[0], 0
    for cut in arrivals.cuts:
        segment += cut <= point
    arrivals.segment[world] = segment


@kernel
def first_arrivals(arrivals: Arrivals, worlds: Ints) -> None:
    for world in worlds:
        arrive(arrivals, world)
