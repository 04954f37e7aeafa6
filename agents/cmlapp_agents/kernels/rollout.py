"""Play a batch of worlds for a run of steps."""

from typing import NamedTuple

from cmlapp_agents.kernels.rules import FIXED, GIVEN, PRICED, RANDOM, TABLE, Rule, block_of, decide, prepare
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.dynamics import Flags, Worlds, serve
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch


class Visits(NamedTuple):
    """Every visit of a run, by step and then world. Visits that never happened show nothing."""

    ranking: Indices  # (steps, worlds, c)
    counts: Ints  # (steps, worlds, c) the downloads of the products shown
    picked: Ints  # (steps, worlds)
    sold: Flags
    expected_profit: Floats


@kernel
def play(
    model: Model,
    rule: Rule,
    worlds: Worlds,
    first: int,
    steps: int,
    orders: Indices,
    rankings: Indices,
    scratch: Scratch,
    returns: Floats,
    visits: Visits,
) -> None:
    """Add each world's expected profits to ``returns``, and fill ``visits`` unless it is empty.

    ``orders`` (worlds, N) and ``rankings`` (worlds, c) carry each world's last search and display.
    """
    prepare(model, scratch)
    for step in range(first, first + steps):
        block = block_of(rule, step) if rule.kind == PRICED else 0
        for_all = (
            step == 0 or rule.kind in (GIVEN, TABLE, RANDOM) or (rule.kind == PRICED and rule.starts[block] == step)
        )
        for world in range(len(returns)):
            if not worlds.ended[world] and (for_all or (worlds.sold[world] and rule.kind != FIXED)):
                if rule.kind != GIVEN:
                    own = Scratch(orders[world], scratch.score, scratch.reward)
                    downloads, attraction = worlds.downloads[world], worlds.attraction[world]
                    decide(model, rule, downloads, attraction, step, block, worlds.stream[world], own, rankings[world])
                for slot in range(len(worlds.shown)):
                    worlds.shown[slot, world] = rankings[world, slot]
        if len(visits.picked):
            _note_displays(model, worlds, visits, step - first)
        serve(model, worlds, True)
        for world in range(len(returns)):
            returns[world] += worlds.reward[world]
        for world in range(len(returns) if len(visits.picked) else 0):
            visits.picked[step - first, world] = worlds.picked[world]
            visits.sold[step - first, world] = worlds.sold[world]
            visits.expected_profit[step - first, world] = worlds.reward[world]


@inline
def _note_displays(model: Model, worlds: Worlds, visits: Visits, row: int) -> None:
    empty = len(model.appeal)
    for world in range(len(worlds.step)):
        for slot in range(len(worlds.shown)):
            product = empty if worlds.ended[world] else worlds.shown[slot, world]
            visits.ranking[row, world, slot] = product
            visits.counts[row, world, slot] = worlds.downloads[world, min(product, empty - 1)]
