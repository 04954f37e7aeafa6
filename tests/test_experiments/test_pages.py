"""Each kind of report, in a browser at desktop and phone width."""

import pytest

from browser import BROWSER, faults_of
from brute_force import INPUTS

pytestmark = pytest.mark.skipif(not BROWSER, reason="there is no Chromium on the PATH, nor in CMLAPP_BROWSER")


@pytest.mark.parametrize(
    "command",
    [
        "compare scarce --horizon 15 --stock 3",
        "compare unknown-quality --horizon 4 --episodes 5",
        "compare small --horizon 5 --appeal-spread 0.6",
        "study paper --quick",
        "study greedy-gap --quick",
        "study musiclab --quick",
        "sweep grid.toml --workers 1",
        "diagnose race --horizon 12 --agent greedy",
        "diagnose retail --horizon 60 --agent greedy --episodes 20",
    ],
)
@pytest.mark.quick_cases(0, 7)
def test_reports(command, cmlapp, tmp_path):
    (tmp_path / "grid.toml").write_text('markets = [{market = "small", horizon = 5}]\nagents = ["greedy", "fixed"]')
    assert faults_of(cmlapp(*command.split(), "--out", "out", "--json").json["report"]) == []


def test_the_report_of_a_fit(cmlapp):
    assert faults_of(cmlapp("fit", INPUTS / "price-changes.csv", "--out", "shop.toml", "--json").json["report"]) == []


def test_faults_are_found(tmp_path):
    policy = """<meta http-equiv="Content-Security-Policy" content="script-src 'none'"><script>1</script>"""
    (tmp_path / "bad.html").write_text(f'{policy}<p style="width: 500px">wide</p><figure></figure><img src="data:,">')
    found = " ".join(faults_of(tmp_path / "bad.html"))
    assert all(fault in found for fault in ("CONSOLE", "no heading", "wide at 360", "empty figure", "broken picture"))
