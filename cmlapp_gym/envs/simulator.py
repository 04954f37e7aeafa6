"""The worlds behind an environment. The single environment is a batch of one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.envs.interface import REWARDS, Interface
from cmlapp_gym.envs.product_rows import running_rows
from cmlapp_gym.errors import InputError, listing
from cmlapp_gym.kernels.allowed import repair
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.kernels.arrivals import Arrivals
from cmlapp_gym.kernels.compiler import entry_for, kernel, step_kernel
from cmlapp_gym.kernels.draws import Truth
from cmlapp_gym.kernels.dynamics import Worlds, new_worlds, serve
from cmlapp_gym.kernels.house_rules import HouseRules
from cmlapp_gym.kernels.knowledge import Knowledge, learn
from cmlapp_gym.kernels.model import Model, attractions
from cmlapp_gym.market.arguments import checked_misses, numeric_array, state_rows
from cmlapp_gym.market.drawn import Draws, states_at
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import LastVisit, States
from cmlapp_gym.market.visits import serve_other_customers
from cmlapp_gym.runtime.memory import require_memory

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}
# At their peaks, for each product of each world.
_STATE_BYTES, _DRAW_BYTES, _ROW_BYTES = 64.0, 160, 80


class Settings(NamedTuple):
    """An environment's arguments."""

    market: Market
    action: str
    observation: str
    reward: str
    reward_scale: float
    regret: bool


class Start(NamedTuple):
    """A row for each world that starts."""

    downloads: Ints
    steps: Ints
    misses: Ints


class Simulator:
    def __init__(self, settings: Settings, count: int) -> None:
        market, products = settings.market, settings.market.n_products
        require_memory(_bytes_needed(settings, count), f"{count:,} environments of {products:,} products", "Use fewer.")
        self.settings, self.market = settings, market
        self.interface = Interface(market, settings.action, settings.observation)
        self.worlds = new_worlds(market.model, market.attraction, np.zeros(count, np.uint64))
        self.draw_streams = np.zeros(count, np.uint64)  # apart from the customers', so that no action can shift them
        self.draws = Draws(market, self.worlds, self.draw_streams)
        self._truth, self._known = self.draws.truth, self.draws.known
        self._arrivals = self.draws.arrivals
        self._rules = market.allowed.rules()
        self._kind = self._truth is None, self._arrivals is None, self._rules is None
        self.reports_ranking = settings.action != "ranking" or market.allowed.has_rules
        self._rows = running_rows(market, self.worlds, self.draws) if settings.observation == "products" else None
        # It shares the worlds' own arrays. A view of one would come apart from them in a copy of the environment.
        self._now = States(self.worlds.downloads, self.worlds.step, self._known, self.draws.seen)
        self.regrets = np.zeros(count)  # of each world's last action
        self._expected = checks.option("reward", settings.reward, REWARDS) == "expected"
        self._regret = None
        if settings.regret:
            from cmlapp_gym.envs.regret import Regret  # with the exact solver, which most environments never need

            self._regret = Regret(market)
        self._seen = np.empty(products + 1, np.int64)

    def seed(self, where: Any, generator: np.random.Generator) -> None:
        """Give the worlds that ``where`` indexes new random numbers, which last across episodes."""
        streams = self.worlds.stream
        streams[where] = self.draw_streams[where] = generator.integers(
            2**64, size=streams[where].shape, dtype=np.uint64
        )

    def start_from(self, downloads: Any, step: Any, misses: Any, mask: Flags) -> Start:
        """Check a state for the worlds in ``mask``: one for all, or a row for every world."""
        market, count = self.market, len(mask)
        counts = numeric_array("downloads", market.downloads if downloads is None else downloads)
        counts, steps, _ = state_rows(market, np.tile(counts, (count, 1)) if counts.ndim == 1 else counts, step)
        if len(counts) != count:
            raise InputError(f"downloads has {len(counts):,} rows for {count:,} environments")
        if (oversold := counts[mask].max(axis=0, initial=0) - market.downloads > market.stock).any():
            raise InputError(f"downloads has more sales than the stock of {listing(market.name, oversold)}")
        if misses is not None and not market.hides_draw:
            raise InputError(
                'misses are evidence on hidden conversions, and this market hides nothing. Give draw="hidden".'
            )
        missed = np.broadcast_to(checked_misses(misses, counts), counts.shape)
        start = Start(counts[mask], steps[mask], missed[mask])
        if self._regret:
            self._regret.require_known(states_at(market, *start))
        return start

    def restart(self, mask: Flags, start: Start | None = None) -> None:
        worlds = self.worlds
        _restart_worlds(self.market.model, worlds, self.market.attraction, mask.copy())
        if self._regret:
            self.regrets[mask] = 0.0
        if start:
            worlds.downloads[mask], worlds.step[mask] = start.downloads, start.steps
            worlds.attraction[mask] = attractions(self.market.model, start.downloads)
        if self._truth or self._arrivals or self._rows:
            self.begin(np.flatnonzero(mask), start.misses if start else 0)

    def begin(self, worlds: Ints, misses: Ints | int = 0) -> None:
        """Draw the markets, or the first customers, of worlds that stand at their start."""
        self.draws.begin(worlds, misses)
        if self._rows:
            self._rows.begin(worlds)

    def step(self, actions: NDArray[Any]) -> None:
        """Serve a customer in each world that has not ended. A bad action changes nothing."""
        worlds = self.worlds
        rankings = self.interface.form.rankings(actions, self._now)
        before = self.states() if self._regret else None
        if self.market.has_other_customers:
            served = self._serve_other_customers(rankings)
        else:
            served = entry_for(_step_worlds, self._kind)(
                self.market.model,
                worlds,
                self._truth,
                self._known,
                self._arrivals,
                self._rules,
                rankings,
                self._seen,
                self._expected,
            )
        if not served:
            empty = self.market.n_products
            index = actions[(actions < 0) | (actions > empty)][0]
            raise InputError(f"an action holds the index {index}, outside 0 to {empty} ({empty} is an empty slot)")
        if self._rows:
            self._rows.follow_visits()
        if self._regret and before:
            self.regrets = self._regret(before, worlds.shown.T.astype(np.int64))

    def _serve_other_customers(self, rankings: Ints) -> bool:
        market, worlds = self.market, self.worlds
        if rankings.view(np.uint64).max() > market.n_products:  # a negative index becomes a huge one
            return False
        shown = market.allowed.in_columns(rankings, worlds.downloads)
        serve_other_customers(market, worlds, self._arrivals, shown, self._expected)
        return True

    def states(self) -> States:
        """A copy. A world that has ended stands at the stated start."""
        ended, states = self.worlds.ended, self._with_last_visit().among(np.arange(len(self.regrets)))
        if ended.any():
            states.downloads[ended], states.steps[ended] = self.market.downloads, 0
            if states.known:
                states.known.misses[ended] = 0
        return states

    def observe(self) -> NDArray[Any]:
        if self._rows:
            return self._rows.observe()
        needs_last_visit = self.settings.observation == "last-visit"
        return self.interface.observe(self._with_last_visit() if needs_last_visit else self._now)

    def _with_last_visit(self) -> States:
        return self._now._replace(last=LastVisit.of(self.worlds))

    def masks(self) -> Flags:
        return self.interface.masks(self.states().downloads)

    def render(self, world: int, mode: str) -> Any:
        from cmlapp_gym.envs import rendering

        worlds = self.worlds
        scene = rendering.Scene(
            self.market, worlds.downloads[world], worlds.shown[:, world], worlds.step[world], worlds.picked[world]
        )
        if mode == "human":
            return print(rendering.as_text(scene))
        return rendering.as_text(scene) if mode == "ansi" else rendering.as_image(scene)


def _bytes_needed(settings: Settings, count: int) -> float:
    for_each_product = _STATE_BYTES
    if settings.market.is_drawn:
        for_each_product += _DRAW_BYTES
    if settings.observation == "products":
        for_each_product += _ROW_BYTES
    return for_each_product * count * (settings.market.n_products + 2)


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


@step_kernel
def _step_worlds(
    model: Model,
    worlds: Worlds,
    truth: Truth | None,
    known: Knowledge | None,
    arrivals: Arrivals | None,
    rules: HouseRules | None,
    actions: Ints,
    seen: Ints,
    expected: bool,
) -> bool:
    """Serve each world under its `ranking` action. An index out of range returns False, with nothing changed."""
    highest = np.uint64(0)
    for index in actions.flat:
        highest = max(highest, np.uint64(index))  # a negative index becomes a huge one
    if highest > len(model.appeal):
        return False
    repair(model.allowed, rules, worlds.downloads, actions, seen, worlds.shown)
    serve(model, worlds, truth, arrivals, expected)
    learn(model, worlds, known)
    return True
