import csv
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from brute_force import MARKETS, total_value
from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.episodes.rollouts import episode_returns, told_markets
from cmlapp_agents.evaluation.by_regret import optima_and_regrets
from cmlapp_experiments import compare
from cmlapp_experiments.comparison.summary import finding
from cmlapp_gym import Market, random_market
from cmlapp_gym.solvers.bound.upper_bound import why_loose

TINY = Market.load(MARKETS / "tiny.toml")
NAMES = ["<b>Tea & Co</b>", "$5 or $6", "[red]", "=1+1", "Café 東京", "_a\x1b[2J"]
SHOWN = [*NAMES[:-1], "_a\\x1b[2J"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_rows_match_the_known_answers():
    answers = json.loads((MARKETS / "answers.json").read_text())["tiny"]
    comparison = compare(TINY, [lambda *_: [0]])
    rows = {row.agent: row for row in comparison.rows}
    for agent, key in {
        "optimal": "optimum",
        "greedy": "greedy",
        "static": "static",
        "no-influence": "no_influence",
    }.items():
        row, value = rows[agent], answers[key]
        assert (row.stderr, row.method, row.difference_stderr) == (0, "exact", 0)
        expected = (value, value / answers["optimum"], value - answers["greedy"])
        assert (row.value, row.share, row.difference) == pytest.approx(expected, rel=1e-9)
    assert {"planner", "random", "popularity", "quality", "independent-ctr", "<lambda>"} < rows.keys()
    assert comparison.share_of == "optimum"
    assert re.fullmatch(
        r"The best agent, \w+, earns 19.5\d+: 57.9% more than greedy, and 100.0% of the exact optimum."
        r" The best fixed display earns 94.8%, and \w+ closes 99.\d% of the gap above that.",
        finding(comparison),
    )


@pytest.mark.slow
def test_differences_are_paired_on_common_random_numbers():
    agents = [make_agent(name, TINY) for name in ("static", "greedy")]
    rows = {row.agent: row for row in compare(TINY, episodes=49, seed=3).rows}
    static, greedy = (episode_returns(agent, 49, 3) for agent in agents)
    assert rows["static"].difference == pytest.approx(np.mean(static - greedy))
    assert rows["static"].difference_stderr == pytest.approx(np.std(static - greedy, ddof=1) / 7)
    assert rows["static"].difference_stderr < np.hypot(rows["static"].stderr, rows["greedy"].stderr)

    row = next(row for row in compare(TINY, episodes=400, seed=3).rows if row.agent == "static")
    _, (static, greedy) = optima_and_regrets([(agent, 1) for agent in agents], 400, 3, False)
    assert row[-2:] == pytest.approx((np.mean(greedy - static), np.std(greedy - static, ddof=1) / 20))


@pytest.mark.slow
def test_the_finding_claims_no_gain_where_there_is_none():
    assert finding(compare(TINY.replace(influence="none"))).startswith("No agent clearly beats greedy")
    losing = compare(TINY.replace(profit=-1, display="exactly"))
    assert {row.share for row in losing.rows} == {None}
    assert "where the exact optimum is -" in finding(losing)


def test_the_report(cmlapp, trained, tmp_path):
    result = cmlapp("compare", "small", "--agent", trained, "--out", "report", "--json").json
    folder, page = tmp_path / "report", Page(tmp_path / result["report"])
    assert [text for text in page.texts if text][3] == result["finding"]
    assert {"Learning curves", "Final market shares", "To repeat this", "Saffron"} < set(page.texts)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "script" not in page.tags
    assert Market.load(folder / "market.toml") == Market.load("small")
    assert json.loads((folder / "results.json").read_text())["rows"] == result["rows"]

    values = pd.read_csv(folder / "results.csv", index_col="agent")["value"]
    assert values.tolist() == pytest.approx([row["value"] for row in result["rows"]])
    by_customer = pd.read_csv(folder / "profit.csv").groupby("agent")["profit_per_customer"].sum()
    sales = pd.read_csv(folder / "shares.csv")
    profit = dict(zip(Market.load("small").name, Market.load("small").profit, strict=True))
    by_product = (sales["sales"] * sales["product"].map(profit)).groupby(sales["agent"]).sum()
    for traced in (by_customer, by_product):
        assert traced[values.index].tolist() == pytest.approx(values.tolist(), rel=0.08)
    static = pd.read_csv(folder / "shown.csv").query("agent == 'static'")
    assert sorted(static["exposure"].round(9).unique()) == [0.25, 0.45, 1]

    before = (folder / "report.html").read_bytes()
    assert "already exists" in cmlapp("compare", "small", "--out", "report").err
    assert (folder / "report.html").read_bytes() == before


def test_names_stay_text(cmlapp, tmp_path):
    Market(name=NAMES, appeal=[1] * 6, profit=1, horizon=3, influence="linear").save(tmp_path / "shop.toml")
    terminal = cmlapp("solve", "shop.toml").out
    assert all(name in terminal for name in SHOWN)
    assert "\x1b" not in terminal

    page = Page(compare(tmp_path / "shop.toml").save(tmp_path / "report"))
    assert set(SHOWN) < set(page.texts)
    assert "b" not in page.tags
    assert set(SHOWN) < set(ElementTree.parse(tmp_path / "report" / "shares.svg").getroot().itertext())
    with (tmp_path / "report" / "shares.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {row["product"] for row in csv.DictReader(file)} == {*SHOWN, "'=1+1"} - {"=1+1"}


def test_rounding_is_no_difference():
    comparison = compare(Market.load("small", influence="none", horizon=3000), episodes=3)
    assert {row.difference for row in comparison.rows if row.agent in ("optimal", "static", "no-influence")} == {0}


@pytest.mark.slow
def test_the_gap_is_from_fixed_up_to_the_optimum():
    answers, comparison = json.loads((MARKETS / "answers.json").read_text())["race"], compare("race")
    gaps = {row.agent: row.gap_closed for row in comparison.rows}
    assert (gaps["optimal"], gaps["fixed"], gaps["no-influence"]) == (1, 0, None)
    assert gaps["greedy"] == pytest.approx(
        (answers["greedy"] - answers["fixed"]) / (answers["optimum"] - answers["fixed"])
    )
    assert f"earns 81.3%, and planner closes {gaps['planner']:.1%} of the gap" in finding(comparison)
    assert len(comparison.rows[0]) == 7


@pytest.mark.slow
def test_a_loose_bound_is_called_that(cmlapp):
    forced = ["retail", "--horizon", 60, "--outside-weight", 0, "--display", "exactly", "--capacity", 1]
    assert "may be loose, since only its simple form takes this forced choice" in cmlapp("bound", *forced).out
    assert "an effort of 0" in cmlapp("bound", "small", "--effort", 0).out
    assert cmlapp("bound", "small", "--horizon", 6, "--json").json["caution"] is None
    assert "after the first 300" in why_loose(Market.load("small", horizon=301, no_purchase="stop"))
    assert "may be loose here" in finding(compare(random_market(10_001, 3, 50), episodes=20))


@pytest.mark.slow
def test_the_report_shows_when_products_run_out(tmp_path):
    """Alone on the shelf, one unit goes to each customer with chance 1/4, and the other never sells."""
    market = Market(appeal=[1 / 3, 0], profit=1, stock=[1, 5], horizon=50)
    comparison = compare(market)
    assert "balancing" in comparison.agents and "Stock left under" in comparison.save(tmp_path).read_text()
    with (tmp_path / "stock.csv").open() as file:
        gone, kept = (row for row in csv.DictReader(file) if row["agent"] == "greedy")
    assert float(gone["chance_to_run_out"]) == 1 and float(gone["runs_out_at_customer"]) == pytest.approx(4, abs=0.5)
    assert (float(gone["unsold"]), float(kept["unsold"]), kept["runs_out_at_customer"]) == (0, 5, "")


def test_under_shown_the_reference_is_the_mean_optimum_of_the_same_draws():
    market = Market.load("catalogues", horizon=4, capacity=1)
    comparison = compare(market, episodes=6, seed=2)
    assert comparison.optimum == pytest.approx(np.mean([total_value(told) for told in told_markets(market, 6, 2)]))
    assert comparison.bound is None and "the draws' mean optimum" in finding(comparison)


@pytest.mark.slow
def test_under_hidden_the_informed_planner_is_never_called_a_proof(tmp_path):
    comparison = compare(Market.load("launch", horizon=20), episodes=5)
    rows, page = {row.agent: row for row in comparison.rows}, comparison.save(tmp_path).read_text()
    assert (comparison.share_of, comparison.optimum, comparison.bound) == ("informed", None, None)
    assert rows["informed"].value == evaluate("planner", comparison.market.replace(draw="shown"), episodes=5).value
    assert "a yardstick, and no proof" in page and "proven" not in page and "Cumulative regret against" in page
    assert all(f">{name}</text>" in (tmp_path / "regret.svg").read_text() for name in ("mnl-ucb", "thompson"))
    best = max(row.value for name, row in rows.items() if name not in ("informed", "no-influence"))
    assert comparison.cost_of_not_knowing.value == pytest.approx(rows["informed"].value - best)


def test_no_csv_file_holds_a_terminals_commands(cmlapp, tmp_path):
    Market(name=["red\x1b[31m", "two\nlines"], appeal=[1, 1], profit=[2, 1.9], horizon=2).save(tmp_path / "m.toml")
    for command in ("compare m.toml --out out", "simulate m.toml --out log.csv", "solve m.toml --export shown.csv"):
        assert cmlapp(*command.split()).code == 0
    texts = {path.name: path.read_text() for path in tmp_path.rglob("*.csv")}
    assert not any("\x1b" in text for text in texts.values())
    assert all(r"red\x1b[31m" in texts[name] and "two\nlines" in texts[name] for name in ("log.csv", "shown.csv"))


def test_each_note_stands_by_itself():
    found = compare(random_market(12, 3, 40, scarce=True, influence="none"), episodes=4)
    assert found.notes == ("The optimum without influence is out of reach, so no-influence is the planner there.",)
