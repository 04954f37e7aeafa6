import itertools
import math

import gymnasium as gym
import numpy as np
import pytest

from brute_force import ROOT, keeps_the_rules
from cmlapp_agents import collect, evaluate, make_agent
from cmlapp_agents.built_in import suited_names
from cmlapp_agents.built_in.mnl_ucb import SCALE
from cmlapp_agents.episodes.rollouts import recorded_runs
from cmlapp_gym import InputError, Market, best_display, random_market
from cmlapp_gym.customers import logit

SHELF = random_market(4, 2, 150, seed=1, conversion=[0.9, 0.4, 0.7, 0.6], influence="none")


def displays_by_the_book(market, picks_made, sales_made):
    """Epoch by epoch, trying every display."""
    products, theta = market.n_products, market.visibility / market.visibility[0]
    exposure, picks, sales, epochs, shown = np.zeros(products), np.zeros(products), np.zeros(products), 0, None
    every = [list(each) for size in (1, 2) for each in itertools.permutations(range(products), size)]
    for picked, sold in zip(picks_made, sales_made, strict=True):
        if shown is None:
            confidence = SCALE * math.log(math.sqrt(products) * (epochs + 1) + 1)
            weight, conversion = (
                count / n + np.sqrt(count * confidence) / n + confidence / n
                for count, n in ((picks, exposure.clip(1e-3)), (sales, picks.clip(1e-3)))
            )
            worth = conversion.clip(max=1) * market.profit
            shown = max(
                every, key=lambda s: (theta[: len(s)] * weight[s]) @ worth[s] / (1 + theta[: len(s)] @ weight[s])
            )
        yield shown + [products] * (2 - len(shown))
        if picked >= 0:
            picks[picked], sales[picked] = picks[picked] + 1, sales[picked] + sold
        else:
            exposure[shown] += theta[: len(shown)]
            epochs, shown = epochs + 1, None


def test_it_plays_the_papers_epochs_in_rollouts_and_in_an_environment():
    agent = make_agent("mnl-ucb", SHELF)
    (run,) = recorded_runs(agent, 3, 0)
    for world in range(3):
        expected = displays_by_the_book(SHELF, run.visits.picked[:, world], run.visits.sold[:, world])
        assert run.visits.ranking[:, world].tolist() == list(expected)

    envs = gym.make_vec("CMLAPP-v0", 2, market=SHELF, vectorization_mode="sync")
    for seed in (0, 5):  # a new episode starts from nothing
        envs.reset(seed=seed)
        visits = []
        for _ in range(40):
            action = agent.act_in(envs)
            assert np.array_equal(action, agent.act_in(envs))
            _, reward, _, _, info = envs.step(action)
            visits.append((action[1].tolist(), info["picked"][1], reward[1] > 0))
        shown, picked, sold = zip(*visits, strict=True)
        assert list(shown) == list(displays_by_the_book(SHELF, picked, sold))


@pytest.mark.parametrize("seed", range(4))
def test_its_regret_grows_slower_than_the_horizon(seed):
    market = random_market(8, 3, 1, seed=seed, influence="none", conversion=0.7)
    best = best_display(market).expected_profit
    short, long = (
        horizon * best - evaluate("mnl-ucb", market.replace(horizon=horizon), episodes=50).value
        for horizon in (2000, 20_000)
    )
    assert 0 < short < long < 4 * short  # √10 is 3.2


def test_it_is_told_no_appeal_and_needs_every_visit():
    other = SHELF.replace(appeal=SHELF.appeal[::-1], conversion=0.2, influence="linear:2")
    agent = make_agent("mnl-ucb", SHELF)
    assert evaluate(agent, other, episodes=20) == evaluate("mnl-ucb", other, episodes=20)
    assert agent.act([0] * 4, 0).tolist() == make_agent("mnl-ucb", other).act([0] * 4, 0).tolist()
    with pytest.raises(InputError, match="Use act_in at each step"):
        agent.act([1, 0, 0, 0], 3)
    with pytest.raises(InputError, match="needs an outside_weight above 0"):
        make_agent("mnl-ucb", SHELF.replace(outside_weight=0))
    hidden = Market.load("unknown-quality")
    assert "mnl-ucb" in set(suited_names(hidden)) - set(suited_names(hidden.replace(outside_weight=0)))


def test_each_episode_keeps_its_own_memory_when_it_is_asked_from_python():
    market = SHELF.replace(horizon=30, no_purchase="stop", outside_weight=0.05)
    for each in (market, SHELF):
        compiled = evaluate("mnl-ucb", each, episodes=9).value
        assert evaluate("mnl-ucb", each, customers=lambda *state: logit(*state), episodes=9).value == pytest.approx(
            compiled
        )
    assert collect("mnl-ucb", market, episodes=5).terminations.sum() == 5


@pytest.mark.slow
@pytest.mark.parametrize("display", ["at-most", "exactly"])
def test_it_keeps_the_rules_as_products_sell_out(display):
    market = Market.load(
        ROOT / "markets" / "house-rules.toml", display=display, stock=[1, 2, 1, 3, 9], outside_weight=0.2
    )
    (run,) = recorded_runs(make_agent("mnl-ucb", market), 12, 0)
    sold = (run.visits.picked[..., None] == np.arange(5)) & run.visits.sold[..., None]
    for counts, ranking in zip(
        (sold.cumsum(axis=0) - sold).reshape(-1, 5), run.visits.ranking.reshape(-1, 3), strict=True
    ):
        assert keeps_the_rules(market, ranking.tolist(), counts)
        assert display == "exactly" or np.append(market.stock_left(counts), 1)[ranking].all()
