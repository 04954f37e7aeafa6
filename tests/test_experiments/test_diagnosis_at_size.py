"""``diagnose`` against learned values, held against the exact losses where those can be had."""

import json

import numpy as np
import pandas as pd
import pytest

from browser import faults_of
from brute_force import mixed_market
from cmlapp_agents import evaluate, make_agent
from cmlapp_experiments import diagnose
from cmlapp_experiments.diagnosis.page import diagnosis_report
from cmlapp_gym import ApproximateSolution, InputError, Market, solve_adp, solve_dp
from cmlapp_gym.solvers.adp.network import Network, first_weights

RACE = Market.load("race", horizon=20)


@pytest.fixture(scope="module")
def learned():
    return solve_adp(RACE, effort=0.1)


def wrong_values(market, seed):
    rng = np.random.default_rng(seed)
    weights = first_weights(market.n_products, rng)
    for array in weights:
        array += rng.normal(0, 0.15, array.shape)
    return ApproximateSolution(Network(market, weights, unit=1.0), 1.0, 0.0)


def handed_over(agent, rival, market, step):
    """The exact profit."""

    def policy(downloads, steps, segment=None):
        first, then = (each.act(downloads, steps, segment=segment) for each in (agent, rival))
        return np.where(np.reshape(steps, (-1, 1)) < step, first, then)

    policy.batched = True
    return evaluate(policy, market, exact=True).value


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.quick_cases(*range(16))
def test_the_stages_are_right_whatever_the_networks_errors(seed):
    market = mixed_market(seed).replace(draw="none")
    values, agent = wrong_values(market, seed), make_agent("popularity", market)
    found = diagnose(agent, market, against=values, episodes=3000, seed=seed)
    profits = [handed_over(agent, make_agent(values, market), market, step) for step in range(market.horizon + 1)]
    slack = 2e-3 * np.abs(market.profit).max()  # for what is too rare to have been seen
    for stage, loss in zip(found.stages, -np.diff(profits), strict=True):
        assert stage.loss == pytest.approx(loss, abs=4 * stage.stderr + slack)
    assert found.value == pytest.approx(profits[-1], abs=4 * found.stderr + slack)
    assert found.loss == pytest.approx(profits[0] - profits[-1], abs=4 * found.loss_stderr + slack)


@pytest.mark.parametrize("agent", ["greedy", "popularity"])
def test_good_values_give_the_exact_losses_and_true_mistakes(agent, learned):
    exact, found = diagnose(agent, RACE), diagnose(agent, RACE, against=learned)
    ours, true = (each.loss_by_step.reshape(5, -1).sum(axis=1) for each in (found, exact))
    assert (found.against, found.optimum, len(found.stages)) == ("adp", None, 10)
    assert np.abs(ours - true).sum() < 0.15 * true.sum()
    solution, costs = solve_dp(RACE, keep=True), [mistake.cost for mistake in found.mistakes]
    for mistake in found.mistakes:
        best, shown = (solution.value_of(each, mistake.downloads, mistake.step) for each in mistake[4:2:-1])
        assert mistake.loss == pytest.approx(best - shown, rel=0.25) and 0 < mistake.chance <= 1
        assert mistake.habit.first_step <= mistake.step <= mistake.habit.last_step
    assert costs == sorted(costs, reverse=True) and 0.7 < sum(costs) / exact.loss < 1.05


def test_a_habit_is_the_product_and_the_steps_that_were_spoilt():
    market = Market(name=["Tea", "Saffron", "Salt"], appeal=[1] * 3, profit=[3, 3, 0], visibility=[1] * 3, horizon=20)
    found = diagnose(lambda _, step: [0, 1, 2] if 4 <= step < 8 else [0, 1], market, against="adp")
    (mistake,) = found.mistakes  # Salt lowers a step's profit from 6/3 to 6/4
    assert mistake.habit[:5] == ("Salt", True, 4, 7, pytest.approx(2)) and mistake.loss == pytest.approx(0.5)
    assert [stage.loss for stage in found.stages] == pytest.approx([0, 0, 1, 1, 0, 0, 0, 0, 0, 0], abs=1e-9)
    assert "about all of that in steps 4 to 7" in str(found) and "it shows Salt too much in steps 4 to 7" in str(found)
    assert "Tea too little" in str(diagnose(lambda *_: [1], market, against="adp"))


def test_it_says_where_the_agent_is_the_better_one():
    found = diagnose("optimal", RACE, against=wrong_values(RACE, 0))
    assert found.loss < 0 and "more than the learned policy" in str(found) and "the better one in" in str(found)


def test_a_mistake_is_measured_by_playing_on_and_not_by_the_network():
    values = wrong_values(RACE, 0)
    rival, misjudged = make_agent(values, RACE), []
    for mistake in diagnose("random", RACE, against=values).mistakes:
        rest, state = RACE.replace(downloads=mistake.downloads, horizon=20 - mistake.step), mistake[1::-1]

        def after(first, start=mistake.step, rest=rest):
            return evaluate(lambda counts, step: rival.act(counts, start + step) if step else first, rest).value

        true = after(mistake.best) - after(mistake.shown)
        seeming = values.value_at(*state) - values.value_of(mistake.shown, *state)
        assert mistake.loss == pytest.approx(true, rel=0.7)
        misjudged.append(abs(seeming - true) > 2 * abs(mistake.loss - true))
    assert any(misjudged)


def test_the_optimal_policy_has_no_habits_and_a_seed_repeats(learned):
    assert not diagnose("optimal", RACE, against=learned).mistakes
    once, again, other = (diagnose("random", RACE, against=learned, episodes=60, seed=seed) for seed in (1, 1, 2))
    assert once.stages == again.stages != other.stages


def test_a_task_uses_its_shipped_values_and_the_page_draws_what_it_blames(tmp_path):
    task = "CMLAPP-Calendar-v0"
    found = diagnose("greedy", task, episodes=100)
    gap = make_agent("adp", task).solution.value - evaluate("greedy", task, episodes=4000).value
    assert found.against == "adp" and found.loss == pytest.approx(gap, abs=4 * found.loss_stderr)
    page, blamed = found.save(tmp_path / "out"), {mistake.habit.product for mistake in found.mistakes}
    assert len(blamed) > 3 and blamed == set(pd.read_csv(page.with_name("mistakes.csv"))["product"])
    assert blamed <= set(rows_of_the_heat_map(found, tmp_path))
    data = json.loads(page.with_name("results.json").read_text())
    assert sum(stage["loss"] for stage in data["stages"]) == pytest.approx(data["loss"])
    assert "measured against the learned policy" in page.read_text() and faults_of(page) == []


def rows_of_the_heat_map(found, folder):
    from matplotlib.figure import Figure

    section = next(each for each in diagnosis_report(found, folder).sections if each.title == "What it shows")
    section.charts[0].draw(axes := Figure().subplots())
    return [label.get_text() for label in axes.get_yticklabels()]


def test_without_values_it_says_how_to_get_them_and_that_the_planners_model_is_wrong():
    market = Market.load("trends", horizon=30, customers={"kind": "fad", "peak": 2})
    found = diagnose("greedy", market, episodes=50)
    assert (found.against, found.stages, found.mistakes) == ("planner", (), ())
    assert "the model of the planner is wrong here" in str(found) and 'give against="adp"' in str(found)


def test_any_agent_can_be_the_rival(learned, cmlapp):
    found = diagnose("greedy", RACE, against="fixed", episodes=4000)
    gap = evaluate("fixed", RACE).value - evaluate("greedy", RACE).value
    assert (found.against, found.loss) == ("fixed", pytest.approx(gap, abs=4 * found.loss_stderr))
    learned.save("race.npz")
    command = "diagnose", "race", "--agent", "greedy", "--against", "race.npz", "--episodes", 200
    assert "Steps 0 to 1" in cmlapp(*command, "--horizon", 20).out
    assert "fitted on another market" in cmlapp(*command).err
    with pytest.raises(InputError, match="either exact or against"):
        diagnose("greedy", RACE, against=learned, exact=True)
