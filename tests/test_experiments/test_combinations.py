"""Every pair of options works in every command, or is refused at once with the reason."""

import itertools
import math

import pytest

from cmlapp_agents.episodes import rollouts
from cmlapp_experiments.sweeps.jobs import run_job
from cmlapp_experiments.sweeps.plan import plan
from cmlapp_gym import Market, fit_market

DRAWS = {
    "none": {"appeal_spread": 0.5},
    "shown": {"draw": "shown", "appeal_spread": 0.5, "profit_spread": 0.3},
    "conversions": {"draw": "hidden", "conversion_trials": 2},
    "appeals": {"draw": "hidden", "appeal_spread": 0.5, "profit_spread": 0.3},
}
OPTIONS = {
    "draw": list(DRAWS),
    "action": ["ranking", "scores", "prices", "index"],
    "observation": ["downloads", "features", "products"],
    "stock": [None, (1, 0, 2)],
    "no_purchase": ["continue", "stop"],
    "display": ["at-most", "exactly"],
}
POLICIES = """
import numpy as np
ranking = lambda seen: np.tile([2, 0], (len(seen), 1))
scores = prices = lambda seen: np.tile([0.2, 0.1, 0.6], (len(seen), 1))
index = lambda seen: np.ones(len(seen), int)
"""


def covering_rows():
    def pairs(row):
        return set(itertools.combinations(enumerate(row), 2))

    rows = list(itertools.product(*OPTIONS.values()))
    missing = set().union(*map(pairs, rows))
    while missing:
        best = max(rows, key=lambda row: len(pairs(row) & missing))
        missing -= pairs(best)
        yield best


@pytest.mark.parametrize(tuple(OPTIONS), list(covering_rows()))
def test_every_command(draw, action, observation, stock, no_purchase, display, cmlapp, tmp_path, monkeypatch):
    monkeypatch.setattr(rollouts, "PLANNED_DRAWS", 3)
    monkeypatch.setenv("CMLAPP_THREADS", "1")
    fields = {"stock": stock, "no_purchase": no_purchase, "display": display, **DRAWS[draw]}
    shop = {
        "appeal": [0.4, 1, 2],
        "profit": [5, 2, 1],
        "conversion": 0.7,
        "visibility": [1, 0.5],
        "influence": "linear",
    }
    Market(**shop, horizon=3, **fields).save(tmp_path / "m.toml")
    (tmp_path / "any_form.py").write_text(POLICIES)
    own = ["--agent", f"any_form.py:{action}", "--action", action, "--observation", observation]

    def refused(reason, *command):
        result = cmlapp(*command)
        return result.code == 2 and reason in result.err

    for agent in (own, ["--agent", "planner"], ["--agent", "learner"]):
        assert math.isfinite(cmlapp("solve", "m.toml", *agent, "--json").json["expected_profit"])
    value = cmlapp("evaluate", "m.toml", *own, "--episodes", 3, "--json").json["value"]
    rows = cmlapp("compare", "m.toml", *own, "--episodes", 3, "--json").json["rows"]
    assert value in [row["value"] for row in rows]
    assert cmlapp("simulate", "m.toml", *own, "--episodes", 40, "--out", "log.csv", "--json").json["visits"] >= 40

    if draw in ("none", "conversions"):
        exact = cmlapp("evaluate", "m.toml", *own, "--exact", "--json").json["value"]
        assert exact <= cmlapp("dp", "m.toml", "--json").json["value"] + 1e-9
    else:
        assert refused("beyond the exact solver", "dp", "m.toml")
    if draw == "none":
        assert exact <= cmlapp("bound", "m.toml", "--effort", 0.1, "--json").json["value"]
    else:
        assert refused("no one proven bound", "bound", "m.toml")

    training = ["train", "m.toml", "--out", "agent", "--algo", "a2c", "--steps", 1, *own[2:]]
    if observation == "downloads":
        assert refused("observation to train on", *training)
    else:
        assert cmlapp(*training, "--json").json["steps"] > 0
        assert math.isfinite(cmlapp("evaluate", "m.toml", "--agent", "agent", "--json").json["value"])
    assert fit_market(tmp_path / "log.csv").market.has_stock == (stock is not None)
    entries = plan({"markets": ["m.toml"], "agents": ["fixed", "no-influence"], "episodes": 3}, tmp_path)
    assert all("error" not in run_job(job).result for entry in entries for job in (entry.job, entry.reference))
