"""Print results that pass through every kernel, so that one way of compiling them can be held against another."""

import json
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_gym import Market, best_display, candidate_displays, fit_market, solve_dp, upper_bound

SMALL = Market.load("race", horizon=4)
HIDDEN = Market.load("unknown-quality", horizon=3)
MARKETS = {
    "plain": SMALL,
    "stock": SMALL.replace(stock=[1, 2, 0, 9], display="exactly", conversion=0.7),
    "stop": SMALL.replace(no_purchase="stop", influence="table:0,1", outside_weight=0.2),
    "forced": SMALL.replace(outside_weight=0, appeal=[0, 0, 1, 2]),
    "conversions": HIDDEN,
    "appeals": HIDDEN.replace(appeal_spread=0.5, profit_spread=0.2, conversion_trials=0.5),
}


def episodes(market, action):
    envs = gym.make_vec("cmlapp_gym:CMLAPP-v0", 3, market=market, action=action, observation="products")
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


def every():
    yield from few()
    for name, market in MARKETS.items():
        yield from (episodes(market, action) for action in ("ranking", "scores", "prices"))
        agents = ("random", "popularity", "balancing", "thompson", "learner", "quality", "fixed")
        yield from (evaluate(make_agent(agent, market, effort=0), market, episodes=3).value for agent in agents)
        yield from (imitated(agent, market) for agent in ("random", "thompson"))
        if name != "appeals":
            yield solve_dp(market).value
            yield evaluate("optimal", market, episodes=50).value
        if not market.is_drawn:
            yield len(candidate_displays(market))
            yield round(upper_bound(market, effort=0.001).value, 2)
    with tempfile.TemporaryDirectory() as folder:
        simulate("random", SMALL, log := Path(folder, "log.csv"), episodes=10)
        yield round(fit_market(log).log_likelihood_per_visit, 4)


if __name__ == "__main__":
    print(json.dumps(list({"few": few, "every": every}[sys.argv[1]]())))
