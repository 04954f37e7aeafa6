import re
import shlex

import pandas as pd
import pytest

import shops
from browser import faults_of
from brute_force import INPUTS, MARKETS, total_segment_value
from cmlapp_gym import Market

HOUSE = MARKETS / "house-rules.toml"
LIFTED = {
    "all rules": {"pin": None, "category_cap": None},
    "the pin of 'House blend' at position 1": {"pin": None},
    "the cap of 1 on every category": {"category_cap": None},
}


def true_costs(**fields):
    ruled = total_segment_value(Market.load(HOUSE, **fields))
    costs = {
        rule: total_segment_value(Market.load(HOUSE, **fields, **lifted)) - ruled for rule, lifted in LIFTED.items()
    }
    return pytest.approx(costs)


def costs_in(result):
    return {cost["rule"]: cost["value"] for cost in result["rule_costs"]}


@pytest.mark.slow
def test_solve_and_compare_say_what_each_rule_costs(cmlapp, tmp_path):
    assert costs_in(cmlapp("solve", HOUSE, "--json").json) == true_costs(horizon=1)
    assert costs_in(cmlapp("solve", HOUSE, "--agent", "optimal", "--step", 9, "--json").json) == true_costs(horizon=3)
    result = cmlapp("compare", HOUSE, "--horizon", 3, "--out", "out", "--json").json
    assert costs_in(result) == true_costs(horizon=3) and "ignores the pins and the caps" in result["notes"][-1]
    assert "What the rules cost" in (page := tmp_path / "out" / "report.html").read_text() and not faults_of(page)


def test_a_cost_in_percent_is_of_the_profit_without_the_rule(cmlapp, tmp_path):
    # Alone in the one slot, each is picked by half of the customers. So the pin earns 0.5, where 2 could be earned.
    (tmp_path / "two.csv").write_text("name,appeal,profit\nMilk,1,1\nSaffron,1,4\n")
    market = "two.csv", "--visibility", 1, "--horizon", 1, "--pin", "Milk=1"
    assert "1.5000 (75.0%)" in cmlapp("solve", *market).out
    assert "rules cost 1.5000 (75.0%)" in cmlapp("compare", *market, "--out", "out").out


def test_flags_add_to_a_markets_rules(cmlapp):
    flags = "--pin", "House blend=0", "--pin", "Rye=3", "--category", "Rye=", "--category-cap", "spice=2"
    result = cmlapp("solve", HOUSE, *flags, "--json").json
    assert (set(result["ranking"][:2]), result["ranking"][2], result["positions"][2]) == (
        {"Saffron", "Vanilla"},
        "Rye",
        3,
    )
    assert "must look like NAME=POSITION" in cmlapp("solve", HOUSE, "--pin", "Rye").err
    assert "both pinned" in cmlapp("dp", HOUSE, "--pin", "Rye=1").err
    assert "the cap changes nothing" in cmlapp("solve", "small", "--category-cap", 1).err


def test_a_sweep_over_rules(cmlapp, tmp_path):
    grid = "[grid]\nhorizon = [3]\ncategory_cap = [1, {spice = 2}]\npin = [0, {Rye = 3}]"
    (tmp_path / "grid.toml").write_text(f"markets = [{str(HOUSE)!r}]\nagents = ['optimal']\n{grid}")
    rows = cmlapp("sweep", "grid.toml", "--workers", 1, "--json").json["rows"]
    cases = [
        Market.load(HOUSE, horizon=3, category_cap=cap, pin=pin) for cap in (1, {"spice": 2}) for pin in (0, {"Rye": 3})
    ]
    assert [row["value"] for row in rows] == pytest.approx(list(map(total_segment_value, cases)))


@pytest.mark.slow
def test_the_cap_that_a_fit_suggests_mends_its_advice(cmlapp, tmp_path):
    shop = shops.Colours(0)
    shop.log().to_csv(tmp_path / "log.csv", index=False)
    first = cmlapp("fit", "log.csv", "--out", "first.toml", "--json").json
    (detail,) = [check["detail"] for check in first["checks"] if not check["passed"]]
    flags = shlex.split(re.search("--category .*=1", detail)[0])
    second = cmlapp("fit", "log.csv", "--out", "second.toml", *flags, "--json").json
    group = {flag.partition("=")[0] for flag in flags[1:-2:2]}
    assert (first["advice"]["verdict"], second["advice"]["verdict"]) == ("test", "act")
    assert len(group & set(second["advice"]["ranking"])) == 1 < len(group & set(first["advice"]["ranking"]))
    lost = first["advice"]["profit"]["value"] - second["advice"]["profit"]["value"]
    assert costs_in(second) == pytest.approx({"all rules": lost, "the cap of 1 on 'alike'": lost})
    assert f"or {lost / first['advice']['profit']['value']:.1%}" in (tmp_path / "second-report.html").read_text()
    assert Market.load(tmp_path / "second.toml").category_cap == {"alike": 1}
    assert "estimates are right" in cmlapp("solve", "second.toml").out
    assert "estimates are right" not in cmlapp("solve", HOUSE).out
    assert not faults_of(tmp_path / "second-report.html")


def test_a_fit_takes_rules_from_the_catalogue_the_log_and_flags(cmlapp, tmp_path):
    log = pd.read_csv(INPUTS / "clean.csv")
    names = sorted(set(log["product"]))
    catalogue = pd.DataFrame({"name": names, "profit": 1, "category": "all", "pin": [2] + [None] * (len(names) - 1)})
    catalogue.to_csv(tmp_path / "products.csv", index=False)
    log.assign(item_category="all").to_csv(tmp_path / "log.csv", index=False)
    fit = "fit", "--out", "shop.toml", "--overwrite", "--category-cap", 1
    for source in ((INPUTS / "clean.csv", "--catalogue", "products.csv"), ("log.csv", "--pin", f"{names[0]}=2")):
        advice = cmlapp(*fit, *source, "--json").json["advice"]
        assert (advice["ranking"], advice["positions"]) == ([names[0]], [2])
    assert "which is no slot" in cmlapp(*fit, "log.csv", "--pin", f"{names[0]}=99").err


def test_categories_that_look_alike_are_named_under_a_cap(cmlapp, tmp_path):
    (tmp_path / "list.csv").write_text("name,appeal,profit,category\nA,1,1,drinks\nB,1,1,Drinks\nC,1,1,\n")
    assert "'drinks' and 'Drinks' look alike" in cmlapp("solve", "list.csv", "--category-cap", 1).err
    assert "look alike" not in cmlapp("solve", "list.csv").err
