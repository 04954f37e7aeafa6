"""From a shop's product export to the display that goes back to it."""

import csv

import pandas as pd
import pytest

from brute_force import INPUTS
from cmlapp_gym import InputError, Market, fit_market

SHOP, PRICES = INPUTS / "shop.csv", INPUTS / "prices.csv"
SHOPIFY = """\
Handle,Title,Published,Variant SKU,Variant Inventory Tracker,Variant Inventory Qty,Variant Inventory Policy,\
Variant Price,Variant Compare At Price,Image Src,Cost per item,Status
kettle,Kettle,true,K-1,shopify,3,deny,30.00,40.00,a.png,21.00,active
kettle,,,K-2,shopify,4,deny,30.00,,,21.00,
kettle,,,,,,,,,b.png,,
teapot,Teapot,true,T-1,shopify,-2,continue,20.00,,,13.00,active
jar,Jar,true,J-1,,0,deny,10.00,,,6.00,active
mug,Mug,false,M-1,shopify,9,deny,5.00,,,3.00,active
tray,Tray,true,R-1,shopify,0,deny,8.00,,,5.00,active
whisk,Whisk,true,W-1,shopify,9,deny,3.00,,,,draft
"""
WOOCOMMERCE = """\
ID,Type,SKU,Name,Published,Visibility in catalog,In stock?,Stock,Low stock amount,Backorders allowed?,Sale price,\
Regular price,Parent
1,variable,K,Kettle,1,visible,1,,,0,,,
2,variation,K-1,Kettle - Red,1,visible,1,3,,0,,30,K
3,variation,K-2,Kettle - Blue,1,visible,1,4,,0,,30,id:1
4,simple,T,Teapot,1,visible,backorder,0,,notify,15,20,
5,simple,J,Jar,1,visible,1,,,0,,10,
6,simple,M,Mug,-1,visible,1,9,,0,,5,
7,simple,R,Tray,1,visible,0,,,0,,8,
8,simple,W,Whisk,1,hidden,1,9,,0,,3,
"""
ENDLESS = float("inf")


def by_name(fit, field):
    return dict(zip(fit.market.name, getattr(fit.market, field).tolist(), strict=True))


def advice_for(cmlapp, log, catalogue):
    found = cmlapp("fit", log, "--catalogue", catalogue, "--out", "shop.toml", "--json").json
    return found["advice"], " ".join(found["warnings"])


@pytest.mark.parametrize(("text", "profits"), [(SHOPIFY, [4, 9, 7]), (WOOCOMMERCE, [10, 30, 15])], ids=["shop", "woo"])
def test_product_exports_are_catalogues(text, profits, tmp_path):
    (tmp_path / "products.csv").write_text(text)
    fit = fit_market(SHOP, catalogue=tmp_path / "products.csv")
    assert by_name(fit, "stock") == {"Jar": ENDLESS, "Kettle": 7, "Mug": 0, "Teapot": ENDLESS, "Tray": 0, "Whisk": 0}
    assert [by_name(fit, "profit")[name] for name in ("Jar", "Kettle", "Teapot")] == profits


def test_the_log_may_name_a_products_variants(tmp_path):
    (tmp_path / "products.csv").write_text(SHOPIFY)
    skus = {"Kettle": "K-1", "Mug": "K-2", "Teapot": "T-1", "Jar": "J-1", "Tray": "R-1", "Whisk": "M-1"}
    fit = fit_market(pd.read_csv(SHOP).replace(skus), catalogue=tmp_path / "products.csv")
    assert by_name(fit, "stock") == {"J-1": ENDLESS, "K-1": 3, "K-2": 4, "M-1": 0, "R-1": 0, "T-1": ENDLESS}


@pytest.mark.parametrize(
    "margins",
    [{"margin": ["30%"]}, {"Margin %": [30]}, {"margin_pct": [0.3]}, {"margin": [0.3]}, {"margin": [30], "cost": [14]}],
)
def test_a_margin_in_percent_is_never_a_profit(margins):
    listed = pd.DataFrame({"name": pd.read_csv(PRICES).iloc[:, 0], "price": 20})
    listed = listed.assign(**{header: cell for header, (cell,) in margins.items()})
    assert fit_market(SHOP, catalogue=listed).market.profit == pytest.approx(6)
    if "%" in str(margins) or "pct" in str(margins):
        with pytest.raises(InputError, match="percent"):
            fit_market(SHOP, catalogue=listed.drop(columns="price"))


@pytest.mark.parametrize("catalogue", ["prices.csv", "margin-percent.csv"])
@pytest.mark.quick_cases(0)
def test_the_clean_shop(cmlapp, catalogue):
    advice, _ = advice_for(cmlapp, SHOP, INPUTS / catalogue)
    assert advice["ranking"] == ["Kettle", "Teapot", "Jar"] and advice["profit"]["value"] == pytest.approx(
        1.47, abs=0.01
    )


@pytest.mark.parametrize(
    ("log", "catalogue", "gone", "note"),
    [
        ("shop.csv", "shop-status.csv", {"Kettle", "Teapot"}, "left out of the advice: 'Kettle', 'Teapot'"),
        ("sold-out.csv", "prices.csv", {"Kettle"}, "left out of the advice: 'Kettle'"),
        ("withdrawn.csv", "prices.csv", {"Kettle"}, "last 176 days"),
    ],
)
@pytest.mark.quick_cases(0)
def test_what_cannot_be_had_is_not_advised(cmlapp, log, catalogue, gone, note):
    advice, warnings = advice_for(cmlapp, INPUTS / log, INPUTS / catalogue)
    assert not gone & set(advice["ranking"]) and note in warnings and "scrolled" not in warnings


def test_a_catalogue_can_say_that_a_vanished_product_is_on_sale():
    fit = fit_market(INPUTS / "withdrawn.csv", catalogue=pd.read_csv(PRICES).assign(status="active"))
    assert by_name(fit, "stock")["Kettle"] == ENDLESS


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("is_active", [0, 1]),
        ("stock_status", ["outofstock", "instock"]),
        ("Sold out", ["yes", "no"]),
        ("On hand", [0, 9]),
    ],
)
def test_other_ways_to_say_that_a_product_cannot_be_had(header, cells):
    listed = pd.read_csv(PRICES).assign(**{header: cells * 3})
    stock = by_name(fit_market(SHOP, catalogue=listed), "stock")
    assert [stock[name] > 0 for name in listed.iloc[:, 0]] == [False, True] * 3


def test_stock_is_counted_in_sales():
    assert by_name(fit_market(INPUTS / "packs.csv"), "stock")["Kettle"] == 10


def test_costs_that_are_missing_are_named():
    assert "The cost of 'Tray' is 0" in " ".join(fit_market(SHOP, catalogue=INPUTS / "zero-cost.csv").warnings)
    with pytest.raises(InputError, match=r"cost column 'Cost per item' is empty.*Fill it in"):
        fit_market(SHOP, catalogue=INPUTS / "blank-cost.csv")


def test_the_display_is_exported_with_its_ids_as_typed(cmlapp, tmp_path):
    ids = {"Kettle": "007", "Teapot": "-12", "Jar": 'Jar, "1 l"'}
    for path in (SHOP, PRICES):
        pd.read_csv(path).replace(ids).to_csv(path.name, index=False)
    fit = ["fit", "shop.csv", "--catalogue", "prices.csv", "--out", "shop.toml", "--export"]
    assert cmlapp(*fit, "fit.csv").code == cmlapp("solve", "shop.toml", "--export", "solve.csv").code == 0
    wanted = [["position", "product"], *([str(at), name] for at, name in enumerate(ids.values(), 1))]
    for name in ("fit.csv", "solve.csv"):
        assert list(csv.reader((tmp_path / name).read_text().splitlines())) == wanted
    assert "--overwrite" in cmlapp("solve", "shop.toml", "--export", "fit.csv").err
    assert "already an input" in cmlapp(*fit, "prices.csv", "--overwrite").err


def test_an_id_that_a_spreadsheet_would_run_is_guarded(cmlapp, tmp_path):
    Market(name=["=1+1"], appeal=[1], profit=1).save(tmp_path / "shop.toml")
    assert "apostrophe" in cmlapp("solve", "shop.toml", "--export", "display.csv").err
    assert (tmp_path / "display.csv").read_text().splitlines()[1] == "1,'=1+1"
