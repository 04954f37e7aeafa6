"""Logs as they come. Each file in tests/inputs stands for a kind of fault, and has others of its kind beside it."""

import bz2
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest

from brute_force import INPUTS
from cmlapp_gym import InputError, InputWarning, TooLargeError, best_display, fit_market
from cmlapp_gym.tables import sources
from cmlapp_gym.tables.times import as_seconds, read_times
from cmlapp_shop.logs.log import read_log
from cmlapp_shop.logs.rows import LogOptions

CLEAN = pd.read_csv(INPUTS / "clean.csv")
SHORT = CLEAN[:36]


def fitted(source, **options):
    fit = fit_market(INPUTS / source if isinstance(source, str) else source, **options)
    return fit.market, " ".join(fit.warnings)


def by_name(market, field):
    return dict(zip(market.name, getattr(market, field), strict=True))


def same(one, other):
    return one.replace(warnings=None) == other.replace(warnings=None)


def test_a_product_that_was_seen_once():
    market, said = fitted("seen-once.csv")
    assert 1 - best_display(market).no_purchase < 0.5 and "little evidence: 'Fluke'" in said
    assert 1 - best_display(fitted("seen-once.csv", shrink=False)[0]).no_purchase > 0.9


def test_buyers_only():
    market, said = fitted("buyers-only.csv")
    assert len(best_display(market).ranking) == 3 and 30 < best_display(market).expected_profit < 40
    assert "buyers only" in said and "stays full" in said


def test_a_busy_season():
    market, said = fitted("busy-season.csv")
    assert not market.influenced and "demand changes" in said


TIMES = pd.Timestamp("2025-01-25 09:00") + pd.to_timedelta(CLEAN.visit * 171, "min")
SPELLINGS = {
    "stamps": {"time": TIMES},
    "epoch": {"Timestamp": TIMES.astype("int64")},
    "zones": {
        "time": [
            own.tz_localize("UTC").tz_convert(("Asia/Tokyo", "America/Lima")[own.day % 2]).isoformat() for own in TIMES
        ]
    },
    "two columns": {"date": TIMES.dt.strftime("%d/%m/%Y"), "time": TIMES.dt.strftime("%I:%M %p")},
    **{
        form: {"time": TIMES.dt.strftime(form)}
        for form in ("%d.%m.%y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%b %d, %Y %H:%M", "%Y/%m/%d %H:%M")
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_time_gives_the_order(spelling):
    shuffled = CLEAN.assign(**SPELLINGS[spelling]).sample(frac=1, random_state=0).sort_values("position", kind="stable")
    ours, clean = (read_log(own, LogOptions()) for own in (shuffled, CLEAN))
    assert ours.product.tolist() == clean.product.tolist() and ours.downloads.tolist() == clean.downloads.tolist()


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("13.3.2025 10.30", "2025-03-13 10:30"),
        ("Thu Mar 13 2025 10:30:00 GMT+0200 (Eastern European Time)", "2025-03-13 08:30"),
        ("Thu, 13 Mar 2025 10:30:05 -0500", "2025-03-13 15:30:05"),
        ("March 13th, 2025 at 12:30 am PST", "2025-03-13 08:30"),
        ("Thu Mar 13 10:30:00 UTC 2025", "2025-03-13 10:30"),
        ("2025-03-13 10:30:00.5 UTC", "2025-03-13 10:30:00.5"),
        ("1741861800000000", "2025-03-13 10:30"),
        ("１７４１８６１８０００００", "2025-03-13 10:30"),
        ("20250313", "2025-03-13"),
    ],
)
def test_a_time_is_read_as_it_was_meant(text, utc):
    assert read_times([text], np.array([0])) == pd.Timestamp(utc).timestamp()


@pytest.mark.parametrize(
    "text", ["yesterday", "13.3.2025 25:00", "31.2.2025", "13 March", "2025-03-13 10:30 IST", "13.3.2025 morning"]
)
def test_a_time_that_is_not_understood_is_refused(text):
    with pytest.raises(InputError, match="no date or time"):
        read_times([text], np.array([0]))


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S.%f+02:00", "%Y-%m-%d %H:%M:%S", "%s", "%s%f", "%Y%m%d"])
def test_many_times_are_read_as_few_are(form):
    cells = [*(moment.to_pydatetime().strftime(form) for moment in TIMES[:99]), None]
    few, many = (read_times(each, np.arange(100)) for each in (cells, as_seconds(cells)))
    np.testing.assert_allclose(many, few, rtol=1e-15)


def test_a_long_log_keeps_each_rows_time(tmp_path):
    log = pd.DataFrame({"visit": range(150_000), "product": "Mug", "chosen": np.arange(150_000) % 2})
    seconds = 1_741_000_000 + np.random.default_rng(0).integers(400_000, size=len(log))
    log.assign(time=seconds).to_csv(path := tmp_path / "log.csv", index=False)
    assert read_log(path, LogOptions()).time.tolist() == sorted(seconds)


def test_newest_first():
    log = pd.read_csv(INPUTS / "newest-first.csv")
    in_order = read_log(log.sort_values("time", kind="stable").drop(columns="time"), LogOptions())
    for source in (INPUTS / "newest-first.csv", log.assign(time=log.time.str[:10])):  # dates alone tie within a day
        assert read_log(source, LogOptions()).downloads.tolist() == in_order.downloads.tolist()


def test_a_row_for_none():
    market, said = fitted("none-row.csv")
    assert same(market.replace(profit=1), fitted(CLEAN)[0]) and "picking nothing are dropped (150)" in said


def test_weights():
    assert by_name(fitted("weights.csv")[0], "appeal") == pytest.approx(
        {"Kettle": 20 / 680, "Mug": 300 / 680}, rel=0.05
    )
    twice = pd.concat([CLEAN, CLEAN.assign(visit=CLEAN.visit + 1000)]).assign(downloads=0)
    weighted, scaled, once = (fit_market(CLEAN.assign(weight=own, downloads=0)) for own in (2, 77.7, 1))
    assert weighted.visits == 300 and weighted.stderr["appeal"] == pytest.approx(
        fit_market(twice).stderr["appeal"], rel=1e-3
    )
    assert scaled.stderr["appeal"] == pytest.approx(once.stderr["appeal"], rel=1e-3)


def test_quantities():
    market, said = fitted("quantities.csv")
    assert by_name(market, "profit")["Mug"] == 12 and "for one unit" in said


def test_availability():
    market, said = fitted("availability.csv")
    assert (
        by_name(market, "appeal")["Kettle"] == pytest.approx(0.6, abs=0.1) and "not available are dropped (330)" in said
    )


def test_a_row_for_each_impression():
    assert fitted("row-per-impression.csv")[0].capacity == 3
    lone, joint = fitted(CLEAN.assign(visit=range(450)))[0], fitted(CLEAN)[0]
    assert best_display(lone).no_purchase == pytest.approx(best_display(joint).no_purchase, abs=0.03)


def test_totals():
    market, said = fitted("totals.csv")
    assert not market.influenced and market.capacity == 2 and "totals" in said
    weights = market.appeal * market.visibility  # Kettle was above Mug 900 times
    assert 900 * weights / (1 + weights.sum()) == pytest.approx([210, 90], rel=0.05)
    totals = CLEAN.groupby(["product", "position"]).chosen.agg(impressions="size", clicks="sum").reset_index()
    assert fitted(totals)[0].appeal == pytest.approx(fitted(CLEAN.assign(visit=range(450)))[0].appeal, rel=0.01)


def test_separate_shelves():
    assert "never shown together: 'Hoe', 'Rake'; 'Kettle', 'Mug'" in fitted("separate-shelves.csv")[1]


def test_price_changes():
    market, said = fitted("price-changes.csv")
    assert "The profit varies for 'Kettle': 'Kettle' has from 1 to 8" in said and by_name(market, "profit")["Mug"] == 3


def test_no_positions():
    market, said = fitted("no-position.csv")
    assert market.visibility.tolist() == [1, 1, 1] and "no positions" in said


@pytest.mark.parametrize(
    ("source", "note"),
    [
        ("position-from-0.csv", "count from 0"),
        ("duplicate-row.csv", "exact repeats of a row are dropped (1)"),
        ("compressed.csv.gz", ""),
        (pd.concat([SHORT, SHORT[:1].assign(chosen=0)]), "merged into its picked or first one (1)"),
        (pd.concat([SHORT, SHORT[1:2].assign(position=4)]), "merged into its picked or first one (1)"),
        (SHORT.assign(visit=SHORT.visit // 3), "split into a visit for each display (4)"),
        (SHORT.assign(chosen=SHORT.chosen.replace(0, None)), "a blank is taken as not chosen"),
        (SHORT.assign(chosen=3 * SHORT.chosen), "several clicks on one row"),
        (SHORT.assign(visit=SHORT.visit.where(SHORT.position == 1)), "a blank visit is taken as the one above (24)"),
        (pd.concat([SHORT, SHORT[1:2].assign(product=None, position=4)]), "rows with no product"),
        (
            pd.concat([SHORT, SHORT[:3].assign(visit=99, position=[None, 2, 3])]),
            "whose pick is among them, are dropped (3)",
        ),
        (SHORT.set_axis(["Session ID", "item", "rank", "Clicked"], axis=1), "column 'Clicked' is taken as the chosen"),
    ],
)
def test_these_are_the_short_log(source, note):
    market, said = fitted(source)
    assert same(market, fitted(SHORT)[0]) and note in said


def test_several_picks():
    log = read_log(INPUTS / "two-picks.csv", LogOptions())
    assert (log.visits, log.chosen[:6].tolist()) == (12, [True, False, False, False, True, False])
    assert "a visit for each pick, to the same display (1)" in fitted("two-picks.csv")[1]


def test_every_kind_of_compression(tmp_path, monkeypatch):
    content = (INPUTS / "clean.csv").read_bytes()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("log.csv", content)
    for name, packed in (
        ("a.bz2", bz2.compress(content)),
        ("a.xz", lzma.compress(content)),
        ("a.zst", pyarrow.compress(content, "zstd", asbytes=True)),
    ):
        (tmp_path / name).write_bytes(packed)
    assert all(same(fitted(path)[0], fitted(CLEAN)[0]) for path in tmp_path.iterdir())
    (tmp_path / "cut.xz").write_bytes(lzma.compress(content)[:200])
    with pytest.raises(InputError, match=r"cut\.xz"):
        fit_market(tmp_path / "cut.xz")
    monkeypatch.setattr(sources, "LARGEST_FILE", 2000)
    with pytest.raises(TooLargeError, match="unpacks to over"):
        fit_market(tmp_path / "a.xz")


@pytest.mark.parametrize(
    ("columns", "profit"), [({}, [12, 5, 8, 3]), ({"name": "Handle", "profit": "Variant Price"}, [30, 8, 14, 5])]
)
def test_a_shop_export(columns, profit):
    market, said = fitted(CLEAN, catalogue=INPUTS / "shop-export.csv", columns=columns)
    assert market.profit.tolist() == profit and "variants are merged into their product (1)" in said


def test_variants_that_differ_are_named():
    market, said = fitted(
        CLEAN, catalogue=pd.DataFrame({"name": ["Mug", "Mug", "Kettle", "Tray", "Whisk"], "profit": [2, 4, 1, 1, 1]})
    )
    assert by_name(market, "profit")["Mug"] == 3 and "variants of 'Mug' differ" in said


def test_a_holdout_with_a_new_product():
    fit = fit_market(CLEAN, holdout=INPUTS / "holdout-new-product.csv")
    appeal, theta = by_name(fit.market, "appeal") | {"Ladle": fit.market.appeal.mean()}, fit.market.visibility
    log = pd.read_csv(INPUTS / "holdout-new-product.csv")
    weights = (log["product"].map(appeal) * theta[log.position - 1]).groupby(log.visit)
    chances = (weights.obj * log.chosen).groupby(log.visit).sum().replace(0, 1) / (1 + weights.sum())
    assert fit.holdout_log_likelihood_per_visit == pytest.approx(np.log(chances).mean())
    assert "new products, in 1 of its rows, are scored at the mean appeal: 'Ladle'" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    "extra",
    [
        {"weight": CLEAN["product"].str.len()},
        {"weight": "heavy"},
        {"time": "morning"},
        {"time": np.resize(["02/01/2025", "01/03/2025", "05/02/2025"], 150).repeat(3)},
        {"quantity": CLEAN["product"].str.len()},
        {"available": "soon"},
        {"stock": -1},
        {"purchase": "card"},
    ],
)
def test_a_log_that_the_first_release_read_is_still_read(extra):
    with pytest.warns(InputWarning, match="So that column is not used"):
        assert same(fitted(CLEAN.assign(**extra))[0], fitted(CLEAN)[0])


def test_a_price_list_may_write_an_accent_the_other_way():
    log = pd.DataFrame({"visit": [1, 1, 2, 2], "product": ["Caf\u00e9", "Tea"] * 2, "chosen": [1, 0, 0, 0]})
    market, _ = fitted(log, catalogue=pd.DataFrame({"name": ["Tea", "Cafe\u0301"], "profit": [2, 3]}))
    assert by_name(market, "profit") == {"Caf\u00e9": 3, "Tea": 2}
