"""How near fitting comes to the market behind a log."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_gym import fit_market, random_market
from measuring import Result


def fitting() -> Iterator[Result]:
    scores, shares = [], []
    for seed in range(20):
        truth = random_market(20, 5, 200, seed=seed)
        with tempfile.TemporaryDirectory() as folder:
            simulate("random", truth, log := Path(folder, "log.parquet"), episodes=1000, seed=seed)
            fit = fit_market(log)
        found, errors = fit.market, fit.stderr
        scores += [
            *((found.appeal - truth.appeal) / errors["appeal"]),
            *((found.visibility - truth.visibility)[1:] / errors["visibility"][1:]),
            (found.influence.strength - truth.influence.strength) / errors["strength"],
            (found.influence.exponent - (truth.influence.exponent or 1)) / errors["exponent"],
        ]
        ours, best = (evaluate(make_agent("greedy", own), truth, episodes=2000).value for own in (found, truth))
        shares.append(ours / best)
    one, two = np.mean(np.abs(scores) < 1), np.mean(np.abs(scores) < 1.96)
    work = "20 logs of 200,000 visits, N=20, c=5"
    figure = f"{one:.1%} within 1 standard error, {two:.1%} within 1.96"
    yield Result(
        work, "", "fitted parameters", figure, "about 68%, 95%", abs(one - 0.683) < 0.07 and abs(two - 0.95) < 0.03
    )
    figure = f"mean {np.mean(shares):.1%} of the true market's greedy, worst {min(shares):.1%}"
    figure += f"; {np.sum(np.array(shares) < 0.99)} under 99%"
    yield Result(work, "", "fitted greedy", figure, "99%", np.mean(shares) >= 0.99)


GROUPS = (fitting,)
