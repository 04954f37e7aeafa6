"""Serve other customers. Their function gives the chance of each slot, and the compiled step does the rest."""

import numpy as np

from cmlapp_gym.definition.market import in_slots
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Arrivals
from cmlapp_gym.kernels.compiler import fixed_types, step_kernel
from cmlapp_gym.kernels.dynamics import Worlds, serve_by_chances
from cmlapp_gym.kernels.model import Model, in_stock
from cmlapp_gym.kernels.other_customers import BuiltIn, fill_chances
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import picks_and_sales
from cmlapp_gym.market.states import States


def serve_other_customers(
    market: Market, worlds: Worlds, arrivals: Arrivals | None, shown: Indices, expected: bool
) -> None:
    """Like ``serve``, for the displays in the columns of ``shown``. If the function fails, nothing has changed."""
    if arrivals:
        _serve_segments(market, worlds, arrivals, shown, expected)
        return
    assert market.customers
    if built_in := market.customers.compiled:
        worlds.shown[:] = shown
        _serve_built_in(market.model, built_in, worlds, np.empty(shown.shape), expected)
        return
    _list_on_sale(market.model, worlds.downloads, shown, on_sale := np.empty(shown.shape, np.int64))
    live = np.flatnonzero(~worlds.ended) if np.count_nonzero(worlds.ended) else slice(None)
    chances = np.zeros(shown.shape)
    chances.T[live] = market.customers.chances(
        market.believed, on_sale.T[live], worlds.downloads[live], worlds.step[live]
    )
    worlds.shown[:] = shown
    _serve(market.model, worlds, chances, expected)


def _serve_segments(market: Market, worlds: Worlds, arrivals: Arrivals, shown: Indices, expected: bool) -> None:
    live = np.flatnonzero(~worlds.ended)
    states = States(worlds.downloads[live], worlds.step[live], segments=arrivals.segment[live])
    rankings, chances = shown.T[live].astype(np.int64), np.zeros(shown.shape)
    picks, _, profit = picks_and_sales(market, states, rankings)
    chances.T[live] = in_slots(picks, rankings) * (rankings < market.n_products)
    if expected and not market.personalised:  # the seller does not see who comes
        profit = picks_and_sales(market, states._replace(segments=None), rankings)[2]
    worlds.shown[:] = shown
    _serve_arrivals(market.model, worlds, arrivals, chances, expected)
    if expected:
        worlds.reward[live] = profit


@fixed_types
@step_kernel
def _serve_arrivals(model: Model, worlds: Worlds, arrivals: Arrivals, chances: Floats, expected: bool) -> None:
    serve_by_chances(model, worlds, arrivals, chances, expected)


@fixed_types
@step_kernel
def _serve_built_in(model: Model, customers: BuiltIn, worlds: Worlds, chances: Floats, expected: bool) -> None:
    fill_chances(model, customers, worlds, chances)
    serve_by_chances(model, worlds, None, chances, expected)


@fixed_types
@step_kernel
def _list_on_sale(model: Model, downloads: Ints, shown: Indices, on_sale: Ints) -> None:
    empty = len(model.appeal)
    for slot in range(len(shown)):
        for world in range(len(downloads)):
            product = np.uint64(min(shown[slot, world], empty - 1))
            on_sale[slot, world] = shown[slot, world] if in_stock(model, product, downloads[world, product]) else empty


@fixed_types
@step_kernel
def _serve(model: Model, worlds: Worlds, chances: Floats, expected: bool) -> None:
    serve_by_chances(model, worlds, None, chances, expected)
