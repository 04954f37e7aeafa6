"""Mistakes in a large market, where states seldom repeat. A *habit* is one product shown too much or too little.

The network only proposes them: it takes its own errors for the agent's, most of all in states that it has seldom seen.
Each is then measured by playing on with the learned policy, from the agent's display and from the learned one. Those
losses add up to the gap between the policies. A habit is named only if it, and an example of it, clearly lose.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents.episodes.estimates import estimate
from cmlapp_experiments.diagnosis.findings import Habit, Mistake, is_a_loss
from cmlapp_gym import ApproximateSolution, Market
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints, sums_by
from cmlapp_gym.market.outcomes import RandomDisplay, mean_visibility
from cmlapp_gym.market.states import States, joined
from cmlapp_gym.solvers.adp.earnings import earnings_after
from cmlapp_gym.solvers.adp.network import Network
from cmlapp_gym.solvers.adp.outlook import Backup, Outlook

_PROPOSED = 8
_LEFT_OUT_AT_EACH_END = 0.05  # of a habit's seeming loss, from the steps that are named
_EXAMPLES_AT = (0.5, 0.9, 1.0)  # quantiles of the seeming loss. A typical one is tried first
_FEWEST_TRIALS, _MOST_TRIALS = 64, 500  # each plays on from both displays
_CLEARLY = 3  # standard errors, since several are tested
_LEAST_COST = 1e-3  # of the learned policy's value. Under that, its own shortfall might be the cause


class Slips(NamedTuple):
    """The agent's displays beside the learned policy's. A row for each customer."""

    states: States
    episode: Ints
    shown: Ints
    best: Ints
    seeming_loss: Floats  # by the network
    moved: Floats  # the chance that the customer does another thing under the one than under the other
    product: Ints  # that is most to blame
    too_much: Flags

    def among(self, rows: Any) -> "Slips":
        return Slips(self.states.among(rows), *(array[rows] for array in self[1:]))  # type: ignore[index]


def slips_among(outlook: Outlook, episode: Ints, shown: Ints) -> tuple[Slips, Floats]:
    """Also the learned policy's backups."""
    market, states, best = outlook.market, outlook.states, outlook.best_rankings()
    theirs, ours = outlook.back_up(best), outlook.back_up(shown)
    missing = _missing_chances(theirs, ours)
    excess = _visibility(market, states, shown) - _visibility(market, states, best)
    # A sale is worth having if it brings more than the customer does on average.
    blame = missing[:, :-2] * (market.profit + outlook.ahead[:, :-1] - theirs.value[:, None])
    product = np.where(excess != 0, blame, -np.inf).argmax(axis=1)
    too_much = excess[np.arange(len(product)), product] > 0
    moved = missing.clip(0).sum(axis=1) * excess.any(axis=1)
    return Slips(states, episode, shown, best, theirs.value - ours.value, moved, product, too_much), theirs.value


def _visibility(market: Market, states: States, rankings: Ints) -> Floats:
    return mean_visibility(market, states.downloads, RandomDisplay.certain(rankings))


def _missing_chances(best: Backup, shown: Backup) -> Floats:
    """(rows, N + 2) by how much each sale, no sale and the market's stopping are likelier under the best display."""
    missing = best.chances - shown.chances
    return np.column_stack([missing, -missing.sum(axis=1)])


def costliest_habits(
    solution: ApproximateSolution, pieces: Sequence[Slips], episodes: int, rng: np.random.Generator
) -> tuple[Mistake, ...]:
    """Each as an example of it."""
    states, *others = zip(*pieces, strict=True)
    slips, least = Slips(joined(states), *map(np.concatenate, others)), _LEAST_COST * abs(solution.value)
    kinds, trials = 2 * slips.product + slips.too_much, int(np.clip(0.6 * episodes, _FEWEST_TRIALS, _MOST_TRIALS))
    seeming = sums_by(kinds, slips.seeming_loss) / episodes
    mistakes = []
    for kind in np.argsort(-seeming, kind="stable")[: min(_PROPOSED, np.count_nonzero(seeming > least))]:
        own = _in_their_usual_steps(slips.among(kinds == kind))
        habit = _measured(solution.network, own, episodes, trials, rng)
        if habit.cost > max(least, _CLEARLY * habit.stderr):
            mistakes.append(_example(solution.network, own, habit, episodes, max(_FEWEST_TRIALS, trials // 4), rng))
    return tuple(sorted(filter(None, mistakes), key=lambda mistake: -mistake.cost))


def _at_quantiles(keys: Any, weights: Floats, quantiles: Sequence[float]) -> Ints:
    order = np.argsort(keys, kind="stable")
    sums = weights[order].clip(0).cumsum()
    return order[np.searchsorted(sums, np.multiply(quantiles, sums[-1]))]


def _in_their_usual_steps(slips: Slips) -> Slips:
    steps = slips.states.steps
    first, last = steps[_at_quantiles(steps, slips.seeming_loss, (_LEFT_OUT_AT_EACH_END, 1 - _LEFT_OUT_AT_EACH_END))]
    return slips.among((first <= steps) & (steps <= last))


def _measured(network: Network, slips: Slips, episodes: int, trials: int, rng: np.random.Generator) -> Habit:
    tried = slips.among(rng.choice(len(slips.moved), trials, p=slips.moved / slips.moved.sum()))
    seeming = tried.seeming_loss / tried.moved
    losses = seeming + _errors_of_the_network(network, tried, rng)
    # The seeming losses are known for all slips, so the share of them that proves true needs no trials.
    share_true = np.clip(np.cov(seeming, losses)[0, 1] / (seeming.var(ddof=1) or 1), 0, 1)
    rest = estimate(losses - share_true * seeming)
    cost = estimate(sums_by(slips.episode, share_true * slips.seeming_loss + rest.value * slips.moved, episodes))
    return Habit(
        product=network.market.name[slips.product[0]],
        too_much=bool(slips.too_much[0]),
        first_step=int(slips.states.steps.min()),
        last_step=int(slips.states.steps.max()),
        cost=cost.value,
        stderr=float(np.hypot(cost.stderr, rest.stderr * slips.moved.sum() / episodes)),
    )


def _example(
    network: Network, slips: Slips, habit: Habit, episodes: int, trials: int, rng: np.random.Generator
) -> Mistake | None:
    market = network.market
    for row in _at_quantiles(slips.seeming_loss, slips.seeming_loss, _EXAMPLES_AT):
        errors = _errors_of_the_network(network, slips.among(np.full(trials, row)), rng)
        loss = estimate(slips.seeming_loss[row] + slips.moved[row] * errors)
        if is_a_loss(np.array(loss.value - _CLEARLY * loss.stderr), habit.cost, market):
            state = slips.states.among(row)
            return Mistake(
                step=int(state.steps),
                downloads=state.downloads,
                chance=len(np.unique(slips.episode)) / episodes,
                shown=slips.shown[row],
                best=slips.best[row],
                loss=loss.value,
                segment=None if state.segments is None else market.audience.names[state.segments],
                habit=habit,
            )
    return None


def _errors_of_the_network(network: Network, slips: Slips, rng: np.random.Generator) -> Floats:
    """One trial of each slip. Its true loss is the seeming one, plus ``moved`` times the mean of this.

    As far as the two displays have the same chances, they lead to the same future. So a trial plays on only from an
    outcome that is likelier under the best display, and from one that is likelier under the agent's, with equal luck.
    """
    outlook, seed = Outlook(network, slips.states), rng.integers(2**63)
    missing = _missing_chances(outlook.back_up(slips.best), outlook.back_up(slips.shown)) / slips.moved[:, None]

    def error_after(chances: Floats) -> Floats:
        outcomes = outlook.sample(chances[:, :-1], rng.random(len(chances)))
        earned = earnings_after(network, slips.states, outcomes, np.random.default_rng(seed))
        return earned - outlook.value_after(outcomes)

    return error_after(missing.clip(0)) - error_after((-missing).clip(0))
