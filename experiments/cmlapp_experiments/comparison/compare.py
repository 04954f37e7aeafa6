"""Evaluate the baselines, the planner and any further agents against the optimum or the bound."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from cmlapp_agents import Agent, Evaluation, make_agent
from cmlapp_agents.built_in import AGENT_NAMES, suited_names
from cmlapp_agents.estimates import EXACT, estimate
from cmlapp_agents.evaluation import episodes_to_compare, score
from cmlapp_experiments.comparison.page import save_comparison
from cmlapp_experiments.comparison.reference import Reference, as_played, reference_for
from cmlapp_experiments.comparison.standings import Row, Standings
from cmlapp_gym import Market, TooLargeError, solve_dp, upper_bound
from cmlapp_gym.fields import checks

_LISTED = (*AGENT_NAMES, "no-influence", "bound")


class Comparison(Standings):
    """The rows, and the report that can be made of them."""

    def save(self, out: str | PathLike[str], *, overwrite: bool = False, progress: bool = False) -> Path:
        """Write the report into the folder ``out``, and return the path of its page."""
        return save_comparison(self, Path(out), repr(self.market).strip("<>"), overwrite, progress)


def compare(
    market: Any,
    agents: Any = (),
    *,
    action: str | None = None,
    observation: str | None = None,
    episodes: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Comparison:
    """``agents``, each with the two forms as for ``make_agent``, join the built-in ones.

    Rows are exact where that is quick. The others, or all agents if ``episodes`` is given, are Monte
    Carlo on common random numbers.
    """
    market, seed, prefer_exact = Market.load(market), checks.seed_value(seed), episodes is None
    episodes, notes = episodes_to_compare(market, episodes), []
    players = _players(market, [agents] if _is_one(agents) else agents, {"action": action, "observation": observation})
    try:
        players["planner"] = make_agent("planner", market, progress=progress)
    except TooLargeError as error:
        notes.append(f"No planner: {error}.")
    scores = {name: score(agent, prefer_exact, episodes, seed, progress) for name, agent in players.items()}

    reference = reference_for(market, progress)
    if reference.kind == "optimum":
        bound = upper_bound(market, progress=progress).value
        scores["optimal"] = Evaluation(reference.value, 0.0, EXACT), None
    else:
        bound = reference.value
        scores["bound"] = Evaluation(bound, 0.0, "bound"), None
    stand_in, calm = as_played("no-influence", market)
    try:
        if stand_in == "optimal":
            scores["no-influence"] = Evaluation(solve_dp(calm).value, 0.0, EXACT), None
        else:
            players["no-influence"] = make_agent(stand_in, calm, progress=progress)
            scores["no-influence"] = score(players["no-influence"], prefer_exact, episodes, seed, progress)
            notes.append(f"Here that is too large to solve, so it is what the {stand_in} earns there.")
    except TooLargeError:
        notes.append("No no-influence row: the market is too large.")

    rows = [_row(name, *result, *scores["greedy"], reference) for name, result in scores.items()]
    fixed = scores["fixed"][0]
    for row in rows:
        row.gap_closed = (
            None if row.agent == "no-influence" else reference.gap_closed(row.value, fixed.value, fixed.stderr)
        )
    rows.sort(key=lambda row: (row.agent not in ("optimal", "bound"), -row.value, row.agent != "fixed"))
    optimum = reference.value if reference.kind == "optimum" else None
    return Comparison(market, tuple(rows), reference.kind, optimum, bound, episodes, seed, tuple(notes), players)


def _is_one(agents: Any) -> bool:
    return isinstance(agents, str) or callable(agents) or not isinstance(agents, Iterable)


def _players(market: Market, agents: Iterable[Any], forms: Mapping[str, Any]) -> dict[str, Agent]:
    players = {name: make_agent(name, market) for name in suited_names(market) if name not in ("planner", "optimal")}
    for given in agents:
        if isinstance(given, str) and given in AGENT_NAMES and given not in (*players, "planner", "optimal"):
            players[given] = make_agent(given, market)
        elif not (isinstance(given, str) and given in _LISTED):
            agent = make_agent(given, market, **forms)
            name, copies = agent.name, 1
            while name in players or name in _LISTED:
                name = f"{agent.name} {(copies := copies + 1)}"
            players[name] = agent
    return players


def _row(
    name: str, own: Evaluation, returns: Any, greedy: Evaluation, greedy_returns: Any, reference: Reference
) -> Row:
    paired = returns is not None and greedy_returns is not None
    error = estimate(returns - greedy_returns).stderr if paired else own.stderr + greedy.stderr  # one of them is 0
    rounding = 1e-10 * max(abs(own.value), abs(greedy.value))
    difference, error = (gap if abs(gap) > rounding else 0.0 for gap in (own.value - greedy.value, error))
    return Row(name, own.value, own.stderr, own.method, reference.share(own.value), difference, error)
