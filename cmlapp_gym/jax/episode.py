"""An episode in JAX. Each function takes one state, which it hands to the definition as a batch of one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment

from cmlapp_gym.definition import draws, evidence, observations, segments
from cmlapp_gym.definition import market as definition
from cmlapp_gym.definition.varied import Varied
from cmlapp_gym.jax.parameters import MarketParams


@struct.dataclass
class MarketState(environment.EnvState):
    """``time`` counts the customers so far. What the market or the observation does not need is None."""

    downloads: jax.Array  # (N,)
    ended: jax.Array
    segment: Any = None  # of the next customer
    truth: draws.Draw | None = None  # under `hidden`, it is not for the agent
    belief: evidence.Belief | None = None
    last_visit: Any = None  # the ranking, the product that was picked, and whether it sold


class Served(NamedTuple):
    """Each is a batch of one."""

    visit: definition.Visit
    expected_profit: jax.Array
    chances: jax.Array  # by slot; with segments, of each


def start(key: jax.Array, params: MarketParams, keeps_last_visit: bool) -> MarketState:
    state = MarketState(time=jnp.zeros((), int), downloads=params.downloads, ended=jnp.array(False))
    if params.segments:
        state = replace(state, segment=segments.arrival(params, jax.random.uniform(key, (1,)))[0])
    if params.draw != "none":
        for_normals, for_betas = jax.random.split(key)
        normal = jax.random.normal(for_normals, (2, 1, params.n_products))
        truth = draws.draw(params, normal, partial(jax.random.beta, for_betas))
        state = replace(state, truth=_only(truth), belief=_only(evidence.first_belief(params, truth)))
    if keeps_last_visit:
        nothing = jnp.full(params.capacity, params.n_products, int), jnp.array(-1, int), jnp.array(False)
        state = replace(state, last_visit=nothing)
    return state


def serve(
    key: jax.Array,
    state: MarketState,
    ranking: jax.Array,
    params: MarketParams,
    customers: Sequence[definition.Customers],
) -> tuple[MarketState, Served]:
    """``ranking`` is a batch of one. ``customers`` has a function for each segment, or one for all."""
    now = _batch(state)
    seen = ranking, now.downloads, now.time
    if params.segments:
        market, every_chance = segments.arriving(params, now.segment), segments.pick_chances(params, *seen, customers)
        chances, expected = (
            every_chance[:, state.segment],
            segments.expected_profit(params, ranking, every_chance, now.segment),
        )
    else:
        market = params if state.truth is None else Varied(params, **state.truth._asdict())
        every_chance = chances = definition.pick_chances(market, *seen, customers[0])
        expected = definition.expected_profit(market, ranking, chances)
    visit = definition.visit(market, *seen, chances, jax.random.uniform(key, (1, 2)))

    after = replace(now, time=now.time + 1, downloads=visit.downloads, ended=visit.ended)
    if params.segments:
        after = replace(after, segment=segments.arrival(params, jax.random.uniform(jax.random.fold_in(key, 1), (1,))))
    if params.hides_draw:
        after = replace(after, belief=evidence.learn(params, now.belief, ranking, now.downloads, visit))
    if state.last_visit is not None:
        after = replace(after, last_visit=(ranking, visit.picked, (visit.downloads > now.downloads).any(axis=1)))
    return _only(after), Served(visit, expected, every_chance)


def observe(form: str, state: MarketState, params: MarketParams) -> jax.Array:
    now = _batch(state)
    if form == "products":
        market: Any = params
        if params.segments:
            market = segments.arriving(params, now.segment) if params.personalised else segments.on_average(params)
        return observations.product_rows(market, now.downloads, now.time, now.belief)[0]
    if form == "features":
        seen = definition.features(params, now.downloads, now.time)
    else:
        ranking, picked, sold = now.last_visit
        seen = observations.last_visit(params, ranking, picked, sold, now.time)
    return (observations.with_segment(params, seen, now.segment) if params.personalised else seen)[0]


def _batch(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.asarray(array)[None], tree)


def _only(batch: Any) -> Any:
    return jax.tree.map(lambda array: array[0], batch)
