"""Any input gives a market that can be solved, or our own error."""

import math
from collections import Counter

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from brute_force import MARKETS, displays, one_step
from cmlapp_gym import InputError, Market, best_display, fit_market
from cmlapp_gym.market.fields.declared import FIELDS, PRODUCT_FIELDS, SETTINGS
from cmlapp_gym.tables.cells import as_number

pytestmark = pytest.mark.filterwarnings("ignore::cmlapp_gym.InputWarning", "error::RuntimeWarning")

WORDS = st.sampled_from(["linear", "power:1,2", "table:", "log:nan", "exactly", "stop", "kind", "values", "", "\0"])
ATOMS = st.floats() | st.integers(-2, 5) | st.integers() | st.booleans() | st.text(max_size=5) | WORDS | st.dates()
ANYTHING = st.recursive(
    ATOMS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2), max_leaves=5
)
NUMBERS = st.integers(0, 2) | st.floats(0, 1) | st.sampled_from([1e-50, 1e15, 1e50, 1e100])
# Values of the right kind, at the edges of their ranges and past them. The other fields take numbers.
LIKELY = {
    **dict.fromkeys(PRODUCT_FIELDS, st.lists(NUMBERS, min_size=2, max_size=2)),
    **dict.fromkeys(("name", "category", "warnings"), st.lists(st.text(max_size=3), min_size=2, max_size=2)),
    "visibility": st.lists(NUMBERS, min_size=1, max_size=3),
    "influence": st.sampled_from(["linear", "power:1e50,2", "log:3", "table:0,1e100"]),
    "display": st.just("exactly"),
    "no_purchase": st.just("stop"),
    "draw": st.sampled_from(["shown", "hidden"]),
    "verdict": st.just("test"),
    "personalised": st.booleans(),
    "segments": st.lists(NUMBERS, max_size=2).map(
        lambda shares: [{"name": f"s{index}", "share": share} for index, share in enumerate(shares)]
    ),
}


def changes(keys, likely=LIKELY):
    """One or two of these keys, whose values are mostly likely ones."""

    def change(key):
        values = st.integers(0, 3).flatmap(lambda roll: likely.get(key, NUMBERS) if roll < 3 else ANYTHING)
        return st.tuples(st.just(key), values)

    return st.lists(st.sampled_from(list(keys)).flatmap(change), min_size=1, max_size=2).map(dict)


SPLICES = st.lists(
    st.tuples(
        st.integers(0, 250),
        st.integers(0, 2),
        st.binary(max_size=3)
        | st.text('",;\t\r\n.-e%$(19 []=', max_size=4).map(str.encode)
        | st.sampled_from([b"1", b" "]),
    ),
    min_size=1,
    max_size=2,
)
CATALOGUE = b"name,appeal,profit,conversion,downloads\na,0.5,1234.5,7%,3\nb,1.25,-2,1,1000\n"
LOG = b"visit,product,position,chosen,world,profit\n1,x,1,1,w,2\n1,y,2,0,w,\n2,y,1,0,w,\n2,x,2,0,w,\n3,y,1,1,w,3\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("inputs")


def require_solved_or_refused(load, *inputs, examples=200):
    """A test that only met refusals would show nothing, so a fair share of the inputs must end each way."""
    outcomes = Counter()

    @settings(max_examples=examples)
    @given(st.tuples(*inputs))
    def attempt(given):
        try:
            market = load(*given)
        except InputError:
            outcomes["refused"] += 1
            return
        best = best_display(market, segment=0 if market.personalised else None).expected_profit
        assert math.isfinite(best)
        if market.n_products < 5 and not (market.segments or market.allowed.has_rules):
            most = max(one_step(market, display, market.downloads) for display in displays(market))
            assert best == pytest.approx(most, rel=1e-9, abs=1e-9 * abs(market.profit).max())
        outcomes["solved"] += 1

    attempt()
    assert min(outcomes["solved"], outcomes["refused"]) >= outcomes.total() / 8, outcomes


def damaged(path, content, splices):
    for at, length, insert in splices:
        at %= len(content) + 1
        content = content[:at] + insert + content[at + length :]
    path.write_bytes(content)
    return path


def test_fields():
    require_solved_or_refused(lambda fields: Market(**{"appeal": [1, 2], "profit": [3, 4]} | fields), changes(FIELDS))


def test_market_files(folder):
    def load(fields):
        products = {"appeal": [1, 2], "profit": [3, 4]} | {key: fields[key] for key in fields if key in PRODUCT_FIELDS}
        content = {"products": products} | {key: fields[key] for key in fields if key not in PRODUCT_FIELDS}
        (folder / "market.toml").write_text(tomli_w.dumps(content), encoding="utf-8")
        return Market.load(folder / "market.toml")

    require_solved_or_refused(load, changes([*SETTINGS, *PRODUCT_FIELDS, "format", "products", "catalogue"]))


def test_damaged_market_files(folder):
    content = (MARKETS / "tiny.toml").read_bytes()
    require_solved_or_refused(lambda splices: Market.load(damaged(folder / "market.toml", content, splices)), SPLICES)


def test_damaged_catalogues(folder):
    require_solved_or_refused(lambda splices: Market.load(damaged(folder / "list.csv", CATALOGUE, splices)), SPLICES)


def test_damaged_logs(folder):
    require_solved_or_refused(lambda splices: fit_market(damaged(folder / "log.csv", LOG, splices)).market, SPLICES)


def test_reading_options(folder):
    likely = {
        "columns": st.sampled_from([{"profit": "downloads"}, {"appeal": "appeal"}, {"profit": 3}]),
        "encoding": st.sampled_from(["utf-8", "cp1251", "latin-1", "hex", "utf-16", "idna"]),
        "decimal": st.sampled_from(".,"),
        "sheet": st.sampled_from([None, "Sheet1"]),
    }
    path = damaged(folder / "list.csv", CATALOGUE, [])
    require_solved_or_refused(lambda options: Market.load(path, **options), changes(likely, likely))


@given(
    st.integers(-(10**14), 10**14), st.sampled_from([",.", ".,", " ,", "'."]), st.sampled_from(["{}", "${}", "{} €"])
)
def test_dressed_numbers_keep_their_value(cents, marks, dress):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    reading = as_number(dress.format(text))
    assert (reading.point if marks[1] == "." else reading.comma) == cents / 100
