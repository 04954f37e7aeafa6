"""Any input gives a market that can be solved, or our own error."""

import math
from contextlib import suppress

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from brute_force import MARKETS
from cmlapp_gym import InputError, Market, best_display, fit_market
from cmlapp_gym.market.fields.declared import FIELDS
from cmlapp_gym.tables.cells import as_number

pytestmark = pytest.mark.filterwarnings("ignore::cmlapp_gym.InputWarning", "error::RuntimeWarning")

WORDS = st.sampled_from(["linear", "power:1,2", "table:", "log:nan", "exactly", "stop", "kind", "values", "", "\0"])
ATOMS = st.floats() | st.integers(-2, 5) | st.integers() | st.booleans() | st.text(max_size=5) | WORDS | st.dates()
VALUES = st.recursive(
    ATOMS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2), max_leaves=5
)
CHANGES = st.dictionaries(st.sampled_from(list(FIELDS)), VALUES, max_size=2)
SPLICES = st.lists(
    st.tuples(
        st.integers(0, 250),
        st.integers(0, 4),
        st.binary(max_size=3) | st.text('",;\t\r\n.-e%$(19 []=', max_size=4).map(str.encode),
    ),
    min_size=1,
    max_size=3,
)
CATALOGUE = b"name,appeal,profit,conversion,downloads\na,0.5,1234.5,7%,3\nb,1.25,-2,1,1000\n"
LOG = b"visit,product,position,chosen,world,profit\n1,x,1,1,w,2\n1,y,2,0,w,\n2,y,1,0,w,\n2,x,2,0,w,\n3,y,1,1,w,3\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("inputs")


def solvable_or_refused(load):
    with suppress(InputError):
        assert math.isfinite(best_display(load()).expected_profit)


def damaged(path, content, splices):
    for at, length, insert in splices:
        at %= len(content) + 1
        content = content[:at] + insert + content[at + length :]
    path.write_bytes(content)
    return path


@given(CHANGES)
def test_fields(changes):
    solvable_or_refused(lambda: Market(**{"appeal": [1, 2], "profit": [3, 4]} | changes))


@given(st.dictionaries(st.sampled_from([*FIELDS, "format", "products", "catalogue"]), VALUES, max_size=2), CHANGES)
def test_market_files(folder, settings, products):
    content = {"products": {"appeal": [1, 2], "profit": [3, 4]} | products} | settings
    (folder / "market.toml").write_text(tomli_w.dumps(content), encoding="utf-8")
    solvable_or_refused(lambda: Market.load(folder / "market.toml"))


@given(SPLICES)
def test_damaged_market_files(folder, splices):
    path = damaged(folder / "market.toml", (MARKETS / "tiny.toml").read_bytes(), splices)
    solvable_or_refused(lambda: Market.load(path))


@given(SPLICES)
def test_damaged_catalogues(folder, splices):
    solvable_or_refused(lambda: Market.load(damaged(folder / "list.csv", CATALOGUE, splices)))


@given(SPLICES)
def test_damaged_logs(folder, splices):
    solvable_or_refused(lambda: fit_market(damaged(folder / "log.csv", LOG, splices)).market)


@given(
    st.dictionaries(
        st.sampled_from(["columns", "encoding", "decimal", "sheet"]),
        VALUES | st.sampled_from(["hex", "utf-16", "idna", {"profit": 3}]),
    )
)
def test_reading_options(folder, options):
    solvable_or_refused(lambda: Market.load(damaged(folder / "list.csv", CATALOGUE, []), **options))


@given(
    st.integers(-(10**14), 10**14), st.sampled_from([",.", ".,", " ,", "'."]), st.sampled_from(["{}", "${}", "{} €"])
)
def test_dressed_numbers_keep_their_value(cents, marks, dress):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    reading = as_number(dress.format(text))
    assert (reading.point if marks[1] == "." else reading.comma) == cents / 100
