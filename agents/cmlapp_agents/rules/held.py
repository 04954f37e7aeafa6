"""One display, held for the whole horizon."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.rules.rule import View
from cmlapp_gym import Market
from cmlapp_gym.envs.actions import Scores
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
    scaled = scores / (np.abs(scores).max() or 1)
    return holding(Scores(market).rankings(scaled[None], market.downloads[None])[0])
