"""Print results that pass through every kernel, so that one way of compiling them can be held against another."""

import json
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

from cmlapp_agents import collect, evaluate, make_agent, simulate
from cmlapp_agents.built_in.adp import SHIPPED
from cmlapp_gym import (
    ApproximateSolution,
    Market,
    best_display,
    candidate_displays,
    fit_market,
    random_market,
    solve_adp,
    solve_dp,
    upper_bound,
)
from cmlapp_gym.customers import logit
from cmlapp_gym.market.arguments import first_states
from cmlapp_shop.advice.mixture import mixture_value
from cmlapp_shop.advice.split import Arm, played_splits
from cmlapp_shop.logs.joining import display_starts

SMALL = Market.load("race", horizon=4)
HIDDEN = Market.load("unknown-quality", horizon=3)
RULES = {"pin": [2, 0, 0, 0], "category": ["", "tea", "tea", ""], "category_cap": 1}
SEGMENTS = [{"name": "a", "share": 2}, {"name": "b", "share": 1, "appeal": [2, 0.1, 1, 0.5], "conversion": 0.6}]
MARKETS = {
    "plain": SMALL,
    "stock": SMALL.replace(stock=[1, 2, 0, 9], display="exactly", conversion=0.7),
    "stop": SMALL.replace(no_purchase="stop", influence="table:0,1", outside_weight=0.2),
    "forced": SMALL.replace(outside_weight=0, appeal=[0, 0, 1, 2]),
    "conversions": HIDDEN,
    "appeals": HIDDEN.replace(appeal_spread=0.5, profit_spread=0.2, conversion_trials=0.5),
    "pins and caps": SMALL.replace(**RULES, stock=[1, 2, 9, 9]),
    "personalised": SMALL.replace(segments=SEGMENTS, personalised=True),
    "one display for all": SMALL.replace(segments=SEGMENTS, **RULES),
}


def episodes(market, action, observation="products"):
    envs = gym.make_vec("cmlapp_gym:CMLAPP-v0", 3, market=market, action=action, observation=observation)
    envs.reset(seed=1)
    envs.action_space.seed(1)
    return sum(float(np.sum(part)) for _ in range(9) for part in envs.step(envs.action_space.sample())[:2])


def imitated(agent, market):
    envs = gym.make_vec("cmlapp_gym:CMLAPP-v0", 3, market=market)
    envs.reset(seed=1)
    player = make_agent(agent, market, effort=0)
    return sum(int(player.act_in(envs) @ np.arange(1, market.capacity + 1) @ [1, 10, 100]) for _ in range(4))


def few():
    yield best_display(SMALL, np.arange(4)).expected_profit
    yield evaluate("greedy", SMALL, episodes=5).value


def at_size():
    """Paths that only a market of some size takes."""
    wide = random_market(9000, 3)
    capped = wide.replace(category=["a", "b", "c"] * 3000, category_cap=1)
    climbed = random_market(14, 4, segments=[SEGMENTS[0], {"name": "b", "share": 1, "outside_weight": 9}])
    for market in (wide, capped, climbed, random_market(140, 130, display="exactly")):
        yield best_display(market).expected_profit


def some():
    """Each agent and each form of action, but under few options, since all of them take minutes to compile."""
    yield from few()
    yield from in_market(MARKETS["stock"])
    yield from (episodes(MARKETS[name], "ranking") for name in ("conversions", "one display for all"))


def in_market(market):
    yield from (episodes(market, action) for action in ("ranking", "scores", "prices"))
    agents = ("random", "popularity", "balancing", "thompson", "learner", "quality", "fixed")
    yield from (evaluate(make_agent(agent, market, effort=0), market, episodes=3).value for agent in agents)
    yield from (imitated(agent, market) for agent in ("random", "thompson"))
    if not market.appeal_spread.any():
        yield solve_dp(market).value
        yield evaluate("optimal", market, episodes=50).value
    if not market.is_drawn:
        yield 0 if market.segments else len(candidate_displays(market))
        yield best_display(market, segment=1 if market.personalised else None).expected_profit
        yield round(upper_bound(market, effort=0.001).value, 2)


def every():
    yield from few()
    yield from at_size()
    yield episodes(MARKETS["personalised"], "index", "features")
    yield evaluate(lambda *_: [0], MARKETS["appeals"], episodes=3).value
    yield collect("greedy", SMALL, episodes=2, epsilon=0.3).value
    for customers in ("cascade", {"kind": "fad", "peak": 2}, logit):
        yield solve_dp(SMALL, customers=customers).value
        yield evaluate("greedy", MARKETS["stock"], customers=customers, episodes=3).value
    yield solve_adp(SMALL, customers={"kind": "fad", "peak": 2}, effort=0).value
    yield ApproximateSolution.load(SHIPPED["CMLAPP-Breakout-v0"]).value_at(np.arange(20) % 3, 40)
    yield solve_dp(SMALL, keep=True).value_at(SMALL.downloads, 1)
    yield int(make_agent("learner", HIDDEN, effort=0).on_trial(first_states(HIDDEN)).sum())
    yield int(display_starts(np.zeros(5, int), np.array([1, 2, 1, 2, 2])).sum())
    for market in (MARKETS["stock"], MARKETS["personalised"]):
        arm = Arm([np.array([[0, 1, 3], [2, 4, 0]])] * len(market.audience.shares))
        yield played_splits(market, (arm, arm), np.ones((1, len(arm.displays))), [1])[0].gain
    for market in MARKETS.values():
        yield from in_market(market)
    with tempfile.TemporaryDirectory() as folder:
        simulate("random", SMALL, log := Path(folder, "log.csv"), episodes=10)
        yield round((fit := fit_market(log)).log_likelihood_per_visit, 4)
        displays = np.array([[0, 1, 3], [2, 4, 0]])[:, : len(fit.market.visibility)]
        yield mixture_value(fit.market.replace(influence="power:1,0.7"), [displays], np.array([1.0, 3]))[0]


if __name__ == "__main__":
    print(json.dumps(list({"few": few, "some": some, "every": every}[sys.argv[1]]())))
