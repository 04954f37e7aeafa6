"""``solve_adp``: its backups against brute force, its policy against the optimum, and its file."""

import json
import pickle
import signal

import gymnasium as gym
import numpy as np
import pytest
import torch

import brute_force
from brute_force import mixed_market
from cmlapp_agents import collect, evaluate, make_agent
from cmlapp_agents.built_in import adp
from cmlapp_agents.evaluation.reference import best_agent
from cmlapp_experiments import compare, score
from cmlapp_gym import ApproximateSolution, InputError, Market, TooLargeError, random_market, solve_adp, solve_dp
from cmlapp_gym.customers import attraction, choose
from cmlapp_gym.market.problem import market_of
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.adp import exploring, fitting
from cmlapp_gym.solvers.adp.network import Network, first_weights
from cmlapp_gym.solvers.adp.optimiser import RotatedAdam

RACE = Market.load("race", horizon=10)


@pytest.fixture(scope="module")
def solution():
    return solve_adp(RACE, effort=0.05)


def shy(by):
    def customers(market, ranking, downloads, step):
        return choose(market, ranking, attraction(market, ranking, downloads) / (1 + by * step[:, None]))

    return customers


def arbitrary_values(market, seed):
    rng = np.random.default_rng(seed)
    weights = first_weights(market.n_products, rng)
    for array in weights:
        array += rng.normal(0, 0.3, array.shape)
    return Network(market, weights, unit=3.0)


def in_torch(network, downloads, step):
    features = network.features[np.arange(len(downloads) + 1), [*(downloads - network.market.downloads), step]]
    weights = [torch.tensor(array) for array in network.weights]
    return network.unit * fitting.outputs_of(torch.tensor(features[None]), weights).item()


def reachable_state(market, rng):
    step = int(rng.integers(market.horizon))
    sold = rng.multinomial(rng.integers(step + 1), np.full(market.n_products, 1 / market.n_products))
    return market.downloads + np.minimum(sold, market.stock).astype(int), step


@pytest.mark.parametrize("seed", range(60))
def test_a_backup_is_that_of_brute_force_over_the_network_in_torch(seed):
    market, rng = mixed_market(seed), np.random.default_rng(seed)
    learned, (counts, step) = ApproximateSolution(arbitrary_values(market, seed), 0, 0), reachable_state(market, rng)
    unchanged = in_torch(learned.network, counts, step + 1)
    after = [in_torch(learned.network, counts + sale, step + 1) for sale in np.eye(market.n_products, dtype=int)]

    def worth(display, segment):
        total = 0.0
        for share, kind, picks in brute_force.arrivals_and_picks(market, display, counts, step, segment):
            for product, chance in picks.items():
                sells = kind.conversion[product]
                total += share * chance * (sells * (market.profit[product] + after[product]) + (1 - sells) * unchanged)
            total += share * (1 - sum(picks.values())) * unchanged * (market.no_purchase == "continue")
        return total

    best = []
    for segment in range(len(market.segments)) if market.personalised else [None]:
        each = {display: worth(display, segment) for display in brute_force.displays(market, counts)}
        best.append(pytest.approx(max(each.values()), abs=2e-4))
        assert learned.value_at(counts, step, segment=segment) == best[-1]
        assert each[tuple(make_agent(learned, market).act(counts, step, segment=segment))] == best[-1]
        found = learned.value_of(list(each), [counts] * len(each), step, segment=segment)
        assert found == pytest.approx(list(each.values()), abs=2e-4)
    if market.personalised:
        mean = market.audience.shares @ [value.expected for value in best]
        assert learned.value_at(counts, step) == pytest.approx(mean, abs=2e-4)


def test_a_value_does_not_depend_on_the_batch():
    market, rng = random_market(20, 4, 50), np.random.default_rng(0)
    network, states = arbitrary_values(market, 0), States(rng.integers(9, size=(300, 20)), rng.integers(50, size=300))
    together = network.values_ahead(states)
    assert all(np.array_equal(network.values_ahead(states.among([row]))[0], together[row]) for row in range(0, 300, 7))
    assert not together[states.steps == 49].any() and together[states.steps < 49].all()


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.quick_cases(*range(8))
def test_its_value_is_what_its_policy_earns_however_poor_the_network(seed):
    market = mixed_market(seed)
    found = solve_adp(market, effort=0.005, seed=seed)
    assert found.value == pytest.approx(evaluate(found, market, exact=True).value, abs=4 * found.stderr + 1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"stock": [9, 20, 9, 14], "conversion": 0.9, "display": "exactly", "capacity": 2},
        {"customers": "cascade", "no_purchase": "stop", "outside_weight": 0.01, "appeal": [0.6, 0.01, 0.6, 0.002]},
        {"customers": shy(0.01), "pin": {"p1": 3}},
        {"segments": [{"name": "a", "share": 2}, {"name": "b", "share": 1, "appeal": [2, 0.1, 0.1, 0.03]}]},
    ],
)
@pytest.mark.quick_cases(0, 1)
def test_it_comes_near_the_optimum_where_greedy_does_not(changes):
    market = Market.load("race", **changes)
    optimum, found = solve_dp(market).value, solve_adp(market, effort=0.1)
    earned = evaluate(found, market, exact=True).value
    assert evaluate(solve_adp(market, effort=0), market).value < 0.98 * optimum
    assert 0.995 * optimum < earned <= optimum + 1e-9


def test_without_effort_it_is_best_for_the_next_customer():
    greedy = evaluate("greedy", RACE).value
    assert evaluate(solve_adp(RACE, effort=0), RACE).value == pytest.approx(greedy, rel=1e-12)
    calm = solve_adp(RACE.replace(influence="none"))
    assert calm.value == pytest.approx(solve_dp(calm.market).value) and calm.stderr < 1e-12


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_unit_of_profit_does_not_matter(scale, solution):
    scaled = solve_adp(RACE.replace(profit=scale * RACE.profit), effort=0.05)
    assert scaled.value / scale == pytest.approx(solution.value, rel=0.005)


@pytest.mark.parametrize(
    "changes",
    [{"profit": 0}, {"profit": -1}, {"stock": 0}, {"conversion": 0}, {"appeal": [0] * 4, "outside_weight": 0}],
)
def test_where_nothing_can_be_earned_it_earns_nothing(changes):
    found = solve_adp(RACE.replace(**changes), effort=0.01)
    assert found.value <= 4 * found.stderr + 1e-9 and evaluate(found, found.market).value == pytest.approx(0, abs=0.05)


def test_a_seed_repeats_on_any_number_of_threads_and_leaves_torch_as_it_was(monkeypatch):
    values, before, generator = [], torch.get_num_threads(), torch.get_rng_state()
    for threads in (1, 2):
        monkeypatch.setenv("CMLAPP_THREADS", str(threads))
        torch.set_num_threads(threads)
        with torch.inference_mode(threads == 2):
            values.append(solve_adp(RACE, effort=0.01, seed=3).value)
        assert torch.get_num_threads() == threads
    torch.set_num_threads(before)
    assert values[0] == values[1] != solve_adp(RACE, effort=0.01, seed=4).value
    assert torch.equal(generator, torch.get_rng_state())


@pytest.mark.parametrize("rate", [1e3, 1e30])
def test_a_fit_that_diverges_raises_an_error(rate, monkeypatch):
    monkeypatch.setattr(fitting, "_FIRST_RATE", rate)
    with pytest.raises(InputError, match="diverged"):
        solve_adp(RACE, effort=0.02)


def test_it_hears_ctrl_c(monkeypatch):
    monkeypatch.setattr(exploring, "after", lambda *_: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solve_adp(RACE)
    signal.signal(signal.SIGINT, handler)


def test_the_optimiser_solves_least_squares_whose_columns_go_together():
    rng = np.random.default_rng(0)
    inputs = torch.tensor(rng.normal(size=(4000, 1)) + 0.03 * rng.normal(size=(4000, 6))).float()
    truth, weights = torch.tensor(rng.normal(size=(6, 3))).float(), torch.zeros(6, 3)
    optimiser = RotatedAdam(weights)
    for step in range(600):
        batch = inputs[rng.integers(4000, size=64)]
        optimiser.step(batch.T @ batch @ (weights - truth), 0.05 * (1 - step / 600))
    assert weights.numpy() == pytest.approx(truth.numpy(), abs=0.01)


@pytest.mark.parametrize(
    ("market", "cause"),
    [
        ("unknown-quality", "each episode draws"),
        ("catalogues", "each episode draws"),
        (random_market(1001, 2, 5), "at most 1,000 products"),
        (random_market(2, 2, 10_001), "10,000 customers"),
        (random_market(500, 2, 2001), "products × customers"),
        (random_market(1000, 200, 5, customers="cascade"), "products² × slots"),
    ],
)
def test_what_it_cannot_take_is_refused(market, cause):
    with pytest.raises(TooLargeError, match=cause):
        solve_adp(market)


def test_it_answers_for_one_state_or_many(solution):
    states, steps = [[0, 0, 0, 0], [0, 2, 0, 1]], [0, 4]
    assert solution.value_at(states, steps) == pytest.approx(
        solve_dp(RACE, keep=True).value_at(states, steps), rel=0.05
    )
    display = solution.display_at(states[1], 4)
    assert solution.value_of(display.ranking, states[1], 4) == solution.value_at(states, steps)[1]
    assert solution.value_at(np.empty((0, 4), int), 0).shape == (0,)
    with pytest.raises(InputError, match="cannot be reached"):
        solution.value_at([5, 0, 0, 0], 1)
    assert make_agent(solution, RACE).act([10**9, 0, 0, 0], 9).shape == (3,)


def test_it_will_do_wherever_an_agent_does(solution, tmp_path):
    exact = evaluate(solution, RACE).value
    solution.save(path := tmp_path / "race.npz")
    assert evaluate(path, RACE).value == evaluate(pickle.loads(pickle.dumps(solution)), RACE).value == exact
    assert evaluate(make_agent("adp", RACE, effort=0.05), RACE).value == exact
    assert collect(solution, RACE, episodes=3).value == pytest.approx(exact)
    env = gym.make("cmlapp_gym:CMLAPP-v0", market=RACE)
    env.reset(seed=0)
    assert make_agent(solution, RACE).act_in(env).tolist() == make_agent(solution, RACE).act([0] * 4, 0).tolist()
    assert {row.agent: row.value for row in compare(RACE, [solution]).rows}["learned-values"] == exact
    assert "adp" not in [row.agent for row in compare(RACE).rows]


def test_its_file_brings_it_back_whole_and_is_not_overwritten_unasked(solution, tmp_path):
    solution.save(path := tmp_path / "race.npz")
    loaded = ApproximateSolution.load(path)
    assert (loaded.market, loaded.value, loaded.stderr) == (RACE, solution.value, solution.stderr)
    assert loaded.value_at([0, 1, 0, 2], 5) == solution.value_at([0, 1, 0, 2], 5)
    with pytest.raises(InputError, match="already exists"):
        solution.save(path)


@pytest.mark.parametrize("changes", [{"horizon": 9}, {"stock": 3}, {"customers": "cascade"}, {"profit": 1}])
def test_it_is_refused_for_another_market(changes, solution, tmp_path):
    solution.save(path := tmp_path / "race.npz")
    for use in (ApproximateSolution.load, evaluate, lambda _, market: evaluate(solution, market)):
        with pytest.raises(InputError, match="Learned values hold for one market"):
            use(path, RACE.replace(**changes))


def test_a_function_of_customers_is_known_by_its_answers(tmp_path):
    solve_adp(RACE, customers=shy(1), effort=0).save(path := tmp_path / "shy.npz")
    assert ApproximateSolution.load(path, customers=shy(1)).market.has_other_customers
    assert evaluate(path, RACE, customers=shy(1)).value > 0
    for customers, cause in ((None, "never imports code"), (shy(2), "of the same name"), ("logit", "meets logit")):
        with pytest.raises(InputError, match=cause):
            ApproximateSolution.load(path, customers=customers)


@pytest.mark.parametrize(
    ("cause", "about", "arrays"),
    [
        ("in format 2", {"format": 2}, {}),
        ("value is", {"value": "much"}, {}),
        ("cannot be read as learned values", {"market": 3}, {}),
        ("weights first are damaged", {}, {"first": np.zeros((2, 8, 64))}),
        ("weights last_bias are damaged", {}, {"last_bias": np.full(2, np.nan)}),
        ("weights last_bias are damaged", {}, {"last_bias": np.full(2, 1e300)}),
        ("cannot be read as learned values", {}, {"first": np.array([print], object)}),
        ("holds no learned values", None, {}),
    ],
)
def test_a_damaged_file_is_named(cause, about, arrays, solution, tmp_path):
    solution.save(path := tmp_path / "race.npz")
    stored = dict(np.load(path))
    text = json.dumps(json.loads(stored.pop("about").tobytes()) | (about or {}))
    np.savez(path, **stored | arrays, **{} if about is None else {"about": np.frombuffer(text.encode(), np.uint8)})
    with pytest.raises(InputError, match=rf"race\.npz.*{cause}"):
        ApproximateSolution.load(path)


@pytest.mark.parametrize("task", adp.SHIPPED)
def test_the_shipped_values_earn_what_they_say_and_beat_the_planner(task):
    shipped, played = ApproximateSolution.load(adp.SHIPPED[task], task), evaluate("adp", task)
    assert played.value == pytest.approx(shipped.value, abs=4 * np.hypot(played.stderr, shipped.stderr) + 1e-3)
    planner = {"Size": 1689, "Breakout": 337, "Clearance": 356, "Season": 34, "Fad": 47, "Trends": 177, "Calendar": 254}
    assert shipped.value > planner[task.split("-")[1]]
    assert best_agent(market_of(task)) == "adp" != best_agent(RACE)


def test_playing_needs_no_pytorch_and_fitting_names_the_extra(python):
    code = """
import sys
sys.modules["torch"] = None
from cmlapp_experiments import score
from cmlapp_gym import solve_adp
print(score("adp", "CMLAPP-Fad-v0").share, solve_adp("race", effort=0).value)
try:
    solve_adp("race")
except ImportError as error:
    print(error)
"""
    share, _, *message = python(code).split()
    assert float(share) == score("adp", "CMLAPP-Fad-v0").share > 0.999 and '".[train]"' in message


def test_the_command_saves_an_agent_and_never_says_optimal(cmlapp):
    market = "race", "--horizon", 6
    said = cmlapp("adp", *market, "--effort", 0.01, "--out", "race.npz").out
    assert "no upper bound" in said and "optim" not in said
    assert "already exists" in cmlapp("adp", *market, "--out", "race.npz").err
    assert "must end in .npz" in cmlapp("adp", *market, "--out", "race.zip").err
    found = cmlapp("adp", *market, "--effort", 0.01, "--json").json
    played = cmlapp("evaluate", *market, "--agent", "race.npz", "--json").json
    assert played["value"] == pytest.approx(found["value"], abs=4 * found["stderr"])
    assert "fitted on another market" in cmlapp("evaluate", "race", "--agent", "race.npz").err
    assert cmlapp("solve", "CMLAPP-Fad-v0", "--agent", "adp", "--json").json["ranking"]
