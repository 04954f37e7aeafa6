"""One display, held for the whole horizon."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.rules.rule import View
from cmlapp_gym import Market
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch


class Held(NamedTuple):
    display: Indices  # (c,)

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        for slot in range(len(ranking)):
            ranking[slot] = self.display[slot]
        return model.horizon


def holding(ranking: Ints) -> Held:
    return Held(ranking.astype(np.uint32))


def sorted_by(market: Market, scores: Floats) -> Held:
    best = np.argsort(-scores, kind="stable")[: market.capacity]
    return holding(np.where((scores[best] > 0) | (market.display == "exactly"), best, market.n_products))
