import numpy as np
import pytest

from brute_force import awkward_market, displays, one_step
from cmlapp_agents import make_agent
from cmlapp_gym import InputError, Market, best_display

SHOP = Market(
    appeal=[5, 1, 2, 9],
    profit=[2, 8, 5, -1],
    conversion=[1, 0.5, 0.9, 1],
    visibility=[0.5, 0.2, 1],
    horizon=9,
    influence="linear",
)


@pytest.mark.parametrize(
    ("name", "ranking"), [("quality", [2, 1, 0]), ("independent-ctr", [0, 2, 1]), ("popularity", [2, 3, 1])]
)
def test_sorting_agents(name, ranking):
    """Popularity goes down the screen, so its third product takes the most visible slot here."""
    assert make_agent(name, SHOP).act([0, 4, 4, 7], 3).tolist() == ranking


def test_products_that_lose_money_are_shown_only_if_they_must_be():
    market = SHOP.replace(visibility=[1] * 4)
    assert make_agent("quality", market).act([0] * 4, 0).tolist() == [2, 1, 0, 4]
    assert make_agent("quality", market.replace(display="exactly")).act([0] * 4, 0).tolist() == [2, 1, 0, 3]


def test_static_keeps_the_first_greedy_display():
    first, later = make_agent("greedy", SHOP).act([[0, 0, 0, 0], [0, 9, 0, 0]], 0).tolist()
    assert make_agent("static", SHOP).act([0, 9, 0, 0], 5).tolist() == first != later


def test_greedy_is_one_step_optimal_and_breaks_ties_alike_in_any_batch():
    for seed in range(300):
        market, rng = awkward_market(seed), np.random.default_rng(seed)
        if seed % 2:  # small whole numbers tie often
            market = market.replace(
                appeal=np.ceil(market.appeal), profit=np.round(market.profit / 3), influence="linear"
            )
        counts = market.downloads + rng.integers(0, 3, (8, market.n_products))
        for row, ranking in zip(counts, make_agent("greedy", market).act(counts, 0), strict=True):
            optimum = max(one_step(market, display, row) for display in displays(market))
            assert one_step(market, ranking, row) == pytest.approx(optimum, abs=1e-11), seed
            assert ranking[ranking < market.n_products].tolist() == best_display(market, row).ranking.tolist(), seed


def test_random_is_uniform_and_seeded():
    counts = np.zeros((48_000, 4), int)
    rankings = make_agent("random", SHOP, seed=1).act(counts, 0)
    _, frequency = np.unique(rankings, axis=0, return_counts=True)
    assert len(frequency) == 24
    assert np.abs(frequency - 2000).max() < 4.5 * np.sqrt(2000)
    assert np.array_equal(rankings, make_agent("random", SHOP, seed=1).act(counts, 0))
    assert not np.array_equal(rankings, make_agent("random", SHOP, seed=2).act(counts, 0))


@pytest.mark.parametrize(
    ("name", "downloads", "step", "message"),
    [
        ("greedy", [0, 0], 0, "shape"),
        ("greedy", [0] * 4, 9, "step"),
        ("greedy", [[0] * 4] * 2, [0, 0, 0], "step has shape"),
        ("optimal", [5, 0, 0, 0], 2, "cannot be reached"),
        ("gredy", [0] * 4, 0, "Did you mean 'greedy'"),
        (7, [0] * 4, 0, "an agent is"),
    ],
)
def test_misuse_is_named(name, downloads, step, message):
    with pytest.raises(InputError, match=message):
        make_agent(name, SHOP).act(downloads, step)


def test_an_agent_from_another_market_finds_its_products_by_name():
    order = [2, 0, 3, 1]
    fields = {field: np.array(getattr(SHOP, field))[order] for field in ("name", "appeal", "profit", "conversion")}
    visitor = make_agent(make_agent("greedy", SHOP.replace(**fields)), SHOP)
    assert visitor.act([0, 3, 1, 0], 0).tolist() == make_agent("greedy", SHOP).act([0, 3, 1, 0], 0).tolist()
    with pytest.raises(InputError, match="made for 4 products"):
        make_agent(visitor, "small")
