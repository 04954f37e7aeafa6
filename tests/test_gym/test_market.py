import copy
import pickle
import re

import numpy as np
import pytest

from brute_force import awkward_market, influence
from cmlapp_gym import Influence, InputError, Market, TooLargeError, best_display, random_market

GOOD = {"appeal": [3, 1], "profit": [1, 1.25]}


def test_defaults():
    market = Market(**GOOD)
    assert market.name == ("p0", "p1")
    assert market.visibility.tolist() == market.conversion.tolist() == [1, 1]
    assert (market.capacity, market.horizon, market.outside_weight) == (2, 1, 1)
    assert (market.influence, market.display, market.no_purchase) == (Influence(), "at-most", "continue")


def test_slots_are_the_most_visible_positions():
    market = Market(appeal=[1, 1, 1], profit=1, visibility=[0.5, 1, 0.1, 0.7, 0.5])
    assert market.positions.tolist() == [2, 4, 1]


def test_a_defaulted_capacity_follows_an_overridden_screen():
    assert Market(**GOOD, visibility=[1]).replace(visibility=[1, 0.5]).capacity == 2
    assert Market(**GOOD, capacity=1).replace(visibility=[1, 0.5]).capacity == 1
    assert Market(**GOOD, capacity=1).replace(capacity=2).visibility.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"appeal": [1, float("nan")]}, "appeal[1] is nan"),
        ({"appeal": [-1, 1]}, "appeal[0] is -1"),
        ({"appeal": [1e300, 1]}, "appeal[0] is 1e+300"),
        ({"appeal": [1e-300, 1]}, "appeal[0] is 1e-300"),
        ({"appeal": []}, "appeal is empty"),
        ({"appeal": [[1, 2]]}, "appeal[0]"),
        ({"appeal": None, "log_appeal": [1000, 0]}, "log_appeal[0] is 1000"),
        ({"log_appeal": [0, 0]}, "not both"),
        ({"profit": [1]}, "profit has 1 entries, but appeal has 2"),
        ({"profit": [1, "2"]}, "profit[1] is '2'"),
        ({"profit": [True, 2]}, "profit[0] is True"),
        ({"profit": None}, "profit is missing"),
        ({"conversion": [0.5, 1.5]}, "conversion[1] is 1.5"),
        ({"downloads": [0.5, 1]}, "downloads[0] is 0.5"),
        ({"downloads": [10**400, 1]}, "downloads[0] is inf"),
        ({"name": ["a", "a"]}, "name[1] repeats"),
        ({"name": ["a", 7]}, "name[1] is 7"),
        ({"visibility": [1, -1]}, "visibility[1]"),
        ({"capacity": 3}, "capacity is 3"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": 2.5}, "horizon is 2.5"),
        ({"outside_weight": -1}, "outside_weight"),
        ({"display": "atmost"}, "Did you mean 'at-most'?"),
        ({"influence": "table:0,2,1"}, "influence values must never fall"),
        ({"influence": "power:1"}, "needs its exponent"),
        ({"influence": {"kind": "linear", "exponent": 2}}, "takes no exponent"),
        ({"influence": {"kind": "linear", "strenght": 2}}, "Did you mean 'strength'?"),
        ({"influence": {"strength": 2}}, "needs its kind"),
        ({"influence": "power:1,100", "downloads": 10**12}, "influence passes the limit"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Market(**GOOD | fields)


def test_too_many_products_are_refused_before_they_are_stored():
    with pytest.raises(TooLargeError, match="limit"):
        Market(appeal=range(10**12), profit=1)


def test_immutable_and_apart_from_its_inputs():
    appeal = np.array([3, 0, 1, 0], np.float32)[::2]
    market = Market(appeal=appeal, profit=[1, 1.25], visibility=[2, 1])
    appeal[:] = 9
    for same in (market, copy.copy(market), copy.deepcopy(market), pickle.loads(pickle.dumps(market))):
        assert same == market
        assert hash(same) == hash(market)
        assert best_display(same).expected_profit == pytest.approx(11 / 12)
        with pytest.raises(ValueError, match="read-only"):
            same.appeal[0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            same.horizon = 2


@pytest.mark.parametrize("seed", range(40))
def test_saved_markets_load_equal(seed, tmp_path):
    market = awkward_market(seed)
    market.save(tmp_path / "market.toml")
    assert Market.load(tmp_path / "market.toml") == market != market.replace(horizon=9)
    counts = [0, 1, 2, 7, 10**6]
    assert market.influence(counts) == pytest.approx([influence(market, count) for count in counts])


def test_saving_overwrites_only_when_asked(tmp_path):
    path = tmp_path / "market.toml"
    Market(**GOOD).save(path)
    with pytest.raises(InputError, match="already exists"):
        Market(**GOOD, horizon=2).save(path)
    assert Market.load(path).horizon == 1
    Market(**GOOD, horizon=2).save(path, overwrite=True)
    assert Market.load(path).horizon == 2
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_market_files_as_windows_saves_them(encoding, tmp_path):
    text = 'horizon = 3\r\n[products]\r\nname = ["Café", "東京"]\r\nappeal = [3, 1]\r\nprofit = [1, 1.25]\r\n'
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    assert Market.load(tmp_path / "m.toml") == Market(**GOOD, name=["Café", "東京"], horizon=3)


def test_a_market_file_may_name_its_catalogue(tmp_path):
    (tmp_path / "list.csv").write_text("appeal,Margin\n3,1\n1,1.25\n")
    (tmp_path / "m.toml").write_text('products = "list.csv"\n[catalogue]\ncolumns = {profit = "Margin"}\n')
    assert Market.load(tmp_path / "m.toml", horizon=2) == Market(**GOOD, horizon=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 5", "format 5"),
        ("horizn = 2", "Did you mean 'horizon'?"),
        ("[products]\nappeal = [1]\nprofit = [1]\nhorizon = 3", "Settings go above"),
        ("horizon = ", "not valid TOML"),
        ("horizon = 2", "products must be"),
    ],
)
def test_bad_market_files_are_named(text, message, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(InputError, match=f"m.toml.*{re.escape(message)}"):
        Market.load(tmp_path / "m.toml")


@pytest.mark.parametrize(("name", "products"), [("small", 5), ("retail", 20), ("musiclab", 48), ("large", 1000)])
def test_presets_do_not_leak_the_answer_by_their_order(name, products):
    market = Market.load(name)
    assert market.n_products == products
    for values in (market.appeal, market.conversion * market.profit):
        assert 0.2 < np.mean(np.diff(values) > 0) < 0.8


def test_random_markets_follow_their_seed():
    assert random_market(seed=3) == random_market(seed=3) != random_market(seed=4)
    for sleepers, low, high in ((True, -1, -0.8), (False, -0.2, 0.2)):
        market = random_market(500, seed=1, sleepers=sleepers)
        assert low < np.corrcoef(np.log(market.appeal), market.profit)[0, 1] < high
