"""A policy that remembers is scored as it plays, and never exactly."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_agents.episodes import rollouts
from cmlapp_experiments import compare, score
from cmlapp_gym import InputError, InputWarning, Market

MARKET = Market.load("small", horizon=8)
FORMS = {"action": "ranking", "observation": "downloads"}
AFTER_A_SALE, OTHERWISE = [1, 3, 4], [2, 0, 5]


class Batched:
    """It shows the profitable products only just after a sale."""

    last = None

    def __call__(self, counts):
        same_episodes = self.last is not None and self.last.shape == counts.shape
        sold = counts.sum(axis=1) > self.last.sum(axis=1) if same_episodes else np.zeros(len(counts), bool)
        self.last = counts.copy()
        return np.where(sold[:, None], AFTER_A_SALE, OTHERWISE)


class OneByOne:
    last = 0

    def act(self, downloads, step):
        sold, self.last = step > 0 and downloads.sum() > self.last, downloads.sum()
        return AFTER_A_SALE if sold else OTHERWISE


class Declared(OneByOne):
    deterministic = False


def earned(market):
    envs, policy = gym.make_vec("cmlapp_gym:CMLAPP-v0", 40_000, market=market, reward="expected"), Batched()
    seen, total, running = envs.reset(seed=1)[0], 0, True
    for _ in range(market.horizon):
        seen, rewards, ended, _, _ = envs.step(policy(seen))
        total, running = total + running * rewards, running & ~ended
    return total.mean()


@pytest.mark.parametrize("rule", ["continue", "stop"])
@pytest.mark.parametrize(("policy", "episodes"), [(Batched, None), (Batched, 3000), (OneByOne, None)])
def test_it_falls_back_to_monte_carlo_with_a_warning(policy, episodes, rule, monkeypatch):
    monkeypatch.setattr(rollouts, "_WORK_IN_A_CALL", 10_000)
    market, forms = MARKET.replace(no_purchase=rule, outside_weight=0.4), FORMS if policy is Batched else {}
    with pytest.warns(InputWarning, match="keeps a memory"):
        result = evaluate(policy(), market, episodes=episodes, **forms)
    assert result.method == "monte-carlo" and result.value == pytest.approx(earned(market), abs=4 * result.stderr)


class Differencing:
    """It keeps its last batch, and clears all of it when the episodes start."""

    def remember(self, seen, starting):
        if starting.all():
            self.last = seen.copy()

    def __call__(self, seen):
        self.remember(seen, seen[:, -1] == 1)
        changed, self.last = (seen - self.last)[:, :-1].any(axis=1), seen.copy()
        return np.where(changed[:, None], AFTER_A_SALE, OTHERWISE)


class DifferencingByRow(Differencing):
    """As one written for a vector environment, it clears each row by itself. So its batches must have one size."""

    last = None

    def remember(self, seen, starting):
        self.last = seen.copy() if self.last is None else self.last
        self.last[starting] = seen[starting]


@pytest.mark.parametrize("policy", [Differencing, DifferencingByRow])
def test_a_policy_that_keeps_its_last_batch_gets_monte_carlo(policy):
    with pytest.warns(InputWarning, match="keeps a memory"):
        expected = evaluate(Batched(), MARKET, episodes=75, **FORMS)
    with pytest.warns(InputWarning, match="keeps a memory"):
        assert evaluate(policy(), MARKET, episodes=75, action="ranking", observation="features") == expected


@pytest.mark.parametrize("policy", [Differencing, DifferencingByRow])
@pytest.mark.parametrize("task", ["CMLAPP-React-v0", "CMLAPP-Memory-v0"])
@pytest.mark.filterwarnings("ignore:.*keeps a memory")
@pytest.mark.quick_cases(0)
def test_a_memory_that_changes_no_answer_is_scored_too(task, policy):
    products = gym.make(task).action_space.shape[0]
    scores = np.linspace(1, 0.1, products)

    def remembering(seen, memory=policy()):  # noqa: B008
        memory(seen)
        return np.tile(scores, (len(seen), 1))

    result, plain = score(remembering, task), score(lambda seen: np.tile(scores, (len(seen), 1)), task)
    assert result.method == "monte-carlo" and result.value == pytest.approx(plain.value, abs=4 * result.stderr)


def test_every_way_to_play_it_meets_the_same_episodes(tmp_path):
    with pytest.warns(InputWarning, match="keeps a memory"):
        expected = evaluate(Batched(), MARKET, episodes=60, **FORMS)
        assert evaluate(make_agent(OneByOne(), MARKET.replace(horizon=9)), MARKET, episodes=60) == expected
        rows = compare(MARKET, [OneByOne()], episodes=60).rows
        simulate(Batched(), MARKET, tmp_path / "one.csv", episodes=60, **FORMS)
        simulate(OneByOne(), MARKET, tmp_path / "other.csv", episodes=60)
        with pytest.raises(InputError, match="no exact evaluation"):
            evaluate(Batched(), MARKET, exact=True, **FORMS)
    assert next(row.value for row in rows if row.agent == "OneByOne") == expected.value
    assert evaluate(Declared(), MARKET, episodes=60) == expected
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "one.csv"), pd.read_csv(tmp_path / "other.csv"))


def test_a_memory_that_only_the_induction_trips_is_found():
    class Counting:
        batched, seen = True, 0

        def act(self, downloads, step):
            self.seen = 0 if step == 0 else self.seen + 1
            return np.tile(AFTER_A_SALE if self.seen == step else OTHERWISE, (len(downloads), 1))

    with pytest.warns(InputWarning, match="keeps a memory"):
        result = evaluate(Counting(), MARKET)
    assert result.value == pytest.approx(evaluate(lambda *_: AFTER_A_SALE, MARKET).value, abs=4 * result.stderr)


@pytest.mark.filterwarnings("error")
def test_a_cache_is_no_memory():
    answers = {}

    def cached(downloads, step):
        return answers.setdefault((*downloads, step), np.argsort(-downloads)[:2])

    assert evaluate(cached, MARKET).method == "exact"


def test_a_policy_on_the_last_visit_earns_what_it_does_in_the_environment():
    def stay_after_a_sale(seen):
        return np.where(seen[:, 6:9].any(axis=1, keepdims=True), seen[:, 6:9], np.roll(seen[:, :3], 1, axis=1) + 0.1)

    forms = {"action": "scores", "observation": "last-visit"}
    envs = gym.make_vec("CMLAPP-v0", 40_000, market="unknown-quality", **forms)
    seen, returns = envs.reset(seed=0)[0], 0
    agent = make_agent(stay_after_a_sale, "unknown-quality", **forms)
    for _ in range(14):
        assert ((agent.act_in(envs) > 0).sum(axis=1) == 1).tolist() == seen[:, 6:9].any(axis=1).tolist()
        seen, rewards, *_ = envs.step(stay_after_a_sale(seen))
        returns += rewards
    result = evaluate(agent, "unknown-quality")
    assert result.method == "monte-carlo"
    assert result.value == pytest.approx(returns.mean(), abs=4 * np.hypot(result.stderr, returns.std() / 200))
    with pytest.raises(InputError, match="needs the last visit"):
        agent.act([0, 0, 0], 3)
