"""What a sheet shows its user is what we read, or we refuse it by name."""

import datetime
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

from brute_force import INPUTS
from cmlapp_gym import InputError, InputWarning, Market, fit_market


def catalogue(tmp_path, **cells):
    """Two products, with some cells replaced by a value or by (value, number format)."""
    book = openpyxl.Workbook()
    for row in (["name", "appeal", "profit", "notes"], ["Tea", 1, 1], ["Bread", 2, 3]):
        book.active.append(row)
    for place, given in cells.items():
        book.active[place], book.active[place].number_format = given if isinstance(given, tuple) else (given, "General")
    book.save(tmp_path / "list.xlsx")
    return tmp_path / "list.xlsx"


def rewritten(path, *changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            for pattern, new in changes:
                text = re.sub(pattern, new, text)
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize("name", ["formula-placeholder.xlsx", "formula-row.xlsx"])
def test_formulas_that_were_never_calculated_are_refused(name):
    with pytest.raises(InputError, match=r"row [23], column '\w+' is a formula that was never calculated. Open"):
        Market.load(INPUTS / name)


def test_calculated_formulas_are_read(tmp_path):
    path = catalogue(tmp_path, C2="=1-1", C3="=1+1", A4='=""', D2="=1/0")
    results = [
        (r"1-1</f><v ?/>", "1-1</f><v>0</v>"),
        (r"1\+1</f><v ?/>", "1+1</f><v>2</v>"),
        ('r="A4"', 'r="A4" t="str"'),
    ]
    assert Market.load(rewritten(path, *results, ('fullCalcOnLoad="1"', ""))).profit.tolist() == [0, 2]


def test_a_percent_sign_that_is_only_text():
    assert Market.load(INPUTS / "literal-percent.xlsx").conversion.tolist() == [0.008, 0.005]


@pytest.mark.parametrize(
    ("value", "code", "shown"),
    [
        (0.07, "0.0%", 0.07),
        (7, "0\\%", 0.07),
        (7, '0.0" %"', 0.07),
        (1234.567, "#,##0.00", 1234.567),
        (1234.5, "0.00E+00", 1234.5),
        (1.5, "# ?/?", 1.5),
        (-2, '_("$"* #,##0.00_);_("$"* \\(#,##0.00\\);_("$"* "-"??_);_(@_)', -2),
        (0, '_("$"* #,##0.00_);_("$"* \\(#,##0.00\\);_("$"* "-"??_);_(@_)', 0),
        (-2, "0.00;[Red]0.00", -2),
        (5, '#,##0.00\\ "Kč"', 5),
        (5, "#,##0.00\\ [$kr.-406]", 5),
        (5, '[>=1000]0,"K";0', 5),
    ],
)
def test_numbers_as_shown(value, code, shown, tmp_path):
    assert Market.load(catalogue(tmp_path, C2=(value, code))).profit[0] == shown


@pytest.mark.parametrize(
    ("cell", "name"),
    [
        ((7, '"SKU-"000'), "SKU-007"),
        ((12345, "000-000"), "012-345"),
        ((1234, "00"), "1234"),
        (True, "TRUE"),
        (7.0, "7"),
    ],
)
def test_names_as_shown(cell, name, tmp_path):
    assert Market.load(catalogue(tmp_path, A2=cell, A3=1)).name == (name, "1")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"C3": (12000, "#,##0,")}, "another number"),
        ({"C3": (5000, '[>=1000]0,"K";0')}, "another number"),
        ({"C3": (5, '0"k"')}, "another number"),
        ({"C3": (5, '0".00"')}, "another number"),
        ({"C3": (0.5, "0%%")}, "another number"),
        ({"C3": (5, ";;;")}, "hides"),
        ({"C3": (-5, "0;0")}, "hides"),
        ({"C2": (1, '"$"0.00'), "C3": (1, "0.00 [$€-407]")}, "an earlier row is in $"),
        ({"C3": True}, "'TRUE', but must be a number"),
        ({"A3": "#N/A"}, "the error #N/A"),
        ({"C3": "#DIV/0!"}, "the error #DIV/0!"),
        ({"A3": (datetime.date(2026, 3, 1), "d-mmm")}, "holds as a date"),
        ({"C3": (1.5, "d.m")}, "must be a number"),
    ],
)
def test_what_cannot_be_read_as_shown_is_refused(cells, message, tmp_path):
    with pytest.raises(InputError, match=f"row 3, column .*{re.escape(message)}"):
        Market.load(catalogue(tmp_path, **cells))


def test_merged_cells_hidden_rows_and_hidden_sheets(tmp_path):
    book = openpyxl.load_workbook(path := catalogue(tmp_path, C2=9, D3="#REF!"))
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.active.merge_cells("C2:C3")
    book.active.row_dimensions[3].hidden = True
    book.save(path)
    with pytest.warns(InputWarning, match="1 hidden rows"):
        assert Market.load(path).profit.tolist() == [9, 9]


def test_true_is_not_one_in_a_frame():
    with pytest.raises(InputError, match="row 2, column 'profit' is 'True'"):
        Market.load(pd.DataFrame({"appeal": [1, 1], "profit": pd.Series([1, True], dtype=object)}))


def test_parquet_decimals():
    found, clean = (fit_market(INPUTS / name).market for name in ("decimals.parquet", "clean.csv"))
    assert found.name == ("7", "8", "9", "10")
    assert sorted(found.appeal) == pytest.approx(sorted(clean.appeal), rel=1e-3)
