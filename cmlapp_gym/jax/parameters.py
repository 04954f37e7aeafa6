"""A market as arrays that JAX can trace and batch. The names are a ``Market``'s, so the definition runs on either."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment

from cmlapp_gym.definition import market as definition
from cmlapp_gym.definition.segments import OWN_VALUES
from cmlapp_gym.errors import InputError
from cmlapp_gym.market.fields.influence import KINDS
from cmlapp_gym.market.market import Market

_SPREADS = ("appeal_spread", "profit_spread", "conversion_trials")
_BY_PRODUCT = ("profit", "conversion", "downloads", "stock", *_SPREADS)

_WIDEST_SPREAD = 4
_ADVICE = 'Call jax.config.update("jax_enable_x64", True) first.'


class InfluenceParams(struct.PyTreeNode):
    """What its kind does not use is None."""

    kind: str = struct.field(pytree_node=False)
    strength: jax.Array | None
    exponent: jax.Array | None
    values: jax.Array | None

    def __call__(self, counts: jax.Array) -> jax.Array:
        return definition.influence(self, counts)


@struct.dataclass
class MarketParams(environment.EnvParams):
    appeal: jax.Array = struct.field(kw_only=True)  # (N,), as are all up to stock
    profit: jax.Array = struct.field(kw_only=True)
    conversion: jax.Array = struct.field(kw_only=True)
    downloads: jax.Array = struct.field(kw_only=True)  # at the start
    stock: jax.Array = struct.field(kw_only=True)
    visibility: jax.Array = struct.field(kw_only=True)  # in the order of the screen
    positions: jax.Array = struct.field(kw_only=True)  # (c,) on the screen, from 1, most visible first
    influence: InfluenceParams = struct.field(kw_only=True)
    outside_weight: jax.Array = struct.field(kw_only=True)
    horizon: jax.Array = struct.field(kw_only=True)
    reward_scale: jax.Array = struct.field(kw_only=True)
    # (N,) each; None unless the market is drawn
    appeal_spread: jax.Array | None = struct.field(kw_only=True, default=None)
    profit_spread: jax.Array | None = struct.field(kw_only=True, default=None)
    conversion_trials: jax.Array | None = struct.field(kw_only=True, default=None)
    segments: tuple[dict[str, jax.Array], ...] = struct.field(kw_only=True, default=())  # a share, and any own values
    draw: str = struct.field(kw_only=True, pytree_node=False, default="none")
    personalised: bool = struct.field(kw_only=True, pytree_node=False, default=False)
    display: str = struct.field(kw_only=True, pytree_node=False)
    no_purchase: str = struct.field(kw_only=True, pytree_node=False)

    @property
    def n_products(self) -> int:
        return self.appeal.shape[-1]

    @property
    def capacity(self) -> int:
        return self.positions.shape[-1]

    @property
    def has_stock(self) -> bool:
        """Traced values cannot tell."""
        return True

    @property
    def hides_draw(self) -> bool:
        return self.draw == "hidden"

    def require_fitting(self) -> None:
        """JAX clamps an index that is out of range, so an array that is too short would raise no error."""
        arrays = {name: getattr(self, name) for name in _BY_PRODUCT if self.draw != "none" or name not in _SPREADS}
        for index, table in enumerate(self.segments):
            arrays |= {f"segments[{index}][{key!r}]": table[key] for key in ("appeal", "conversion") if key in table}
        for name, array in arrays.items():
            if (shape := np.shape(array)) != self.appeal.shape:
                raise InputError(f"params.{name} has shape {shape}, but appeal has {self.appeal.shape}")
        _require_positions(self.visibility, self.capacity)
        for name in ("strength", "exponent", "values"):
            if (getattr(self.influence, name) is None) == (name in KINDS[self.influence.kind][1]):
                raise InputError(f"params.influence is of the kind {self.influence.kind}, and its {name} does not fit")


def _replace(params: MarketParams, **changes: Any) -> MarketParams:
    """Two fields follow from others, and so change with them unless they are given too."""
    changes |= {key: jnp.asarray(value) for key, value in changes.items() if isinstance(value, list | tuple)}
    if "visibility" in changes:
        visibility = jnp.asarray(changes["visibility"])
        _require_positions(visibility, np.shape(changes.get("positions", params.positions))[-1])
        changes.setdefault("positions", jnp.argsort(-visibility, stable=True)[..., : params.capacity] + 1)
    if "horizon" in changes:
        changes.setdefault("max_steps_in_episode", changes["horizon"])
    return dataclasses.replace(params, **changes)


MarketParams.replace = _replace  # type: ignore[method-assign]  # flax's decorator would overwrite a method


def _require_positions(visibility: jax.Array, slots: int) -> None:
    if jnp.ndim(visibility) == 0 or visibility.shape[-1] < slots:
        raise InputError(f"params.visibility has shape {jnp.shape(visibility)}, but there are {slots} slots")


def params_of(market: Market, reward_scale: float) -> MarketParams:
    _require_range(market, reward_scale)
    floats = ("appeal", "profit", "conversion", "stock", "visibility", "outside_weight", *_SPREADS * market.is_drawn)
    tables = ({key: table[key] for key in ("share", *OWN_VALUES) if key in table} for table in market.segments)
    given = vars(market.influence)
    of_influence = {
        key: given[key] if given[key] is None else jnp.array(given[key], float) for key in given.keys() - {"kind"}
    }
    return MarketParams(
        max_steps_in_episode=market.horizon,
        **{key: jnp.array(getattr(market, key), float) for key in floats},
        **{key: jnp.array(getattr(market, key), int) for key in ("downloads", "positions", "horizon")},
        influence=InfluenceParams(kind=market.influence.kind, **of_influence),
        reward_scale=jnp.array(reward_scale, float),
        segments=tuple({key: jnp.array(value, float) for key, value in table.items()} for table in tables),
        draw="hidden" if market.hides_draw else "shown" if market.shows_draw else "none",
        personalised=market.personalised,
        display=market.display,
        no_purchase=market.no_purchase,
    )


def _require_range(market: Market, reward_scale: float) -> None:
    """JAX has 32 bits unless it is told otherwise, and overflows without a word."""
    highest, limits = int(market.downloads.max()) + market.horizon, jnp.finfo(jnp.result_type(float))
    if highest > jnp.iinfo(jnp.result_type(int)).max:
        raise InputError(f"a count can reach {highest:,}, which is past JAX's 32-bit integers. {_ADVICE}")
    if limits.bits == 64:
        return
    influences = market.influence([1, highest])
    unscaled = np.divide(influences, market.influence.strength or 1)
    if market.is_drawn and max(market.appeal_spread.max(), market.profit_spread.max()) > _WIDEST_SPREAD:
        raise InputError(f"a spread over {_WIDEST_SPREAD} draws values too far out for JAX's 32-bit floats. {_ADVICE}")
    for name, values in {
        "appeal": [alone.appeal for alone in market.segment_markets],
        "influence": np.append(influences, unscaled),
        "outside_weight": [alone.outside_weight for alone in market.segment_markets],
        "visibility": market.visibility,
        "profit": market.profit,
        "reward_scale": reward_scale,
    }.items():
        sizes = np.abs(np.asarray(values))  # a product of two, and a sum of many, must still be in range
        if ((sizes > 0) & (sizes < 1e-15) | (sizes > 1e15)).any():
            raise InputError(f"{name} goes outside 1e-15 to 1e15, which is too far for JAX's 32-bit floats. {_ADVICE}")
