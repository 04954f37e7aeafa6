"""The example shop, as trackers and shops' software export it. Each kind of trap comes in more than one spelling."""

import gzip
import json
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from brute_force import INPUTS
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.storage.encoding import TableOptions
from cmlapp_shop.catalogues.price_list import read_price_list
from cmlapp_shop.logs.log import read_log
from cmlapp_shop.logs.rows import LogOptions

EXPORTS, EXAMPLES = INPUTS / "exports", INPUTS.parents[1] / "examples"
LOG, PRODUCTS = EXAMPLES / "events.csv", EXAMPLES / "products.csv"
EVENTS = pd.read_csv(LOG).head(3000)
PLAIN = pd.read_csv(EXPORTS / "plain.csv.gz").head(600)
ENDLESS = float("inf")


def log_of(source, **columns):
    return read_log(source, LogOptions(TableOptions(columns or None)))


def totals(log):
    """The visits; and by product, the sum of its positions, its picks and its sales."""
    return log.visits, [np.bincount(log.product, each).tolist() for each in (log.position, log.chosen, log.sold)]


def records(name, count=2000):
    with gzip.open(EXPORTS / name, "rt") as file:
        return [json.loads(line) for line, _ in zip(file, range(count), strict=False)]


def as_lines(events, tmp_path):
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, events)))
    return tmp_path / "log.jsonl"


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("amplitude-server-orders.jsonl.gz", r"-1 in column 'session_id' is taken as no id \(608\)"),
        ("mixpanel-overlap.jsonl.gz", r"delivered twice, under one id, are dropped \([\d,]+\)"),
        ("posthog.parquet", "'properties.products.product_id' is taken as the product"),
    ],
)
def test_each_tracker_gives_the_examples_visits(name, said):
    log = log_of(EXPORTS / name)
    assert totals(log) == totals(log_of(LOG)) and log.visits == 2500
    assert re.search(said, " ".join(log.notes)) and not log.faults


@pytest.mark.parametrize(
    ("log", "catalogue", "has_saffron"),
    [
        ("amplitude-server-orders.jsonl.gz", "magento-unmanaged.csv", True),
        ("mixpanel-overlap.jsonl.gz", "woo-expired-sale.csv", True),
        ("posthog.parquet", PRODUCTS, True),
        (LOG, "magento-disabled.csv", False),
        (LOG, "bigcommerce-sold-out.csv", False),
    ],
)
@pytest.mark.quick_cases(0, 4)
def test_the_advice(log, catalogue, has_saffron, cmlapp):
    found = cmlapp("fit", EXPORTS / log, "--catalogue", EXPORTS / catalogue, "--out", "shop.toml", "--json").json
    assert ("Saffron" in found["advice"]["ranking"]) == has_saffron
    if has_saffron:
        assert [found["advice"]["verdict"], *found["advice"]["ranking"]] == ["act", "Vanilla", "Saffron", "Olive oil"]
        assert found["advice"]["gain"]["value"] / found["advice"]["logged"]["value"] == pytest.approx(1.15, abs=0.005)
    assert all(check["name"] != "what is on sale" for check in found["checks"])


@pytest.mark.parametrize("gone", [["$insert_id"], ["$insert_id", "uuid", "amplitude_id"]])
def test_a_counter_marks_no_repeat_unless_the_time_is_the_same_too(gone, tmp_path):
    events = records("amplitude-server-orders.jsonl.gz")
    expected = totals(log_of(as_lines(events, tmp_path)))
    counted = [{key: value for key, value in event.items() if key not in gone} for event in events]
    assert totals(log_of(as_lines(counted, tmp_path))) == expected
    assert totals(log_of(as_lines(counted + counted[300:900], tmp_path))) == expected


@pytest.mark.parametrize("starts_again", ["session", "user", "day"])
def test_a_query_id_that_is_a_counter_joins_no_strangers(starts_again):
    visitor, count = np.divmod(EVENTS.session, 96 if starts_again == "day" else 3)
    events = EVENTS.drop(columns="session").assign(request_id=count + 1)
    log = log_of(events if starts_again == "day" else events.assign(**{f"{starts_again}_id": visitor + 1}))
    assert totals(log) == totals(log_of(EVENTS)) and not log.faults
    assert "'request_id' come again" in " ".join(log.notes)


def test_a_real_query_id_holds_its_display_together_across_a_login_or_a_pause():
    events = EVENTS.rename(columns={"session": "request_id"})
    late = events[(events.event == "impression") & (events.position == 1)]
    late = late.assign(time=(pd.to_datetime(late.time) + pd.Timedelta(hours=2)).dt.strftime("%Y-%m-%d %H:%M"))
    events = pd.concat([events, late])
    logs_in = (events.position == 3) & (events.request_id % 4 == 0)
    log = log_of(events.assign(user_id=events.request_id + 10**6 * logs_in))
    assert totals(log) == totals(log_of(EVENTS)) and "come again" not in " ".join(log.notes)


def test_impressions_without_a_session_do_not_make_their_query_a_counter():
    events = EVENTS.assign(request_id=EVENTS.session, session=EVENTS.session.where(EVENTS.position != 1))
    assert totals(log_of(events)) == totals(log_of(EVENTS))


def test_a_counter_that_starts_again_on_each_page_marks_no_repeat():
    later = EVENTS.assign(time=EVENTS.time.str.replace("2026", "2027"))
    twice = pd.concat([each.assign(event_id=each.groupby("session").cumcount()) for each in (EVENTS, later)])
    assert log_of(twice).visits == 2 * log_of(EVENTS).visits


@pytest.mark.parametrize("placeholder", [-1, "0", "server", "00000000-0000-0000-0000-000000000000"])
def test_one_id_for_all_purchases_marks_no_repeat(placeholder):
    is_bought = EVENTS.event == "purchase"
    ids = pd.Series([f"e{row}" for row in EVENTS.index], dtype=object).where(~is_bought, placeholder)
    events = EVENTS.assign(event_id=ids, user_id=EVENTS.session, session=EVENTS.session.where(~is_bought, -1))
    assert totals(log_of(pd.concat([events, events[~is_bought].head(500)]))) == totals(log_of(EVENTS))


@pytest.mark.parametrize("placeholder", [-1, 0, "Guest", 99999])
def test_a_placeholder_joins_no_purchase_to_a_strangers_click(placeholder):
    is_known = EVENTS.session % 2 == 0
    events = EVENTS.assign(user_id=EVENTS.session.astype(object).where(is_known, placeholder))
    events["session"] = EVENTS.session.where(EVENTS.event != "purchase")
    log = log_of(events)
    assert log.sold.sum() == np.sum((EVENTS.event == "purchase") & is_known)
    assert re.match(r"\d+ of \d+ purchases have no click", log.faults[0].text)


@pytest.mark.parametrize("kind", ["click", "purchase"])
@pytest.mark.parametrize("column", ["time", "product", "session"])
def test_losing_many_picks_or_purchases_fails_the_tracking_check(kind, column):
    def losing(every):
        is_lost = (EVENTS.event == kind) & (EVENTS.session % every == 0)
        return log_of(EVENTS.assign(**{column: EVENTS[column].where(~is_lost)}))

    assert f" {kind}s " in losing(3).faults[0].text and not losing(40).faults


def test_a_long_table_that_loses_many_picks_or_sales_fails_it_too():
    is_lost = (PLAIN.chosen == 1) & (PLAIN.visit % 3 == 0)
    assert "clicks are dropped" in log_of(PLAIN.assign(product=PLAIN["product"].where(~is_lost))).faults[0].text
    assert "purchases have no pick" in log_of(PLAIN.assign(chosen=PLAIN.chosen * ~is_lost)).faults[0].text


def test_purchases_that_repeat_far_more_than_impressions_fail_it_too():
    events = EVENTS.assign(event_id=[f"e{row}" for row in EVENTS.index])
    assert "purchases repeat an id" in log_of(pd.concat([events, events[events.event == "purchase"]])).faults[0].text


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "jsonl", "frame", "indented"])
def test_json_in_a_cell_reads_as_json_lines_do(form, tmp_path):
    events = records("mixpanel-overlap.jsonl.gz", 5000)[-400 if form == "xlsx" else 0 :]
    events[-1]["properties"]["world"] = None
    events[-2]["properties"]["late"] = {"field": 1}
    frame = pd.DataFrame(events)
    frame["properties"] = [json.dumps(each, indent=1 if form == "indented" else None) for each in frame.properties]
    path = tmp_path / f"cells.{form}"
    write = {"parquet": frame.to_parquet, "xlsx": frame.to_excel}.get(form, frame.to_csv)
    frame.to_json(path, orient="records", lines=True) if form == "jsonl" else write(path, index=False)
    found, expected = log_of(frame if form == "frame" else path), log_of(as_lines(events, tmp_path))
    assert totals(found) == totals(expected)
    assert [note.partition(": ")[2] for note in found.notes] == [note.partition(": ")[2] for note in expected.notes]


def test_a_list_of_objects_in_a_cell_and_json_that_is_broken():
    events = pd.DataFrame(records("amplitude-server-orders.jsonl.gz", 600))
    inner = pd.DataFrame(list(events.pop("event_properties")))
    flat = events.assign(**inner.assign(products=[json.dumps(each) if each == each else "" for each in inner.products]))
    nested = pd.DataFrame(records("amplitude-server-orders.jsonl.gz", 600))
    assert totals(log_of(flat)) == totals(log_of(nested))
    for last in ('{"a": ', "1}{", '{"a":' * 50 + "1" + "}" * 50):
        with pytest.warns(InputWarning, match=r"column 'extra'.*So that column is taken as text"):
            assert totals(log_of(PLAIN.assign(extra=['{"a": 1}'] * 599 + [last]))) == totals(log_of(PLAIN))


def test_json_lines_without_one_whole_line_are_refused(tmp_path):
    (tmp_path / "log.jsonl").write_text('\n\n{"event": "click", "produ')
    with pytest.warns(InputWarning, match="cut off"), pytest.raises(InputError, match="has no rows"):
        log_of(tmp_path / "log.jsonl")


def listed(**columns):
    """Of Saffron: its profit, its stock and whether it is on sale. Then the doubts, and the notes."""
    frame = pd.read_csv(PRODUCTS).astype(object)
    for header, cells in columns.items():
        usual, its = cells if isinstance(cells, tuple) else (None, cells)
        frame[header] = pd.Series([its if name == "Saffron" else usual for name in frame.name], dtype=object)
    with warnings.catch_warnings(action="ignore"):
        prices = read_price_list(frame, TableOptions(), [], [])
    at = prices.names.index("Saffron")
    stock = ENDLESS if prices.stock is None else prices.stock[at]
    return (round(prices.profit[at], 2), stock, prices.on_sale[at] != 0), prices.doubts, " ".join(prices.notes)


@pytest.mark.parametrize(
    ("dates", "is_on"),
    [
        ({"special_price_to_date": "11/27/23"}, False),
        ({"special_price_from_date": "1/2/23", "special_price_to_date": "1/2/98"}, True),
        ({"Date sale price starts": "2098-01-01 0:00:00"}, False),
        ({"Date sale price starts": "2023-11-24", "Date sale price ends": ""}, True),
        ({"sale_price_effective_date": "2023-11-24T13:00-0800/2023-11-27T15:30-0800"}, False),
        ({"Sale end": pd.Timestamp.now("UTC").strftime("%Y-%m-%d")}, True),
        ({"Sale end": "0000-00-00"}, True),
        ({"Sale end": 45257.5}, False),
        ({"On Sale": ("No", "No")}, False),
        ({"On Sale": ("No", "Yes")}, True),
        ({"On Sale": ("No", "Yes"), "Sale end": "2023-11-27"}, False),
    ],
)
def test_a_sale_price_holds_between_its_dates(dates, is_on):
    (profit, *_), doubts, notes = listed(special_price=6, **dates)
    assert profit == (0.4 if is_on else 8.4) and not doubts and ("has ended" in notes) != is_on


@pytest.mark.parametrize(
    "dates", [{"Sale end": "after Easter"}, {"Promotion valid until": "2023-11-27"}, {"End date": "2023-11-27"}]
)
def test_a_sales_date_that_was_not_read_is_a_doubt(dates):
    (profit, *_), (doubt,), _ = listed(special_price=6, **dates)
    assert profit == 0.4 and next(iter(dates)) in doubt


@pytest.mark.parametrize(
    ("columns", "stock", "is_on_sale"),
    [
        ({"qty": (9, 0), "manage_stock": (1, 0), "is_in_stock": (1, 0)}, ENDLESS, True),
        ({"qty": (9, 0), "manage_stock": 0, "use_config_manage_stock": 1}, 0, True),
        ({"qty": (9, 5), "manage_stock": 1, "is_in_stock": (1, 0)}, 5, False),
        ({"qty": (9, 0), "allow_backorders": (0, 2), "use_config_backorders": 0}, ENDLESS, True),
        ({"qty": (9, 0), "allow_backorders": (0, 1), "use_config_backorders": 1}, 0, True),
        ({"Current Stock": (9, 0), "Inventory Tracking": ("product", "none"), "Low Stock": 3}, ENDLESS, True),
        ({"Current Stock Level": (9, 0), "Track Inventory": "by product"}, 0, True),
        ({"Stock": (9, 0), "Manage stock?": ("yes", "no")}, ENDLESS, True),
        ({"Current Stock": ("5,000", "1,200")}, 1200, True),
        ({"product_online": (1, "2.0")}, ENDLESS, False),
        ({"visibility": ("Catalog, Search", "Not Visible Individually")}, ENDLESS, False),
        ({"visibility": (4, 1)}, ENDLESS, False),
        ({"visibility": (0, 1), "gift_message_available": "No"}, ENDLESS, True),
        ({"Disabled": (0, 1)}, ENDLESS, False),
        ({"quantity": (9, 0), "subtract": (1, 0), "status": (1, 1)}, ENDLESS, True),
        ({"stock": (9, 0), "is_closeout": (1, 0)}, ENDLESS, True),
        ({"quantity": (9, 0), "unlimited": ("false", "true")}, ENDLESS, True),
        ({"Can be Sold": (True, False)}, ENDLESS, False),
    ],
)
def test_one_column_qualifies_another(columns, stock, is_on_sale):
    assert listed(**columns)[:2] == ((8.4, stock, is_on_sale), [])


@pytest.mark.parametrize(
    ("columns", "is_a_doubt"),
    [
        ({"Warehouse qty": (9, 0)}, True),
        ({"Stock": (9, 9), "Stock in Leeds": (9, 0)}, True),
        ({"Stock": (9, 9), "Stock in Leeds": (9, 3)}, False),
        ({"Status": ("active", "active"), "Webshop online": (1, 0)}, True),
        ({"Shown online": ("yes", "yes")}, False),
        ({"Purchasable": ("true", "false")}, True),
        ({"Listed": ("yes", "no")}, True),
        ({"Is retired": (0, 1)}, True),
        ({"Current Stock": (9, 0), "Inventory Tracking": ("product", "variant")}, True),
    ],
)
def test_a_column_that_looks_like_a_status_or_a_stock_is_named(columns, is_a_doubt):
    _, doubts, notes = listed(**columns)
    assert bool(doubts) == is_a_doubt and repr(list(columns)[-1]) in " ".join([notes, *doubts])


TOTALS = PLAIN.groupby(["product", "position"]).agg(impressions=("visit", "size"), chosen=("chosen", "sum"))
LISTS = PLAIN.groupby("visit").apply(
    lambda rows: pd.Series({"product": "|".join(rows["product"]), "chosen": "".join(rows["product"][rows.chosen == 1])})
)
SHAPES = {
    "each product shown": PLAIN.drop(columns="converted"),
    "a table of totals": TOTALS.reset_index(),
    "each event": EVENTS.drop(columns="time"),
    "each display": LISTS,
}
IN_GERMAN = {"visit": "Besuch", "session": "Sitzung Nr", "product": "Artikel", "position": "Platz", "event": "Art"}
IN_GERMAN |= {"chosen": "Gewählt", "impressions": "Aufrufe"}


def refusal_of(source):
    with pytest.raises(InputError) as raised:
        log_of(source)
    return str(raised.value)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kept", [(), ("product", "position"), ("chosen", "event"), ("visit", "impressions")])
def test_a_refusal_gives_all_the_flags_to_paste(shape, kept):
    table = SHAPES[shape].reset_index(drop=True)
    renamed = table.rename(columns={ours: theirs for ours, theirs in IN_GERMAN.items() if ours not in kept})
    text = refusal_of(renamed)
    flags = shlex.split(text.partition("Say: ")[2])
    assert shape in text and set(flags[::2]) == {"--column"}
    assert totals(log_of(renamed, **dict(pair.split("=") for pair in flags[1::2]))) == totals(log_of(table))


def test_a_refusal_names_unknown_events_with_the_columns():
    words = EVENTS.event.map({"impression": "gezeigt", "click": "geklickt", "purchase": "gekauft"})
    assert refusal_of(EVENTS.assign(event=words)).endswith("Say: --event WORD=shown --event WORD=picked")
    both = refusal_of(EVENTS.assign(event=words).rename(columns=IN_GERMAN))
    assert "--column event=Art" in both and both.endswith("--event WORD=shown --event WORD=picked")


def test_a_refusal_asks_for_no_words_that_a_subtype_has():
    names = {"event": "se_action", "product": "se_label", "position": "se_value"}
    structured = EVENTS.rename(columns=names).assign(event="struct")
    assert refusal_of(structured).endswith("Say: --column product=se_label --column position=se_value")
    assert totals(log_of(structured, product="se_label", position="se_value")) == totals(log_of(EVENTS))


def test_what_cannot_be_a_log_is_told_so(tmp_path):
    one_hot = pd.DataFrame(np.eye(48, dtype=int)[np.arange(200) % 48])
    one_hot.to_csv(tmp_path / "bare.csv", header=False, index=False)
    (tmp_path / "noted.csv").write_text("% a user, a world\n% and songs\n" + (tmp_path / "bare.csv").read_text())
    for source in (
        *tmp_path.glob("*.csv"),
        one_hot,
        one_hot.add_prefix("V"),
        PRODUCTS,
        EXPORTS / "magento-disabled.csv",
    ):
        text = refusal_of(source)
        assert "this cannot be a log" in text and "--column" not in text
    PLAIN.drop(columns="product").to_csv(tmp_path / "headless.csv", header=False, index=False)
    assert "Put a row of headers above them" in refusal_of(tmp_path / "headless.csv")
