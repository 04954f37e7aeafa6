"""The gymnax environment. Each method takes one state, which it hands to the definition as a batch of one."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces

from cmlapp_gym import checks
from cmlapp_gym.definition import actions
from cmlapp_gym.definition import market as definition
from cmlapp_gym.envs.actions import Index
from cmlapp_gym.envs.configured import settings_of
from cmlapp_gym.envs.interface import REWARDS
from cmlapp_gym.envs.simulator import Settings
from cmlapp_gym.errors import InputError
from cmlapp_gym.jax.parameters import MarketParams, params_of
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.support import IN_JAX

_FORMS = {"action": ("ranking", "scores", "index"), "observation": ("downloads", "features"), "reward": REWARDS}
_ONLY_IN_GYMNASIUM = ("prices", "products", "last-visit")


@struct.dataclass
class MarketState(environment.EnvState):
    """``time`` counts the customers so far."""

    downloads: jax.Array  # (N,)
    ended: jax.Array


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

    Draws, segments, pins and caps are refused, and so are the forms `prices`, `products` and `last-visit`.
    """
    if "regret" in overrides or "render_mode" in overrides:
        raise InputError("the environment in JAX takes no regret or render_mode. Use diagnose, or the Gymnasium form.")
    asked = {"action": action, "observation": observation, "reward": reward, "customers": customers}
    settings = settings_of(market, reward_scale=reward_scale, regret=False, **asked, **overrides)
    IN_JAX.require(settings.market)
    for key, known in _FORMS.items():
        if (form := getattr(settings, key)) in _ONLY_IN_GYMNASIUM:
            raise InputError(f"the {key} {form} is not in JAX. Choose from: {', '.join(known)}.")
        checks.option(key, form, known)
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
        self._displays = Index(market).displays if self._action == "index" else None
        self._customers = market.customers.function if market.customers else definition.logit
        self._checks_customers = bool(market.customers and not market.customers.is_built_in)
        if self._checks_customers:
            self._require_traceable(market)

    @property
    def default_params(self) -> MarketParams:
        return self._params

    @property
    def name(self) -> str:
        return "CMLAPP-v0"

    def reset_env(self, key: jax.Array, params: MarketParams) -> tuple[jax.Array, MarketState]:
        state = MarketState(time=jnp.zeros((), int), downloads=params.downloads, ended=jnp.array(False))
        return self.observe(key, state, None, params), state

    def step_env(
        self, key: jax.Array, state: MarketState, action: jax.Array, params: MarketParams
    ) -> tuple[jax.Array, MarketState, jax.Array, jax.Array, dict[str, jax.Array]]:
        self._require_fitting(params)
        downloads, step = jnp.asarray(state.downloads)[None], jnp.asarray(state.time)[None]
        ranking, is_valid = self._ranking(jnp.asarray(action), downloads, params)
        chances = definition.pick_chances(params, ranking, downloads, step, self._customers)
        visit = definition.visit(params, ranking, downloads, step, chances, jax.random.uniform(key, (1, 2)))
        profit = definition.expected_profit(params, ranking, chances) if self._reward == "expected" else visit.profit
        if self._checks_customers:
            profit = jnp.where(_are_chances(chances, ranking, downloads, params), profit, jnp.nan)
        state = MarketState(time=step[0] + 1, downloads=visit.downloads[0], ended=visit.ended[0])
        info = {"step": state.time, "picked": visit.picked[0], "ranking": ranking[0], "invalid_action": ~is_valid}
        info["discount"] = self.discount(state, params)
        # Weakly typed, like a Python float: with 64 bits it keeps them, and still adds to a wrapper's float32 sums.
        reward = jax.lax.full_like(0.0, params.reward_scale * profit[0])
        return self.observe(key, state, action, params), state, reward, state.ended, info

    def observe(self, key: Any, state: MarketState, action: Any, params: MarketParams) -> jax.Array:
        return self.get_obs(state, params)

    def get_obs(self, state: MarketState, params: MarketParams | None = None, key: Any = None) -> jax.Array:
        if self._observation == "downloads":
            return state.downloads
        batch = jnp.asarray(state.downloads)[None], jnp.asarray(state.time)[None]
        return definition.features(params or self._params, *batch)[0].astype(jnp.float32)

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
        if self._observation == "features":
            return spaces.Box(0, 1, (params.n_products + 1,), jnp.float32)
        return _counts(params)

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
        if ours != theirs and (self._displays is not None or self._customers is not definition.logit):
            raise InputError("this environment was made for {} products in {} slots. Make another.".format(*ours))

    def _require_traceable(self, market: Market) -> None:
        """And that it answers well at the start, where an error can still be raised."""
        state = jnp.arange(market.capacity)[None], self._params.downloads[None], jnp.zeros(1, int)
        try:
            jax.eval_shape(self._customers, self._params, *state)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, AttributeError, TypeError) as error:
            raise InputError(
                f"JAX cannot trace the customers {market.customers}: {str(error).splitlines()[0]}. Write them with "
                "jax.numpy and the parts in cmlapp_gym.customers, with no change in place and no `if` on an array."
            ) from error
        assert market.customers
        market.customers.chances(market.believed, *jax.device_get(state))


def _counts(params: MarketParams) -> spaces.Box:
    return spaces.Box(0, params.downloads + params.horizon, (params.n_products,), jnp.result_type(int))


def _are_chances(chances: jax.Array, ranking: jax.Array, downloads: jax.Array, params: MarketParams) -> jax.Array:
    on_sale = definition.on_sale(params, ranking, downloads) < params.n_products
    return jnp.where(on_sale, chances >= 0, chances == 0).all() & (chances.sum() <= 1 + 1e-5)
