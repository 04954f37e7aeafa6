"""Catalogues as people save them."""

import re

import openpyxl
import pandas as pd
import polars as pl
import pytest

from cmlapp_gym import InputError, InputWarning, Market, TooLargeError
from cmlapp_gym.market import catalogue
from cmlapp_gym.storage.encoding import TableOptions
from cmlapp_gym.tables.table import InputTable

COLUMNS = {
    "name": ["007", "NA", "4710154012144", "Café"],
    "appeal": [0.5, 1.25, 2.0, 0.059],
    "profit": [1234.5, -2.0, 3.0, 10.0],
    "conversion": [0.07, 1.0, 0.5, 0.125],
}
EXPECTED = Market(**COLUMNS)
CLEAN = "name,appeal,profit,conversion\n007,0.5,1234.5,0.07\nNA,1.25,-2,1\n4710154012144,2,3,0.5\nCafé,0.059,10,0.125\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": GERMAN,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + GERMAN,
    "sep line of its own mark": "sep=^\n" + CLEAN.replace(",", "^"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "currency and thousands": CLEAN.replace("1234.5", '"$1,234.50"').replace("-2", "-$2.00"),
    "accounting negatives": CLEAN.replace("-2", "(2.00)"),
    "euros": GERMAN.replace("1234,5", "1.234,50 €").replace("-2", "\u22122,00\u00a0€"),
    "spaced thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "swiss thousands": CLEAN.replace("1234.5", "CHF 1'234.50"),
    "full-width digits": CLEAN.replace("0.059", "０．０５９"),
    "exponents": CLEAN.replace("0.059", "5.9E-02"),
    "percentages": CLEAN.replace("0.07", "7%").replace("-2,1", "-2,100%").replace("0.125", "12.5 %"),
    "header case and spacing": CLEAN.replace("name,appeal,profit", " Product Name ,APPEAL,Profit (EUR)"),
    "title": "Prices, as of May\n\n" + CLEAN,
    "title over semicolons": "Prices, as of May;;;\n;;;\n" + GERMAN,
    "empty rows": CLEAN.replace("\nNA", "\n\n,,,\nNA") + "\n  \n,,,\n",
    "extra columns": re.sub(r"(?m)^(.+)$", r'x,\1,"a, b",', CLEAN),
}


def load(tmp_path, content, encoding="utf-8", name="list.csv", **options):
    (tmp_path / name).write_bytes(content.encode(encoding))
    return Market.load(tmp_path / name, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form, tmp_path):
    assert load(tmp_path, FORMS[form]) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(encoding, tmp_path):
    assert load(tmp_path, FORMS["tabs"], encoding, "list.tsv") == EXPECTED


def test_windows_1252_is_read_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert load(tmp_path, GERMAN.replace("1234,5", "1.234,5 €"), "cp1252") == EXPECTED


@pytest.mark.parametrize(("name", "encoding"), [("Чайник", "cp1251"), ("東京の茶", "shift_jis"), ("Masło", "cp1250")])
def test_other_code_pages_must_be_named(name, encoding, tmp_path):
    (tmp_path / "list.csv").write_bytes(CLEAN.replace("Café", name).encode(encoding))
    with pytest.raises(InputError, match="--encoding"):
        Market.load(tmp_path / "list.csv")
    assert Market.load(tmp_path / "list.csv", encoding=encoding).name[3] == name


def workbook(path, *titles):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for title in titles:
        sheet = book.create_sheet(title)
        for row in (["Prices"], [], ["Name", "Appeal", "Profit", "Conversion %"], *zip(*COLUMNS.values(), strict=True)):
            sheet.append(row)
        sheet["A4"], sheet["A4"].number_format, sheet["A6"] = 7, "000", 4710154012144
        for cell in sheet["D"][3:]:
            cell.number_format = "0.0%"
    book.save(path)
    return path


def test_workbooks(tmp_path):
    assert Market.load(workbook(tmp_path / "one.xlsx", "May")) == EXPECTED
    with pytest.raises(InputError, match="--sheet"):
        Market.load(workbook(tmp_path / "two.xlsx", "May", "June"))
    assert Market.load(tmp_path / "two.xlsx", sheet="June") == EXPECTED


def test_parquet_and_frames(tmp_path):
    pl.DataFrame(COLUMNS).write_parquet(tmp_path / "list.parquet")
    frame = pd.DataFrame(COLUMNS)
    for source in (
        tmp_path / "list.parquet",
        pl.DataFrame(COLUMNS),
        frame,
        frame.set_index("name"),
        frame.convert_dtypes(),
    ):
        assert Market.load(source) == EXPECTED
    with pytest.raises(InputError, match="the frame, row 2, column 'profit' is empty"):
        Market.load(frame.assign(profit=[1, None, 2, 3]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.25", "abc"), "row 3, column 'appeal' is 'abc', but must be a number"),
        (CLEAN.replace("1.25", "NaN"), "row 3, column 'appeal' is 'NaN'"),
        (CLEAN.replace("1.25", "1e-999"), "row 3, column 'appeal'"),
        ("Title\n\n" + CLEAN.replace("1.25", "-1"), "row 5, column 'appeal' is -1"),
        (CLEAN.replace("1.25", ""), "row 3, column 'appeal' is empty"),
        (CLEAN.replace("0.07", "7"), "row 2, column 'conversion' is 7"),
        (CLEAN.replace("1.25", "1,25"), "row 3: 5 cells under 4 headers"),
        (CLEAN.replace("1.25", '"1,25"'), "row 3, column 'appeal' is '1,25', but an earlier row has the decimal mark"),
        (CLEAN.replace("NA", '"NA'), "quotation mark"),
        (CLEAN.replace("NA", "007"), "row 3, column 'name' repeats the name '007'"),
        (
            CLEAN.replace("-2", "€2").replace("1234.5", "$1"),
            "row 3, column 'profit' is '€2', but an earlier row is in $",
        ),
        (CLEAN.replace("appeal", "Utility"), "column 'Utility' is ambiguous"),
        (CLEAN.replace("appeal", "quality"), "column 'quality' is ambiguous"),
        (CLEAN.replace("conversion", "Profit"), "columns 3 and 4 are both"),
        (CLEAN.replace("conversion", "log appeal"), "keep one of appeal and log_appeal"),
        (CLEAN.replace("conversion", "conversion %"), "a share or a percentage"),
        (CLEAN.replace("profit", "price"), "needs a column profit"),
        (CLEAN + "Total,3.809,1245.5,1\n", "row of totals"),
        ("appeal;profit\n1;1.234\n", "row 2, column 'profit' is '1.234', which may hold decimals or thousands"),
        ('appeal,profit\n1,"1,234"\n', "may hold decimals or thousands"),
        ("appeal,profit\n", "no rows"),
        ("", "is empty"),
        (CLEAN.replace("NA", "N\0A"), "NUL character"),
        ("PAR1 and no more", "cannot be read as Parquet"),
        ("PK\x03\x04 and no more", "cannot be read as an xlsx"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=f"list.csv.*{re.escape(message)}"):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "options", "profit"),
    [
        ("appeal,profit\n1,1.234\n", {}, 1.234),
        ("appeal;profit\n0,5;1.234\n", {}, 1234),
        ("appeal;profit\n0,5;1,234\n", {}, 1.234),
        ('appeal,profit\n0.5,"1,234"\n', {}, 1234),
        ("appeal;profit\n1;1.234\n", {"decimal": ","}, 1234),
        ("appeal;profit\n1;1.234\n", {"decimal": "."}, 1.234),
    ],
)
def test_other_cells_or_an_option_settle_the_decimal_mark(content, options, profit, tmp_path):
    assert load(tmp_path, content, **options).profit[0] == profit


def test_percent_in_the_header(tmp_path):
    assert load(tmp_path, "appeal,profit,Conversion (%)\n1,1,0.5\n1,1,25\n").conversion.tolist() == [0.005, 0.25]


def test_columns_can_be_mapped(tmp_path):
    content = CLEAN.replace("name,appeal,profit", "商品,utility,Net margin")
    assert load(tmp_path, content, columns={"name": "商品", "appeal": "utility", "profit": "net margin"}) == EXPECTED
    with pytest.raises(InputError, match="no column 'Margin'"):
        load(tmp_path, content, columns={"profit": "Margin"})


def test_a_misspelt_optional_column_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(InputWarning, match="'convertion' was ignored"):
        load(tmp_path, CLEAN.replace("conversion", "convertion"))


def test_too_many_rows_are_refused(tmp_path):
    (tmp_path / "list.csv").write_text("appeal,profit\n" + "1,1\n" * 200)
    with pytest.raises(TooLargeError, match="more than 100 rows"):
        InputTable(tmp_path / "list.csv", catalogue.CATALOGUE._replace(most_rows=100), TableOptions())
