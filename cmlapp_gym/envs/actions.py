"""The forms of action. Each turns a batch of its actions into `ranking` actions, and displays back into its own."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, InputWarning, TooLargeError
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.enumeration import MOST_INDICES, numbered_displays
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import by_display
from cmlapp_gym.solvers.with_bonus import Bonus, best_by_the_logit

_LARGEST_ENTRY = float(np.finfo(np.float32).max)

Array = NDArray[Any]


class Ranking:
    """The product in each slot. Its indices are checked by the caller."""

    def __init__(self, market: Market) -> None:
        self.market, self.shape = market, (market.capacity,)

    def space(self) -> spaces.Space[Any]:
        return spaces.MultiDiscrete(np.full(self.shape, self.market.n_products + 1))

    def rankings(self, actions: Array, states: States) -> Ints:
        return _whole("a ranking", actions)

    def actions(self, rankings: Ints, states: States) -> Array:
        return rankings

    def masks(self, downloads: Ints) -> Flags:
        return self.market.allowed.by_slot(_worth_choosing(self.market, downloads)).reshape(len(downloads), -1).copy()


class Index:
    """One number for each display, gaps included, in the lexicographic order of their rankings."""

    shape = ()

    def __init__(self, market: Market) -> None:
        displays = numbered_displays(market)
        if displays is None:
            raise TooLargeError(
                f"{market.n_products:,} products in {market.capacity:,} slots make over {MOST_INDICES:,} displays, "
                "which is the limit for an index action. Use the action ranking, scores or prices."
            )
        self.market, self.displays = market, displays

    def space(self) -> spaces.Space[Any]:
        return spaces.Discrete(len(self.displays))

    def rankings(self, actions: Array, states: States) -> Ints:
        indices = _whole("an index", actions)
        if len(outside := indices[(indices < 0) | (indices >= len(self.displays))]):
            raise InputError(f"an action is the index {outside[0]}, outside 0 to {len(self.displays) - 1}")
        return self.displays[indices]

    def actions(self, rankings: Ints, states: States) -> Array:
        indices = self._nearest(rankings)
        if len(unlisted := np.flatnonzero((self.displays[indices] != rankings).any(axis=1))):  # by what is sold out
            in_stock = np.take_along_axis(_worth_choosing(self.market, states.downloads), rankings, axis=1)
            indices[unlisted] = self._nearest(np.where(in_stock, rankings, self.market.n_products)[unlisted])
        return indices

    def _nearest(self, rankings: Ints) -> Ints:
        return np.searchsorted(_in_order(self.displays), _in_order(rankings)).clip(max=len(self.displays) - 1)

    def masks(self, downloads: Ints) -> Flags:
        market, displays = self.market, self.displays
        wanted, first, which = np.unique(
            _worth_choosing(market, downloads), return_index=True, return_inverse=True, axis=0
        )
        faults = (~wanted)[:, displays].sum(axis=2, dtype=np.int16)
        if market.allowed.has_rules:
            for row, counts in zip(faults, downloads[first], strict=True):
                row[(market.allowed.repaired(displays, counts) != displays).any(axis=1)] = market.capacity + 1
        # Where the slots must be filled, some that are sold out may be needed.
        return (faults == faults.min(axis=1, keepdims=True))[which.ravel()]


class _ByProduct:
    """A number from −1 to 1 for each product."""

    def __init__(self, market: Market) -> None:
        self.market, self.shape = market, (market.n_products,)

    def space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, self.shape, np.float32)

    def masks(self, downloads: Ints) -> Flags:
        raise InputError("only a ranking or an index action has masks")

    def _finite(self, actions: Array) -> Floats:
        actions = actions.astype(np.float64, order="C")
        if not np.abs(actions).max(initial=0) <= _LARGEST_ENTRY:
            raise InputError(f"a {type(self).__name__.lower()} action must be finite, with no NaN")
        return actions

    def _by_slot(self, rankings: Ints, values: Floats) -> Array:
        """The actions that give each slot's product its value, and all others −1."""
        actions = np.full((len(rankings), self.market.n_products + 1), -1, np.float32)
        np.put_along_axis(actions, rankings, values, axis=1)
        return actions[:, :-1].copy()


class Scores(_ByProduct):
    """The highest positive scores are shown. What is sold out scores 0."""

    def rankings(self, actions: Array, states: States) -> Ints:
        market = self.market
        if market.capacity == market.n_products and _looks_like_rankings(actions):
            advice = 'It is read as a score for each product; for rankings, use action="ranking".'
            warnings.warn(f"this scores action looks like a ranking. {advice}", InputWarning, 2)
        scores = self._finite(actions)
        if market.has_stock:
            scores *= market.stock_left(states.downloads) > 0
        return market.allowed.by_scores(scores, states.downloads)

    def actions(self, rankings: Ints, states: States) -> Array:
        scores = np.linspace(1, 0, self.market.capacity, endpoint=False)[None]
        if self.market.allowed.exactly:  # those that follow a sold-out product must score under its 0
            sold_out = np.take_along_axis(self.market.stock_left(states.downloads), rankings, axis=1) == 0
            scores = scores - np.maximum.accumulate(sold_out, axis=1)
        return self._by_slot(rankings, scores)


class Prices(_ByProduct):
    """A bonus on each profit, before the one-step optimum is taken at the values that the agent is told."""

    def rankings(self, actions: Array, states: States) -> Ints:
        return best_by_the_logit(self.market, states, Bonus.on_sales(self._finite(actions) * self._unit(states)))[0]

    def actions(self, rankings: Ints, states: States) -> Array:
        """All zeros for greedy's display."""
        actions = np.empty(states.downloads.shape, np.float32)
        for _, alone, rows in by_display(self.market, states):
            actions[rows] = self._making_best(alone, rankings[rows], states.among(rows))
        actions[(self.rankings(0 * actions, states) == rankings).all(axis=1)] = 0
        return actions

    def _making_best(self, market: Market, rankings: Ints, states: States) -> Array:
        """Rewards ρ that meet the one-step optimum's condition at λ = 1:

        the scores a·(ρ − 1) fall down the slots, and sum to the outside weight when weighed by visibility.
        """
        model, filled = market.model, rankings < market.n_products
        known, unit = states.known, self._unit(states)
        told = known if known and not known.hidden else model
        by_product = told.appeal + market.influence(states.downloads), told.conversion, (known or market).profit
        attraction, conversion, profit = (
            np.take_along_axis(np.broadcast_to(values, states.downloads.shape), rankings * filled, axis=1)
            for values in by_product
        )
        scores = filled * np.arange(market.capacity, 0, -1.0)
        with np.errstate(all="ignore"):  # what cannot be expressed is noticed by the caller
            if model.outside_weight:
                scores *= model.outside_weight / (scores @ model.visibility)[:, None]
            else:
                scores -= (scores @ model.visibility)[:, None] / model.visibility.sum()
                scores *= attraction.min(axis=1, keepdims=True) / (2 * market.capacity)
            worth = np.where(filled, (1 + scores / attraction) / conversion, 0)
            bonus = (worth * ((profit + unit) / worth).min(axis=1, keepdims=True) - profit) / unit
        return self._by_slot(rankings, np.nan_to_num(bonus).clip(-1, 1))

    def _unit(self, states: States) -> Floats:
        """The largest profit, so that −1 puts any product at or below nothing."""
        return np.abs((states.known or self.market).profit).max(axis=-1, keepdims=True)


ACTIONS: dict[str, type[Ranking | Scores | Prices | Index]] = {
    "ranking": Ranking,
    "scores": Scores,
    "prices": Prices,
    "index": Index,
}


def _worth_choosing(market: Market, downloads: Ints) -> Flags:
    """For each world: the products in stock, and a gap."""
    return np.pad(market.stock_left(downloads) > 0, ((0, 0), (0, 1)), constant_values=True)


def _in_order(rankings: Ints) -> Array:
    """Each as one value that sorts as the ranking does."""
    return np.ascontiguousarray(rankings, ">u4").view(f"S{4 * rankings.shape[1]}")[:, 0]


def _whole(what: str, actions: Array) -> Ints:
    if actions.dtype.kind == "f" and not ((actions == np.rint(actions)) & (np.abs(actions) < 1e15)).all():
        raise InputError(f"{what} action must hold whole numbers, and no NaN")
    return actions.astype(np.int64, order="C", copy=not actions.flags.writeable)


def _looks_like_rankings(actions: Array) -> bool:
    """Indices that no score would be. Of two products, only their type and their both being there tell."""
    highest = actions.max()
    if highest <= 1:
        return actions.dtype.kind != "f" and actions.shape[1] == 2 and bool((actions.sum(axis=1) == 1).all())
    return bool(highest <= actions.shape[1] and actions.min() >= 0 and not (actions % 1).any())
