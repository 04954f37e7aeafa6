"""Logs as trackers write them. Each is made from shop.csv, and must give what that gives."""

import gzip
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brute_force import INPUTS
from cmlapp_gym import InputError, InputWarning, TooLargeError, fit_market
from cmlapp_shop.logs.joining import latest_before

SHOP = pd.read_csv(INPUTS / "shop.csv")
START = 1_741_594_620


def assert_as_shop(fit, shop=SHOP):
    plain = fit_market(shop)
    assert fit.visits == plain.visits and fit.market.name == plain.market.name
    for field in ("appeal", "visibility", "conversion", "downloads"):
        np.testing.assert_allclose(getattr(fit.market, field), getattr(plain.market, field), rtol=1e-4)


def said(fit):
    return " ".join(fit.warnings)


def displays():
    """Each visit's number, second, products, and the one picked and bought, if any."""
    for visit, rows in SHOP.groupby("visit"):
        picked, bought = (next(iter(rows["product"][rows[flag] == 1]), None) for flag in ("chosen", "converted"))
        yield int(visit), START + 600 * int(visit), list(rows["product"]), picked, bought


def events(words=("impression", "click", "purchase")):
    rows = []
    for visit, second, shown, picked, bought in displays():
        keys = {"query_id": f"q{visit}", "session_id": f"s{visit // 3}"}
        rows += [
            {"event": words[0], "item_id": name, "position": at, "timestamp": second, **keys}
            for at, name in enumerate(shown, 1)
        ]
        later = zip(words[1:], (picked, bought), (second + 5, second + 90), strict=True)
        rows += [{"event": word, "item_id": name, "timestamp": when, **keys} for word, name, when in later if name]
    return pd.DataFrame(rows)


def ga4():
    """As BigQuery exports it."""
    for visit, second, shown, picked, bought in displays():
        lists = [("view_item_list", shown), ("page_view", []), ("select_item", [picked]), ("purchase", [bought])]
        for delay, (name, items) in enumerate(lists):
            if None not in items:
                place = {item: None if name == "purchase" else str(shown.index(item)) for item in items}
                yield {
                    "event_date": "20250310",
                    "event_timestamp": (second + delay) * 10**6,
                    "event_name": name,
                    "event_params": [{"key": "ga_session_id", "value": {"int_value": visit // 2}}],
                    "user_pseudo_id": f"{visit // 4}.17",
                    "device": {"category": "mobile"},
                    "items": [
                        {"item_id": item, "item_name": item.upper(), "item_list_index": place[item]} for item in items
                    ],
                }


def snowplow():
    for visit, second, shown, picked, bought in displays():
        lists = [("list_view", shown), ("list_click", [picked]), ("transaction", [bought])]
        for delay, (name, items) in enumerate(lists):
            if None not in items:
                yield {
                    "event": "unstruct",
                    "derived_tstamp": str(pd.Timestamp(second + delay, unit="s")),
                    "domain_sessionid": f"s{visit // 5}",
                    "ecommerce_action": {"type": name, "name": "front"},
                    "products": [{"id": item, "position": shown.index(item) + 1} for item in items],
                }


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.mark.parametrize(
    ("name", "shop"),
    [
        ("events.csv", SHOP),
        ("events.jsonl", SHOP[SHOP.visit <= 150]),
        ("rankings.jsonl", SHOP[SHOP.visit <= 150]),
        ("lists.csv", SHOP.drop(columns="converted")),
        ("purchases.csv", SHOP),
        ("dotted-times.csv", SHOP),
    ],
)
def test_each_shape_gives_what_the_long_table_gives(name, shop):
    assert_as_shop(fit_market(INPUTS / name), shop)


@pytest.mark.parametrize("dropped", [[], ["query_id"], ["session_id"]])
@pytest.mark.quick_cases(0)
def test_events_are_joined_in_any_order(dropped):
    assert_as_shop(fit_market(events().drop(columns=dropped).sample(frac=1, random_state=0)))


def test_without_times_a_query_still_joins_a_click_that_is_logged_first():
    log = events().drop(columns=["timestamp", "session_id"])
    assert_as_shop(fit_market(pd.concat([log[log.event != "impression"], log[log.event == "impression"]])))


def test_a_purchase_outside_the_query_joins_the_click_in_its_session():
    log = events()
    log.loc[log.event == "purchase", "query_id"] = None
    assert_as_shop(fit_market(log))


def test_events_that_were_sent_twice_count_once():
    assert_as_shop(fit_market(pd.concat([log := events(), log.iloc[::7]])))


@pytest.mark.parametrize("tracker", [ga4, snowplow])
@pytest.mark.parametrize("form", ["jsonl", "gz", "parquet", "pandas", "polars"])
@pytest.mark.quick_cases(3, 4, 5)
def test_nested_events_are_read_from_every_source(tracker, form, tmp_path):
    lines, frame = write_lines(tmp_path / "log.jsonl", tracker()), pl.DataFrame(list(tracker()))
    (tmp_path / "log.jsonl.gz").write_bytes(gzip.compress(lines.read_bytes()))
    frame.write_parquet(tmp_path / "log.parquet")
    sources = {"jsonl": lines, "gz": f"{lines}.gz", "parquet": tmp_path / "log.parquet", "polars": frame}
    assert_as_shop(fit_market(sources.get(form, pd.DataFrame(tracker()))))


@pytest.mark.slow
def test_dotted_names_and_other_words_are_given_by_the_user(cmlapp, tmp_path):
    records = [
        {"what": {"kind": row.event}, "thing": {"code": row.item_id, "at": row.position}, "page": row.query_id}
        for row in events(("seen", "opened", "paid")).fillna(0).itertuples()
    ]
    write_lines(tmp_path / "log.jsonl", records)
    columns = ["event=what.kind", "product=thing.code", "position=thing.at", "visit=page"]
    command = ["fit", "log.jsonl", "--out", "shop.toml", *(f"--column={column}" for column in columns)]
    refused = cmlapp(*command)
    assert refused.code and "--event WORD=shown" in refused.err and "'seen' (1,500)" in refused.err
    found = cmlapp(*command, "--event=seen=shown", "--event=opened=picked", "--event=paid=bought", "--json").json
    assert found["estimates"]["conversion"] == pytest.approx(fit_market(SHOP).market.conversion)


def test_what_is_ignored_or_cannot_be_joined_is_counted():
    extra = [("click", "Spoon"), ("purchase", "Spoon"), ("add_to_cart", "Mug"), ("add_to_cart", "Jar")]
    strays = pd.DataFrame(extra, columns=["event", "item_id"]).assign(query_id="q1", timestamp=START + 601)
    fit = fit_market(pd.concat([events(), strays]))
    assert_as_shop(fit)
    assert "clicks with no impression are left out, on 'Spoon' (1)" in said(fit)
    assert "purchases with no click are left out (1)" in said(fit) and "'add_to_cart' (2)" in said(fit)


def test_many_clicks_with_no_impression_fail_the_tracking_check(cmlapp):
    log = events()
    log.loc[(log.event == "click") & (log.item_id == "Mug"), "item_id"] = "Mug-blue"
    log.to_csv("log.csv", index=False)
    found = cmlapp("fit", "log.csv", "--out", "shop.toml", "--json").json
    assert found["advice"]["verdict"] != "act"
    assert any("'Mug-blue'" in check["detail"] and not check["passed"] for check in found["checks"])
    with pytest.raises(InputError, match="no click has an impression"):
        fit_market(log.assign(item_id=log.item_id + log.event))


@given(st.lists(st.tuples(st.integers(-1, 2), st.booleans()), min_size=1, max_size=12))
def test_each_event_joins_the_latest_one_above_it(rows):
    keys, targets = map(np.array, zip(*rows, strict=True))
    wanted = [
        max((above for above in range(row) if targets[above] and keys[above] == keys[row] >= 0), default=-1)
        for row in np.flatnonzero(~targets)
    ]
    assert latest_before(keys, targets, ~targets).tolist() == wanted


@pytest.mark.parametrize("name", ["events.jsonl", "events.csv"])
def test_a_cut_off_last_line_is_left_out_with_a_warning(name, tmp_path):
    lines = (INPUTS / name).read_text().splitlines(keepends=True)
    (tmp_path / name).write_text("".join(lines) + lines[-1][:25])
    with pytest.warns(InputWarning, match="last line is cut off"):
        assert fit_market(tmp_path / name).market == fit_market(INPUTS / name).market.replace(
            warnings=fit_market(tmp_path / name).warnings
        )


@pytest.mark.parametrize(
    ("line", "error", "message"),
    [
        ('{"a":' * 100_000 + "1" + "}" * 100_000, TooLargeError, "line 4 is nested too deeply"),
        ('{"a":' + "[" * 40 + "]" * 40 + "}", TooLargeError, "line 4 is nested too deeply"),
        ('{"action_name": "click"', InputError, "line 4: it is not valid JSON"),
        ("[1, 2]", InputError, "line 4: it is not an object"),
    ],
    ids=["objects", "lists", "broken", "no object"],
)
def test_a_bad_line_is_named(line, error, message, tmp_path):
    lines = (INPUTS / "events.jsonl").read_text().splitlines()
    (tmp_path / "log.jsonl").write_text("\n".join([*lines[:3], line, *lines[3:]]))
    with pytest.raises(error, match=message):
        fit_market(tmp_path / "log.jsonl")


def test_a_stray_first_line_is_named(tmp_path):
    (tmp_path / "log.jsonl").write_text("Exported on Monday\n" + (INPUTS / "events.jsonl").read_text())
    with pytest.raises(InputError, match="line 1: it is not valid JSON"):
        fit_market(tmp_path / "log.jsonl")


def test_ids_in_json_stay_as_they_were_typed(tmp_path):
    ids = dict(zip(SHOP["product"].unique(), [7, "007", 2**64 + 1, 2**64 + 2, "2025-03-10", "[{["], strict=True))
    records = [{**row, "product": ids[row["product"]]} for row in SHOP.to_dict("records")]
    assert set(fit_market(write_lines(tmp_path / "log.jsonl", records)).market.name) == set(map(str, ids.values()))


@pytest.mark.parametrize("written", ["|".join, json.dumps, str, list, ", ".join])
@pytest.mark.quick_cases(0, 1)
def test_a_display_in_one_cell(written):
    rows = [(written(shown), picked, bought) for _, _, shown, picked, bought in displays()]
    assert_as_shop(fit_market(pd.DataFrame(rows, columns=["items", "clicked_item", "purchased_item"])))


def test_a_bar_may_be_part_of_a_name():
    named = SHOP.assign(product=SHOP["product"] + " | Home")
    assert_as_shop(fit_market(named), named.assign(product=named["product"]))
    assert fit_market(named).market.name[0] == "Jar | Home"


def test_a_report_of_totals_loses_its_grand_total_and_its_unset_rows():
    fit = fit_market(INPUTS / "list-report.csv")
    assert fit.market.name == fit_market(SHOP).market.name and "are dropped (3)" in said(fit)


def test_a_sessions_pages_are_split_where_the_positions_restart():
    pages = [("a", 1), ("b", 2), ("c", 1), ("d", 2), ("e", 3)]
    rows = [(session, name, at, int(name == "abcde"[session % 5])) for session in range(50) for name, at in pages]
    log = fit_market(pd.DataFrame(rows, columns=["session", "product", "position", "chosen"])).evidence.log
    assert log.sizes.tolist() == [2, 3] * 50


@pytest.mark.parametrize("column", ["position", "product", "visit", "chosen", "converted"])
def test_a_cell_that_says_it_is_missing_is_a_blank(column):
    log = SHOP.astype(str)
    blank, worded = (fit_market(log.assign(**{column: log[column].mask(log.index == 1, cell)})) for cell in ("", "n/a"))
    assert worded.market == blank.market
