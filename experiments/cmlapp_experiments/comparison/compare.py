"""Evaluate the baselines, the planner and any further agents against the optimum or the bound."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from cmlapp_agents import Agent, Evaluation, make_agent
from cmlapp_agents.built_in import AGENT_NAMES, suited_names
from cmlapp_agents.episodes.estimates import EXACT, estimate
from cmlapp_agents.episodes.rollouts import episode_returns
from cmlapp_agents.evaluation.evaluate import Measured, measure
from cmlapp_agents.evaluation.method import (
    PLANNED_DRAWS,
    Aim,
    affordable_repeats,
    episodes_to_compare,
    has_a_small_table,
)
from cmlapp_agents.evaluation.ranges import plausible_range
from cmlapp_agents.evaluation.reference import (
    BEST_KNOWN,
    NO_REFERENCE,
    Reference,
    as_played,
    informed_planner,
    reference_for,
)
from cmlapp_agents.strategies.lookup import TrueOptimum
from cmlapp_experiments.comparison.compiling_ahead import compiling_ahead
from cmlapp_experiments.comparison.page import save_comparison
from cmlapp_experiments.comparison.standings import NOT_AGENTS, Personalising, Row, Standings
from cmlapp_experiments.comparison.what_if import Sides, best_method, difference
from cmlapp_gym import Market, TooLargeError, checks, solve_dp, upper_bound
from cmlapp_gym.market.arguments import first_states
from cmlapp_gym.market.estimated import is_estimated, warnings_on
from cmlapp_gym.market.problem import Problem, resolve
from cmlapp_gym.market.variants import with_rules_lifted
from cmlapp_gym.solvers.bound.upper_bound import SUPPORT as BOUND
from cmlapp_gym.solvers.bound.upper_bound import what_is_ignored

_LISTED = (*AGENT_NAMES, *NOT_AGENTS)


class Comparison(Standings):
    """The rows, and the report that can be made of them."""

    def save(self, out: str | PathLike[str], *, overwrite: bool = False, progress: bool = False) -> Path:
        """Write the report into the folder ``out``, and return the path of its page."""
        return save_comparison(self, Path(out), repr(self.market).strip("<>"), overwrite, progress)


def compare(
    market: Any,
    agents: Any = (),
    *,
    customers: Any = None,
    action: str | None = None,
    observation: str | None = None,
    episodes: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Comparison:
    """``agents``, each with the two forms as for ``make_agent``, join the built-in ones.

    Rows are exact where that is quick. The others, or all agents if ``episodes`` is given, are Monte
    Carlo on common random numbers, and in a drawn market on the same draws.

    With ``customers``, as for ``evaluate``, shares are of their optimum. If that is out of reach there are none, but on
    a task whose learned values ship.
    """
    problem = resolve(market, customers=customers, action=action, observation=observation)
    with compiling_ahead(problem.market):
        return _compare(problem, [agents] if _is_one(agents) else agents, episodes, checks.seed_value(seed), progress)


def _compare(problem: Problem, agents: Iterable[Any], episodes: int | None, seed: int, progress: bool) -> Comparison:
    market, notes = problem.market, []
    count = episodes_to_compare(market, episodes)
    measured = partial(measure, episodes=count, seed=seed, progress=progress, may_choose=episodes is None)
    players = _players(problem, agents)
    try:
        players["planner"] = make_agent("planner", market, progress=progress)
    except TooLargeError as error:
        notes.append(f"No planner: {error}.")
    if market.has_other_customers and has_a_small_table(market.believed):
        players["optimal"] = make_agent("optimal", market)
    scores = dict(zip(players, measured(list(players.values()), aim=Aim.COMPARISON), strict=True))

    reference = reference_for(market, episodes=episodes, seed=seed, optima=scores["random"].optima, progress=progress)
    first, cost = _row_of(reference, market), None
    if first:
        scores[first] = _as_score(reference)
    if market.hides_draw:
        players["informed"] = informed_planner(market)
        if reference.by_draw is None:
            scores["informed"] = _informed(
                players, scores["learner"].evaluation, min(count, PLANNED_DRAWS), seed, progress
            )
        elif first != "informed":
            (scores["informed"],) = measured([players["informed"]])
        best = max((name for name in scores if name != "informed"), key=lambda name: scores[name].evaluation.value)
        cost = difference(scores["informed"], scores[best])

    stand_in, calm = as_played("no-influence", market)
    try:
        if isinstance(stand_in, TrueOptimum):
            players["no-influence"] = stand_in
            scores["no-influence"] = Measured(Evaluation(stand_in.solution.value, 0.0, EXACT))
        elif stand_in == "optimal" and not (calm.shows_draw or calm.has_other_customers):
            scores["no-influence"] = Measured(Evaluation(solve_dp(calm).value, 0.0, EXACT))
        else:
            players["no-influence"] = make_agent(stand_in, calm, progress=progress)
            (scores["no-influence"],) = measured([players["no-influence"]])
            if stand_in != "optimal":
                notes.append(f"The optimum without influence is out of reach, so no-influence is the {stand_in} there.")
    except TooLargeError:
        notes.append("No no-influence row: the market is too large.")

    rows = [_row(name, scores, first, reference) for name in scores]
    rows.sort(key=lambda row: (row.agent != first, -row.value, row.agent != "fixed"))
    optimum, bound = (reference.value if reference.kind == kind else None for kind in ("optimum", "bound"))
    if bound is None and not BOUND.obstacle(market):
        bound = upper_bound(market, progress=progress).value
    ranges = {
        name: plausible_range(players[name], progress)
        for name in players
        if name not in NOT_AGENTS and is_estimated(market) and not market.has_other_customers
    }
    cautions = _warnings(next(players[row.agent] for row in rows if row.agent not in NOT_AGENTS))
    if bound is not None and (ignored := what_is_ignored(market)):
        notes.append(f"The bound may be loose, since {ignored}.")
    sides = partial(Sides, episodes=count, seed=seed, progress=progress, made=list(players.values()))
    personalising = _personalising(market, sides, notes) if market.segments else None
    costs = {}
    if freer := with_rules_lifted(market):
        measuring = sides(best_method([market, *freer.values()]))
        costs = {rule: measuring.worth(without, market) for rule, without in freer.items()}
    return Comparison(
        market=market,
        rows=tuple(rows),
        share_of=reference.kind if first else None,
        optimum=optimum,
        bound=bound,
        episodes=count,
        seed=seed,
        notes=tuple(notes),
        agents=players,
        cost_of_not_knowing=cost,
        ranges=ranges,
        warnings=cautions,
        personalising=personalising,
        rule_costs=costs,
    )


def _row_of(reference: Reference, market: Market) -> str | None:
    if reference is NO_REFERENCE:
        return None
    if reference.kind != "optimum":
        return reference.kind
    return "true-optimum" if market.has_other_customers else "optimal"


def _personalising(market: Market, sides: Callable[[str], Sides], notes: list[str]) -> Personalising | None:
    try:
        both = market.replace(personalised=True), market.replace(personalised=False)
    except TooLargeError as error:
        notes.append(f"What personalising is worth is not known: {error}")
        return None
    measuring = sides(best_method(both))
    return Personalising(measuring.worth(*both), measuring.agent)


def _warnings(best: Agent) -> tuple[str, ...]:
    market = best.market
    if not (market.warnings or is_estimated(market)):
        return ()
    ranking = best.rankings(first_states(market))
    return tuple(warnings_on(market, ranking[ranking < market.n_products]))


def _as_score(reference: Reference) -> Measured:
    result = Evaluation(reference.value, 0.0, EXACT) if reference.by_draw is None else estimate(reference.by_draw)
    method = {"bound": "bound", BEST_KNOWN: "learned values"}.get(reference.kind, result.method)
    return Measured(replace(result, method=method), reference.by_draw)


def _informed(players: Mapping[str, Agent], learner: Evaluation, draws: int, seed: int, progress: bool) -> Measured:
    """Only few draws can be planned. So it is the learner's value, plus the lead over it on those."""
    repeats = affordable_repeats(players["learner"])
    told, learning = (
        episode_returns(players[name], draws, seed, progress=progress, repeats=repeats)
        for name in ("informed", "learner")
    )
    lead = estimate(told - learning)
    return Measured(replace(lead, value=learner.value + lead.value, stderr=math.hypot(learner.stderr, lead.stderr)))


def _is_one(agents: Any) -> bool:
    return isinstance(agents, str) or callable(agents) or not isinstance(agents, Iterable)


def _players(problem: Problem, agents: Iterable[Any]) -> dict[str, Agent]:
    market = problem.market
    players = {name: make_agent(name, market) for name in suited_names(market) if name not in ("planner", "optimal")}
    for given in agents:
        if isinstance(given, str) and given in AGENT_NAMES and given not in (*players, "planner", "optimal"):
            players[given] = make_agent(given, market)
        elif not (isinstance(given, str) and given in _LISTED):
            agent = make_agent(given, problem)
            name, copies = agent.name, 1
            if name in players and isinstance(given, str | PathLike):  # as two files of one name
                name = str(given)
            while name in players or name in _LISTED:
                name = f"{agent.name} {(copies := copies + 1)}"
            players[name] = agent
    return players


def _row(name: str, scores: Mapping[str, Measured], first: str | None, reference: Reference) -> Row:
    result, lead = scores[name].evaluation, difference(scores[name], scores["greedy"])
    row = Row(name, result.value, result.stderr, result.method, reference.share(result.value), lead.value, lead.stderr)
    if first and name != "no-influence":
        noise = difference(scores[first], scores["fixed"]).stderr
        row.gap_closed = reference.gap_closed(result.value, scores["fixed"].evaluation.value, noise)
    return row
