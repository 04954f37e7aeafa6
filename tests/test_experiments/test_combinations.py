"""Every pair of options gives the value of brute force in every command, or is refused at once with the reason."""

import itertools
import runpy

import numpy as np
import pandas as pd
import pytest

import brute_force
from cmlapp_agents import make_agent
from cmlapp_agents.evaluation import method
from cmlapp_experiments.sweeps.jobs import run_job
from cmlapp_experiments.sweeps.plan import plan
from cmlapp_gym import InputError, Market, fit_market

SHOP = {"appeal": [0.4, 1, 2], "profit": [5, 2, 1], "conversion": 0.7, "visibility": [1, 0.5], "influence": "linear"}
DRAWS = {
    "none": {},
    "shown": {"draw": "shown", "appeal_spread": 0.5, "profit_spread": 0.3},
    "conversions": {"draw": "hidden", "conversion_trials": 2},
    "appeals": {"draw": "hidden", "appeal_spread": 0.5, "profit_spread": 0.3},
}
TWO = [{"name": "a", "share": 2}, {"name": "b", "share": 1, "appeal": [2, 0.1, 0.5], "conversion": 0.3}]
SEGMENTS = {"none": {}, "shared": {"segments": TWO}, "seen": {"segments": TWO, "personalised": True}}
RULES = {"none": {}, "rules": {"pin": [2, 0, 0], "category": ["x", "", "x"], "category_cap": 1}}
OPTIONS = {
    "draw": list(DRAWS),
    "segments": list(SEGMENTS),
    "rules": list(RULES),
    "action": ["ranking", "scores", "prices", "index"],
    "observation": ["downloads", "features", "products", "last-visit"],
    "stock": [None, (1, 0, 2)],
    "no_purchase": ["continue", "stop"],
    "display": ["at-most", "exactly"],
}
POLICIES = """
import numpy as np
ranking = lambda seen: np.tile([2, 0], (len(seen), 1))
scores = prices = lambda seen: np.tile([0.2, 0.1, 0.6], (len(seen), 1))
index = lambda seen: np.zeros(len(seen), int)
"""


def covering_rows():
    def pairs(row):
        return set(itertools.combinations(enumerate(row), 2))

    rows = [row for row in itertools.product(*OPTIONS.values()) if "none" in row[:2]]
    missing = set().union(*map(pairs, rows))
    while missing:
        best = max(rows, key=lambda row: len(pairs(row) & missing))
        missing -= pairs(best)
        yield best


@pytest.mark.parametrize(("draw", "segments"), list(itertools.product(list(DRAWS)[1:], list(SEGMENTS)[1:])))
def test_draws_with_segments_are_refused(draw, segments):
    with pytest.raises(InputError, match="cannot go together with draw"):
        Market(**SHOP, **DRAWS[draw], **SEGMENTS[segments])


def true_value(market, make):
    """With its standard error, of the agent that ``make`` gives for what the seller is told."""

    def value(truth, told):
        act = make(told).act
        return brute_force.total_segment_value(truth, lambda counts, step, segment: act(counts, step, segment=segment))

    if market.draw == "none":
        return value(market, market), 0
    if not market.appeal_spread.any():
        act = make(market.replace(draw=None)).act
        return brute_force.total_learning_value(market, lambda counts, _, step: act(counts, step)), 0
    truths = list(map(market.sample, range(250)))
    told = truths if market.draw == "shown" else [truth.replace(appeal=market.appeal) for truth in truths]
    values = list(map(value, truths, told))
    return np.mean(values), np.std(values) / np.sqrt(len(values))


def near(value, *errors):
    return pytest.approx(value, abs=1e-9 + 4 * np.linalg.norm(errors))


@pytest.mark.parametrize(tuple(OPTIONS), list(covering_rows()))
@pytest.mark.quick_cases(0)
def test_every_command(
    draw, segments, rules, action, observation, stock, no_purchase, display, cmlapp, tmp_path, monkeypatch
):
    monkeypatch.setattr(method, "PLANNED_DRAWS", 3)
    monkeypatch.setenv("CMLAPP_THREADS", "1")
    fields = {"stock": stock, "no_purchase": no_purchase, "display": display, **DRAWS[draw], **SEGMENTS[segments]}
    (market := Market(**SHOP, horizon=3, **fields, **RULES[rules])).save(tmp_path / "m.toml")
    (tmp_path / "any_form.py").write_text(POLICIES)
    own = ["--agent", f"any_form.py:{action}", "--action", action, "--observation", observation]
    policy, solvable = runpy.run_path(tmp_path / "any_form.py")[action], draw in ("none", "conversions")
    value, error = true_value(market, lambda told: make_agent(policy, told, action=action, observation="downloads"))
    optimum = (brute_force.total_learning_value if draw == "conversions" else brute_force.total_segment_value)(market)

    def run(command, *more):
        return cmlapp(command, "m.toml", *more, "--json").json

    def refused(reason, command, *more):
        result = cmlapp(command, "m.toml", *more)
        return result.code == 2 and reason in result.err

    first = brute_force.segment_value_function(market.replace(horizon=1))
    for agent in (own, ["--agent", "planner"], ["--agent", "learner"], ["--agent", "greedy"]):
        segment = 1 if segments == "seen" else None
        shown = run("solve", *agent, *["--segment", "b"] * (segments == "seen"))
        ranking = dict(zip(shown["positions"], (int(name[1]) for name in shown["ranking"]), strict=True))
        ranking = ranking.get(1, 3), ranking.get(2, 3)
        assert ranking in set(brute_force.displays(market))
        assert shown["expected_profit"] == near(first.after(ranking, (0, 0, 0), 0, segment))
    assert shown["expected_profit"] == near(first.best((0, 0, 0), 0, segment))

    result = run("evaluate", *own, "--episodes", 2000 if draw == "shown" else 12_000)  # each shown draw is solved
    assert result["value"] == near(value, error, result["stderr"])
    rows = {row["agent"]: row["value"] for row in run("compare", *own, "--episodes", 3)["rows"]}
    assert rows["<lambda>"] == run("evaluate", *own, "--episodes", 3)["value"]
    visits = run("simulate", *own, "--episodes", 600, "--out", "log.csv")["visits"]
    earned = pd.read_csv(tmp_path / "log.csv").groupby("world").profit.sum().reindex(range(1, 601), fill_value=0)
    assert earned.mean() == near(value, error, earned.sem())
    if earned.any():
        fit = fit_market(tmp_path / "log.csv", segment=None if segments == "none" else "segment")
        assert fit.visits <= visits and fit.market.audience.shares == pytest.approx(market.audience.shares, abs=0.08)

    if not solvable:
        assert refused("beyond the exact solver", "dp")
    elif observation == "last-visit":
        assert refused("reads the last visit", "evaluate", *own, "--exact")
    else:
        assert run("evaluate", *own, "--exact")["value"] == near(value)
    assert not solvable or run("dp")["value"] == near(optimum) == rows["optimal"]
    assert run("bound", "--effort", 0.1)["value"] >= optimum if draw == "none" else refused("no one proven", "bound")

    training = ["--out", "agent", "--algo", "a2c", "--steps", 1, *own[2:]]
    if observation in ("downloads", "last-visit"):
        assert refused("observation to train on", "train", *training)
    else:
        assert run("train", *training)["steps"] > 0
        trained, agent = run("evaluate", "--agent", "agent")["value"], make_agent(tmp_path / "agent", market)
        assert draw != "none" or trained == near(true_value(market, lambda _: agent)[0])

    fixed, calm = plan({"markets": ["m.toml"], "agents": ["fixed", "no-influence"], "episodes": 3}, tmp_path)
    results = [run_job(job).result["value"] for job in (fixed.job, fixed.reference, calm.job)]
    assert results[0] == near(rows["fixed"]) and (not solvable or results[1] == near(optimum))
    assert draw != "none" or results[2] == near(brute_force.total_segment_value(market.replace(influence="none")))
