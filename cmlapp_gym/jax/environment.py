"""The gymnax environment: its spaces, its checks, and what an action stands for."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from gymnax.environments import environment, spaces

from cmlapp_gym import checks
from cmlapp_gym.definition import actions, segments
from cmlapp_gym.definition import market as definition
from cmlapp_gym.envs.actions import Index
from cmlapp_gym.envs.configured import settings_of
from cmlapp_gym.envs.interface import REWARDS, Interface
from cmlapp_gym.envs.product_rows import rows_space
from cmlapp_gym.envs.simulator import Settings
from cmlapp_gym.errors import InputError
from cmlapp_gym.jax import episode
from cmlapp_gym.jax.episode import MarketState
from cmlapp_gym.jax.parameters import MarketParams, params_of
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.support import IN_JAX


class Rankings(spaces.Box):
    """gymnax has no MultiDiscrete, so this is a box of whole numbers that has its ``nvec``."""

    def __init__(self, products: int, slots: int) -> None:
        super().__init__(0, products, (slots,), jnp.result_type(int))
        self.nvec = (products + 1,) * slots

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.randint(key, self.shape, 0, self.high + 1)


def make(
    market: Any = "small",
    *,
    action: str | None = None,
    observation: str | None = None,
    reward: str | None = None,
    reward_scale: float = 1.0,
    customers: Any = None,
    **overrides: Any,
) -> tuple["MarketEnvironment", MarketParams]:
    """A gymnax environment and its parameters. The arguments, and a task's id, are as for ``MarketEnv``.

    Pins and caps are refused, and so is the action `prices`.
    """
    if "regret" in overrides or "render_mode" in overrides:
        raise InputError("the environment in JAX takes no regret or render_mode. Use diagnose, or the Gymnasium form.")
    asked = {"action": action, "observation": observation, "reward": reward, "customers": customers}
    settings = settings_of(market, reward_scale=reward_scale, regret=False, **asked, **overrides)
    IN_JAX.require(settings.market)
    if settings.action == "prices":
        raise InputError(
            "the action prices is not in JAX: its search is a compiled loop. Use ranking, scores or index."
        )
    checks.option("reward", settings.reward, REWARDS)
    env = MarketEnvironment(settings)
    return env, env.default_params


class MarketEnvironment(environment.Environment):
    """``CMLAPP-v0`` as pure functions. An episode is terminated at the horizon, and never truncated there.

    Traced code cannot raise. So a NaN scores lowest, and a ranking's entry that is no product leaves a gap. An index
    out of range stands for a ranking of gaps. ``info["invalid_action"]`` says that one of these happened.
    """

    def __init__(self, settings: Settings) -> None:
        market, self._action, self._observation, self._reward, reward_scale, _ = settings
        self._params = params_of(market, reward_scale)
        interface = Interface(market, self._action, self._observation)
        self._displays = interface.form.displays if isinstance(interface.form, Index) else None
        self._customers = [
            each.customers.function if each.customers else definition.logit for each in market.segment_markets
        ]
        self._has_other_customers, self._checks_customers = market.has_other_customers, bool(market.customer_functions)
        for alone, its_params in zip(
            market.segment_markets, segments.each(self._params) or [self._params], strict=True
        ):
            if alone.customer_functions:
                _require_traceable(alone, its_params)

    @property
    def default_params(self) -> MarketParams:
        return self._params

    @property
    def name(self) -> str:
        return "CMLAPP-v0"

    def reset_env(self, key: jax.Array, params: MarketParams) -> tuple[jax.Array, MarketState]:
        state = episode.start(key, params, keeps_last_visit=self._observation == "last-visit")
        return self.observe(key, state, None, params), state

    def step_env(
        self, key: jax.Array, state: MarketState, action: jax.Array, params: MarketParams
    ) -> tuple[jax.Array, MarketState, jax.Array, jax.Array, dict[str, jax.Array]]:
        self._require_fitting(params)
        downloads = jnp.asarray(state.downloads)[None]
        ranking, is_valid = self._ranking(jnp.asarray(action), downloads, params)
        state, served = episode.serve(key, state, ranking, params, self._customers)
        profit = served.expected_profit if self._reward == "expected" else served.visit.profit
        if self._checks_customers:
            profit = jnp.where(_are_chances(served.chances, ranking, downloads, params), profit, jnp.nan)

        info = {
            "step": state.time,
            "picked": served.visit.picked[0],
            "ranking": ranking[0],
            "invalid_action": ~is_valid,
        }
        if params.personalised:
            info["segment"] = state.segment
        info["discount"] = self.discount(state, params)
        # Weakly typed, like a Python float: with 64 bits it keeps them, and still adds to a wrapper's float32 sums.
        reward = jax.lax.full_like(0.0, params.reward_scale * profit[0])
        return self.observe(key, state, action, params), state, reward, state.ended, info

    def observe(self, key: Any, state: MarketState, action: Any, params: MarketParams) -> jax.Array:
        return self.get_obs(state, params)

    def get_obs(self, state: MarketState, params: MarketParams | None = None, key: Any = None) -> jax.Array:
        if self._observation == "downloads":
            return state.downloads
        return episode.observe(self._observation, state, params or self._params).astype(jnp.float32)

    def is_terminated(self, state: MarketState, params: MarketParams) -> jax.Array:
        return state.ended

    def is_truncated(self, state: MarketState, params: MarketParams) -> jax.Array:
        return (state.time >= params.max_steps_in_episode) & (state.time < params.horizon)

    @property
    def num_actions(self) -> int:
        space = self.action_space(self._params)
        return space.n if self._action == "index" else space.shape[0]

    def action_space(self, params: MarketParams | None = None) -> Any:
        params = params or self._params
        if self._displays is not None:
            return spaces.Discrete(len(self._displays))
        if self._action == "scores":
            return spaces.Box(-1, 1, (params.n_products,), jnp.float32)
        return Rankings(params.n_products, params.capacity)

    def observation_space(self, params: MarketParams | None = None) -> spaces.Box:
        params = params or self._params
        if self._observation == "downloads":
            return _counts(params)
        if self._observation == "products":
            rows = rows_space(params.n_products)
            return spaces.Box(jnp.array(rows.low), jnp.array(rows.high), rows.shape, jnp.float32)
        by_product = 3 if self._observation == "last-visit" else 1
        size = by_product * params.n_products + 1 + len(params.segments) * params.personalised
        return spaces.Box(0, 1, (size,), jnp.float32)

    def state_space(self, params: MarketParams | None = None) -> spaces.Dict:
        params = params or self._params
        time = spaces.Box(0, params.horizon, (), jnp.result_type(int))
        return spaces.Dict({"time": time, "downloads": _counts(params), "ended": spaces.Discrete(2)})

    def _ranking(self, action: jax.Array, downloads: jax.Array, params: MarketParams) -> tuple[jax.Array, jax.Array]:
        """As a batch of one; and whether the action was valid."""
        if action.shape != (shape := self.action_space(params).shape):
            raise InputError(f"the action has shape {action.shape}, but must have {shape}")
        if self._action == "scores":
            scores = jnp.nan_to_num(action.astype(float), nan=jnp.finfo(jnp.float32).min)
            return actions.from_scores(params, scores[None], downloads), jnp.isfinite(action).all()
        count = params.n_products + 1 if self._displays is None else len(self._displays)
        is_valid = (action >= 0) & (action < count) & (action == jnp.floor(action))
        entries = action.astype(int) if self._displays is None else jnp.asarray(self._displays)[action.astype(int)]
        return actions.from_ranking(params, jnp.where(is_valid, entries, params.n_products)[None]), is_valid.all()

    def _require_fitting(self, params: MarketParams) -> None:
        """The numbers of the displays, and other customers' values, are those of the market that it was made for."""
        params.require_fitting()
        ours, theirs = ((each.n_products, each.capacity) for each in (self._params, params))
        if ours != theirs and (self._displays is not None or self._has_other_customers):
            raise InputError("this environment was made for {} products in {} slots. Make another.".format(*ours))


def _require_traceable(market: Market, params: Any) -> None:
    """And that its customers answer well at the start, where an error can still be raised."""
    assert market.customers
    state = jnp.arange(market.capacity)[None], params.downloads[None], jnp.zeros(1, int)
    try:
        jax.eval_shape(partial(market.customers.function, params), *state)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, AttributeError, TypeError) as error:
        raise InputError(
            f"JAX cannot trace the customers {market.customers}: {str(error).splitlines()[0]}. Write them with "
            "jax.numpy and the parts in cmlapp_gym.customers, with no change in place and no `if` on an array."
        ) from error
    market.customers.chances(market.believed, *jax.device_get(state))


def _counts(params: MarketParams) -> spaces.Box:
    return spaces.Box(0, params.downloads + params.horizon, (params.n_products,), jnp.result_type(int))


def _are_chances(chances: jax.Array, ranking: jax.Array, downloads: jax.Array, params: MarketParams) -> jax.Array:
    on_sale = definition.on_sale(params, ranking, downloads) < params.n_products
    return jnp.where(on_sale, chances >= 0, chances == 0).all() & (chances.sum(axis=-1) <= 1 + 1e-5).all()
