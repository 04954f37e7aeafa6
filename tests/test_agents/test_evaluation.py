import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from brute_force import MARKETS, awkward_market, displays, total_value
from cmlapp_agents import Agent, evaluate, make_agent, simulate
from cmlapp_agents.built_in import AGENT_NAMES
from cmlapp_agents.episodes import rollouts
from cmlapp_agents.episodes.rollouts import Purpose, episode_returns
from cmlapp_agents.evaluation.method import checked_episodes
from cmlapp_gym import InputError, Market, TooLargeError, fit_market, random_market, solve_dp
from seeds import over_seeds

ANSWERS = json.loads((MARKETS / "answers.json").read_text())


@pytest.mark.parametrize(
    ("name", "agent"),
    [(name, agent) for name, own in ANSWERS.items() for agent in ("greedy", "static") if agent in own],
)
def test_known_answers(name, agent):
    result = evaluate(agent, MARKETS / f"{name}.toml")
    assert (result.value, result.stderr, result.method) == (pytest.approx(ANSWERS[name][agent], rel=1e-12), 0, "exact")


@over_seeds(200, quick=40)
def test_exact_evaluation_agrees_with_brute_force(seeds):
    for seed in seeds:
        market = awkward_market(seed)
        options = list(displays(market))

        def arbitrary(downloads, step, options=options):
            return options[hash((*downloads.tolist(), step)) % len(options)]

        for policy in (arbitrary, "greedy", "popularity", "optimal"):
            agent = make_agent(policy, market)
            expected = total_value(market, agent.act if isinstance(policy, str) else policy)
            assert evaluate(agent, market, exact=True).value == pytest.approx(expected, rel=1e-10, abs=1e-12), seed


@pytest.mark.parametrize("name", [name for name in AGENT_NAMES if name not in ("random", "mnl-ucb")])
@pytest.mark.quick_cases("balancing", "fixed", "greedy", "optimal", "popularity")
@over_seeds(25, quick=10)
def test_compiled_rollouts_agree_with_exact_evaluation_and_with_act(name, seeds):
    for seed in seeds:
        market = awkward_market(seed, longest=8)
        agent = make_agent(name, market, effort=0.05)
        sampled = evaluate(agent, market, episodes=20_000, seed=seed)
        assert abs(sampled.value - evaluate(agent, market, exact=True).value) < 4 * sampled.stderr + 1e-3, seed
        in_python = make_agent(lambda downloads, step, agent=agent: agent.act(downloads, step), market)
        assert np.array_equal(episode_returns(agent, 20, seed), episode_returns(in_python, 20, seed)), seed


def test_random_earns_the_mean_over_displays():
    market = random_market(4, 2, 10, influence="none", display="exactly")
    mean = np.mean([total_value(market, lambda *_, own=display: own) for display in displays(market)])
    result = evaluate("random", market, episodes=20_000)
    assert abs(result.value - mean) < 4 * result.stderr


@pytest.mark.parametrize("episodes", [49, 50], ids=["plain", "by regret"])
@pytest.mark.slow
def test_standard_errors_match_the_spread_across_seeds(episodes):
    market = Market.load("small", horizon=9)
    results = [evaluate("greedy", market, episodes=episodes, seed=seed) for seed in range(2000)]
    spread = np.std([result.value for result in results])
    assert spread == pytest.approx(np.mean([result.stderr for result in results]), rel=0.06)


@pytest.mark.parametrize("name", ["greedy", "random"])
def test_an_episode_is_the_same_whatever_the_threads_batches_or_calls(name, monkeypatch):
    agent = make_agent(name, "retail")
    monkeypatch.setenv("CMLAPP_THREADS", "1")
    expected = episode_returns(agent, 3000, 7)
    monkeypatch.setenv("CMLAPP_THREADS", "2")
    assert np.array_equal(episode_returns(agent, 3000, 7), expected)
    monkeypatch.setattr(rollouts, "_WORK_IN_A_CALL", 10_000)
    assert np.array_equal(episode_returns(agent, 100, 7), expected[:100])


def test_seeds_and_purposes_share_no_episode():
    agent = make_agent("random", "retail")
    returns = [episode_returns(agent, 100, seed, purpose) for seed in (0, 1) for purpose in Purpose]
    assert len(np.unique(returns)) == 200 * len(Purpose)


def test_memory_does_not_follow_the_customers():
    market = Market.load("small", horizon=10_000)
    evaluate("greedy", market, episodes=2)
    tracemalloc.start()
    evaluate("greedy", market, episodes=500)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e6  # five million visits


def test_the_method_follows_the_size_and_the_agent():
    assert evaluate("greedy", "retail").method == evaluate("random", "small").method == "monte-carlo"
    assert evaluate("greedy", "small", exact=False).method == "monte-carlo"
    assert evaluate("optimal", "small").value == solve_dp(Market.load("small")).value


def test_own_agents():
    class Newest(Agent):
        batched = True

        def act(self, downloads, step):
            assert downloads.ndim == 2
            return np.argsort(downloads, axis=1, kind="stable")[:, :1]

    market = Market.load(MARKETS / "tiny.toml")
    expected = total_value(market, lambda downloads, _: [downloads.argmin()])
    assert evaluate(Newest("newest", market), market).value == pytest.approx(expected)
    assert evaluate(lambda downloads, _: [downloads.argmin()], market).value == pytest.approx(expected)
    assert evaluate(lambda *_: [], market).value == 0


def test_an_agent_that_draws_random_numbers_gets_no_exact_value():
    rng, market = np.random.default_rng(0), Market.load(MARKETS / "tiny.toml")

    def noisy(*_):
        return rng.permutation(4)[:2]

    assert evaluate(noisy, market, episodes=20).method == evaluate(noisy, market).method == "monte-carlo"
    for agent in (noisy, "random"):
        with pytest.raises(InputError, match="not deterministic"):
            evaluate(agent, market, exact=True)


@pytest.mark.parametrize("ranking", [[0, 9], [0, -1], [0.5], [0, 1, 2], [[0, 1]], None])
def test_bad_rankings_are_refused(ranking):
    with pytest.raises(InputError, match="ranking"):
        evaluate(lambda *_: ranking, MARKETS / "tiny.toml")


def test_limits():
    with pytest.raises(TooLargeError, match="Monte Carlo"):
        evaluate("greedy", "retail", exact=True)
    with pytest.raises(TooLargeError, match="too many to simulate"):
        evaluate("greedy", Market.load("small", horizon=10**12))
    for options in ({"episodes": 1}, {"episodes": 5, "exact": True}, {"seed": -1}):
        with pytest.raises(InputError, match=r"episodes|seed"):
            evaluate("greedy", "small", **options)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_simulated_log_replays_the_evaluated_episodes(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(rollouts, "_WORK_IN_A_CALL", 10_000)
    names = ["=1+1", "007", 'Tea, "loose"', "Café 東京", "'@home"]
    market = Market.load("small", name=names, visibility=[0.3, 1, 0.1, 0.6], capacity=3, conversion=0.7, downloads=2)
    path = tmp_path / f"log.{suffix}"
    assert simulate("greedy", market, path, episodes=40, seed=3) == 40 * 30
    log = pd.read_csv(path, dtype={"product": str}) if suffix == "csv" else pd.read_parquet(path)
    assert list(log) == ["visit", "product", "position", "chosen", "world", "downloads", "converted", "profit"]
    assert set(log["position"]) == {1, 2, 4}

    log = log.sort_values(["visit", "position"])
    earlier = log.groupby(["world", "product"])["converted"].cumsum() - log["converted"]
    assert (log["downloads"] == 2 + earlier).all()
    index = log["product"].map(lambda name: names.index(name[1:] if suffix == "csv" and name[0] == "'" else name))
    weight = market.visibility[log["position"] - 1] * (market.appeal[index] + 0.8 * log["downloads"])
    expected = weight * 0.7 * market.profit[index] / (1 + weight.groupby(log["visit"]).transform("sum"))
    assert expected.sum() / 40 == pytest.approx(evaluate("greedy", market, episodes=40, seed=3).value)

    simulate("random", market, path, episodes=5, overwrite=True)
    assert set(fit_market(path).market.name) == set(names)
    with pytest.raises(InputError, match="already exists"):
        simulate("greedy", market, path)


def test_the_limit_that_a_refusal_states_is_the_one_applied():
    market = random_market(100_000, 5, 1)
    with pytest.raises(TooLargeError, match="limit is") as refusal:
        checked_episodes(market, 5_000_000)
    limit = int(str(refusal.value).split("limit is ")[1].split()[0].replace(",", ""))
    assert checked_episodes(market, limit) == limit
    with pytest.raises(TooLargeError):
        checked_episodes(market, limit + 1)
