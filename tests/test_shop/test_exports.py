"""One shop's visits as other software exports them, and further files of each kind. None may be misread."""

import numpy as np
import pandas as pd
import pytest

from brute_force import INPUTS
from cmlapp_gym import InputError, InputWarning, Market, fit_market

EXPORTS = INPUTS / "exports"
PLAIN = pd.read_csv(EXPORTS / "plain.csv.gz")
SECONDS = pd.read_csv(EXPORTS / "seconds.csv.gz").head(6000)


def records(name, count=900):
    return pd.read_json(EXPORTS / f"{name}.jsonl.gz", lines=True, nrows=count, dtype=False, convert_dates=False)


def saved(frame, tmp_path):
    frame.to_json(tmp_path / "log.jsonl", orient="records", lines=True)
    return tmp_path / "log.jsonl"


def assert_alike(log, plain, **options):
    fit, expected = fit_market(log, **options), fit_market(plain)
    assert (fit.visits, fit.market.name) == (expected.visits, expected.market.name)
    for field in ("appeal", "visibility", "conversion"):
        np.testing.assert_allclose(getattr(fit.market, field), getattr(expected.market, field), rtol=1e-4)
    return " ".join(fit.warnings)


@pytest.fixture
def advice(cmlapp):
    def run(log, catalogue, *flags):
        found = cmlapp("fit", EXPORTS / log, "--catalogue", EXPORTS / catalogue, *flags, "--out", "shop.toml", "--json")
        return found.json, Market.load("shop.toml")

    return run


def shown(found):
    return [found["advice"]["verdict"], *found["advice"]["ranking"]]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("snowplow-duplicates.csv.gz", "delivered twice"),
        ("metarank-impressions.jsonl.gz", "part of the display that lists them (7,500)"),
        ("segment.jsonl.gz", ""),
        ("algolia.jsonl.gz", ""),
    ],
)
def test_each_tracker_gives_what_the_plain_log_gives(name, said):
    assert said in assert_alike(EXPORTS / name, PLAIN)


@pytest.mark.parametrize(
    ("log", "catalogue", "flags", "expected"),
    [
        ("plain.csv.gz", "prices.csv", [], "act P6 P4 P2"),
        (
            "trivago-shape.csv.gz",
            "prices.csv",
            ["--column=chosen=reference", "--share-who-picked=0.32"],
            "act P6 P4 P2",
        ),
        ("plain.csv.gz", "woo-negative-stock.csv", [], "act P3 P5 P2"),
        ("minutes.csv.gz", "letters.csv", [], "act c b e"),
    ],
)
@pytest.mark.quick_cases(0, 2)
def test_the_advice(log, catalogue, flags, expected, advice):
    assert shown(advice(log, catalogue, *flags)[0]) == expected.split()


@pytest.mark.slow
def test_prestashops_inactive_product_is_never_advised(advice):
    found, market = advice("plain.csv.gz", "prestashop.csv")
    assert "P6" not in shown(found) and market.stock.tolist() == [900] * 5 + [0, 900, 900]
    assert market.profit.tolist() == pd.read_csv(EXPORTS / "prices.csv").profit.tolist()


@pytest.mark.parametrize("header", ["Active (0/1)", "Active （0/1）", "Active [0/1]"])
@pytest.mark.parametrize("spelling", ["{:.1f}", "{:.0E}", "{},00"])
def test_a_status_is_read_however_a_spreadsheet_spells_it(header, spelling):
    listed = pd.read_csv(EXPORTS / "prestashop.csv", sep=";")
    listed[header] = listed.pop("Active (0/1)").map(spelling.format)
    assert fit_market(PLAIN.head(300), catalogue=listed).market.stock.tolist() == [900] * 5 + [0, 900, 900]


@pytest.mark.parametrize(("log", "column"), [(PLAIN.head(300), "visit"), (SECONDS.head(600), "session")])
def test_an_id_in_full_width_digits_is_the_same_id(log, column):
    ids = log[column].astype(str)
    wide = ids.str.translate(str.maketrans("0123456789", "０１２３４５６７８９"))
    assert_alike(log.assign(**{column: ids.where(log.index % 2 == 0, wide)}), log)


@pytest.mark.parametrize("letters", [16, 13, 10], ids=["minutes", "hours", "dates"])
@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_events_that_share_a_time_keep_their_order(letters, step):
    time = SECONDS.time.str[:letters] + (":00" if letters == 13 else "")
    assert_alike(SECONDS.assign(time=time)[::step], SECONDS)


def test_coarse_times_in_no_order_cannot_be_trusted():
    fit = fit_market(SECONDS.assign(time=SECONDS.time.str[:16]).sample(frac=1, random_state=0))
    assert any("Several displays of one visitor share a time" in warning for warning in fit.warnings)


def test_an_event_that_comes_twice_is_known_by_its_id_and_a_code_is_no_id(tmp_path):
    events = records("segment")
    again = events[::3].assign(timestamp=lambda rows: rows.timestamp.str.replace(".000Z", ".900Z"))
    assert_alike(saved(pd.concat([events, again]), tmp_path), events)
    assert_alike(SECONDS.assign(event_id=SECONDS.event.map(len)), SECONDS)


@pytest.mark.parametrize("as_a_file", [True, False])
def test_a_field_that_is_not_used_may_have_any_shape(as_a_file, tmp_path):
    events, odd = records("metarank-impressions"), ["a", ["a", "b"], {"deep": [1, [2]]}, 3, None]
    changed = events.assign(fields=[[{"name": "tags", "value": odd[row % 5]}] for row in range(len(events))])
    changed["items"] = [
        [{**item, "fields": odd[row % 5]} for item in items] if isinstance(items, list) else None
        for row, items in enumerate(events["items"])
    ]
    assert_alike(saved(changed, tmp_path) if as_a_file else changed, events)


@pytest.mark.parametrize("with_a_name", [True, False])
def test_a_pages_type_is_not_the_events(with_a_name):
    words = {"impression": "list_view", "click": "list_click", "purchase": "transaction"}
    events = SECONDS.drop(columns="event").assign(**{"page.type": "order", "action.type": SECONDS.event.map(words)})
    assert_alike(events.assign(event_name="ecommerce_action") if with_a_name else events, SECONDS)


@pytest.mark.parametrize(
    "names", [{"a": "[2024]", "b": "Mug, big"}, {"a": "NA", "b": "-"}, {name: f"Shirt | {name}" for name in "abcd"}]
)
@pytest.mark.parametrize("shape", ["events", "long"])
def test_a_name_is_never_split_or_dropped(names, shape):
    log = SECONDS if shape == "events" else PLAIN.head(900).replace({"P1": "a", "P2": "b", "P3": "c", "P4": "d"})
    fit = fit_market(log.replace({"product": names}))
    assert set(fit.market.name) == {names.get(name, name) for name in log["product"]}
    assert fit.log_likelihood_per_visit == pytest.approx(fit_market(log).log_likelihood_per_visit, rel=1e-5)


def test_bars_in_names_and_bars_between_them():
    assert len(fit_market(EXPORTS / "bars-in-names.csv.gz").market.name) == 5
    plain = PLAIN.head(900).replace({"P1": "NA"}).drop(columns="converted")
    lists = plain.groupby("visit", as_index=False)["product"].agg("|".join)
    picks = plain[plain.chosen == 1][["visit", "product"]]
    assert_alike(pd.concat([lists.assign(event="impression"), picks.assign(event="click")]), plain)
    assert_alike(lists.merge(picks.rename(columns={"product": "chosen"}), how="left"), plain)


@pytest.mark.parametrize("dropped", [[], ["respondent"], ["position"]])
@pytest.mark.parametrize("design", ["random", "the same for all"])
def test_visits_that_are_numbered_anew_for_each_respondent(dropped, design):
    plain = PLAIN.head(1800).drop(columns="converted")
    if design != "random":
        plain["product"] = np.tile(plain["product"][:18], 100)
    survey = plain.assign(respondent=plain.visit // 6, visit=plain.visit % 6).drop(columns=dropped)
    assert_alike(survey, plain.drop(columns=dropped, errors="ignore"))


def test_rows_with_no_display_are_lost_clicks_unless_they_are_other_actions():
    log, options = pd.read_csv(EXPORTS / "trivago-shape.csv.gz"), {"columns": {"chosen": "reference"}}
    assert "are other actions, and are ignored (2,412)" in " ".join(fit_market(log, **options).warnings)
    assert "2,412 of 3,216 clicks" in " ".join(fit_market(log.drop(columns="action_type"), **options).warnings)


@pytest.mark.parametrize("where", ["blank", "zero", "visit", "unpicked"])
def test_an_attribute_that_gives_the_picks_away_is_refused(where):
    log = pd.read_csv(EXPORTS / "attribute-on-picks.csv.gz")
    noise = pd.Series(np.random.default_rng(0).normal(size=len(log)))
    filled = {"visit": log.groupby("visit").chosen.transform("max") == 1, "unpicked": log.chosen == 0}
    z = noise.where(filled[where]) if where in filled else log.z.fillna(0 if where == "zero" else np.nan)
    with pytest.raises(InputError, match=r"column 'z' is filled in only .* so it would seem to cause the picks"):
        fit_market(log.assign(z=z), attributes=["z"])


def test_tiny_attributes_and_deep_cells(tmp_path):
    log = PLAIN.head(600).assign(z=np.random.default_rng(0).normal(size=600))
    with pytest.raises(InputError, match="'z' has no value of 1e-50 or more"):
        fit_market(log.assign(z=log.z * 1e-200), attributes=["z"])
    tiny, zero = (log.assign(z=np.where(log["product"] == "P1", log.z * size, 2)) for size in (1e-200, 0))
    assert fit_market(tiny, attributes=["z"]).effects == fit_market(zero, attributes=["z"]).effects

    text, nested = "[" + '{"a":' * 2000 + "1" + "}" * 2000 + "]", 1
    for _ in range(2000):
        nested = {"a": nested}
    assert text in fit_market(log.replace({"P1": text})).market.name
    assert_alike(log.assign(extra=pd.Series([nested] * len(log))).drop(columns="z"), log.drop(columns="z"))


def test_a_frames_index_and_class():
    class Mine(pd.DataFrame):
        pass

    plain = PLAIN.head(600)
    for frame in (Mine(plain), plain.set_index(["visit", "position"]), plain.set_index("visit", drop=False)):
        assert_alike(frame, plain)
    catalogue = pd.DataFrame({"appeal": [1, 2], "profit": [3, 4]}, index=["Tea", "Mug"])
    assert Market.load(catalogue, visibility=[1]).name == ("Tea", "Mug")


@pytest.mark.parametrize(
    ("column", "cells"),
    [("Stock", "plenty"), ("Status", "under review"), ("Lagerstatus", "active"), ("Stock in Leeds", 900)],
)
@pytest.mark.quick_cases(0, 1)
def test_a_stock_or_status_that_was_not_read_is_a_doubt(column, cells, advice, tmp_path):
    pd.read_csv(EXPORTS / "prices.csv").assign(**{column: cells}).to_csv(tmp_path / "listed.csv", index=False)
    found, _ = advice("plain.csv.gz", tmp_path / "listed.csv")
    (failed,) = (check for check in found["checks"] if not check["passed"])
    assert found["advice"]["verdict"] == "test" and column in failed["detail"]
    if "--column" in failed["detail"]:  # then that mends it
        flag = f"--column={'stock' if 'Stock' in column else 'status'}={column}"
        assert advice("plain.csv.gz", tmp_path / "listed.csv", flag, "--overwrite")[0]["advice"]["verdict"] == "act"


def test_a_hint_offers_only_what_would_work(recwarn):
    plain = PLAIN.head(300)
    fit_market(plain.drop(columns="converted").assign(purchase_channel="web", position_name="top", weighting="heavy"))
    assert [warning for warning in recwarn if warning.category is InputWarning]
    assert not any("--column" in str(warning.message) for warning in recwarn)
    with pytest.raises(InputError, match=r"needs a column chosen\. .*'Gekauft'.* --column chosen=Gekauft$"):
        fit_market(plain.drop(columns="converted").rename(columns={"chosen": "Gekauft"}))
    with pytest.raises(InputError, match="needs both the impressions and the clicks"):
        fit_market(SECONDS[SECONDS.event == "impression"])
