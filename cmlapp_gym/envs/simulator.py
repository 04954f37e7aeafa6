"""The worlds behind an environment. The single environment is a batch of one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.envs import rendering
from cmlapp_gym.envs.interface import REWARDS, Interface
from cmlapp_gym.errors import InputError
from cmlapp_gym.fields import checks
from cmlapp_gym.kernels.compiler import fixed_types, kernel
from cmlapp_gym.kernels.displays import tidy_columns
from cmlapp_gym.kernels.dynamics import Flags, Worlds, new_worlds, serve
from cmlapp_gym.kernels.model import Floats, Ints, Model
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.memory import require_memory

METADATA = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


class Simulator:
    def __init__(
        self, market: Market, count: int, action: str, observation: str, reward: str, render_mode: str | None
    ) -> None:
        products = market.n_products
        require_memory(64.0 * count * (products + 2), f"{count:,} environments of {products:,} products", "Use fewer.")
        self.market = market
        self.interface = Interface(market, action, observation)
        self._expected = checks.option("reward", reward, REWARDS) == "expected"
        self.render_mode = render_mode and checks.option("render_mode", render_mode, ("ansi", "rgb_array"))
        self.worlds = new_worlds(market.model, market.attraction, np.zeros(count, np.uint64))
        self._seen = np.empty(products + 1, np.int64)

    def seed(self, where: Any, generator: np.random.Generator) -> None:
        """Give the worlds that ``where`` indexes new random numbers, which last across episodes."""
        streams = self.worlds.stream
        streams[where] = generator.integers(2**64, size=streams[where].shape, dtype=np.uint64)

    def restart(self, mask: NDArray[np.bool_]) -> None:
        _restart_worlds(self.market.model, self.worlds, self.market.attraction, mask.copy())

    def step(self, actions: NDArray[Any]) -> None:
        """Serve a customer in each world that has not ended. A bad action changes nothing."""
        rankings = self.interface.form.rankings(actions, self.worlds.downloads)
        if not _step_worlds(self.market.model, self.worlds, rankings, self._seen, self._expected):
            empty = self.market.n_products
            index = actions[(actions < 0) | (actions > empty)][0]
            raise InputError(f"an action holds the index {index}, outside 0 to {empty} ({empty} is an empty slot)")

    def observe(self) -> NDArray[Any]:
        return self.interface.observe(self.worlds.downloads, self.worlds.step)

    def render(self, world: int) -> Any:
        worlds = self.worlds
        scene = rendering.Scene(
            self.market, worlds.downloads[world], worlds.shown[:, world], worlds.step[world], worlds.picked[world]
        )
        return rendering.as_text(scene) if self.render_mode == "ansi" else rendering.as_image(scene)


@kernel
def _restart_worlds(model: Model, worlds: Worlds, attraction: Floats, mask: Flags) -> None:
    """Put the worlds in ``mask`` back to their start, where the attraction is ``attraction``."""
    for world in range(len(mask)):
        if mask[world]:
            for product in range(len(model.appeal)):
                worlds.downloads[world, product] = model.downloads[product]
                worlds.attraction[world, product] = attraction[product]
            for slot in range(len(worlds.shown)):
                worlds.shown[slot, world] = len(model.appeal)
            worlds.step[world], worlds.picked[world] = 0, -1
            worlds.reward[world] = 0.0
            worlds.sold[world] = worlds.ended[world] = False


@fixed_types
@kernel
def _step_worlds(model: Model, worlds: Worlds, actions: Ints, seen: Ints, expected: bool) -> bool:
    """Serve each world under its `ranking` action. An index out of range returns False, with nothing changed."""
    highest = np.uint64(0)
    for index in actions.flat:
        highest = max(highest, np.uint64(index))  # a negative index becomes a huge one
    if highest > len(model.appeal):
        return False
    tidy_columns(actions, model.exactly, seen, worlds.shown)
    serve(model, worlds, expected)
    return True
