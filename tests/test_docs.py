"""Run the code in the README and the manual.

A page's blocks share one folder and one namespace. A `toml` or `csv` block is saved under the name that
the line before it ends with. `console` blocks are run; `sh` blocks, which install things, are not.
The recipes need other libraries, so `make test-libraries` runs them.
"""

import re
import shlex
import shutil

import pytest

import api_reference
import support_table
from brute_force import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


FIRST_STEPS = [PAGES[0], *(ROOT / "docs").glob("first-*.md")]  # a newcomer follows these in one folder
OTHERS = [page for page in PAGES if page not in FIRST_STEPS and page.name != "recipes.md"]


@pytest.mark.parametrize(
    "pages",
    [FIRST_STEPS, *([page] for page in OTHERS if re.search("```(python|console)", read(page)))],
    ids=lambda pages: pages[0].name,
)
def test_the_code_runs_and_prints_the_figures_in_its_comments(pages, cmlapp, tmp_path, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    namespace, text = {}, "\n".join(map(read, pages))
    for name, language, code in BLOCK.findall(text):
        assert language in ("python", "console", "toml", "csv", "sh")
        if language == "python":
            exec(compile(code, pages[0].name, "exec"), namespace)
            printed = capsys.readouterr().out.split()
            if stated := [float(figure) for pair in re.findall(r"# ([\d.]+), ([\d.]+)", code) for figure in pair]:
                assert list(map(float, printed[-len(stated) :])) == pytest.approx(stated, abs=0.0005)
        elif language == "console":
            for line in code.splitlines():
                result = cmlapp(*shlex.split(line.removeprefix("$ cmlapp ")))
                assert result.code == 0, f"{line}\n{result.err}"
                if "examples/events.csv" in line:
                    assert result.out.splitlines()[0] in text
        elif language != "sh":
            (tmp_path / name).write_text(code, encoding="utf-8")


def test_the_table_of_tasks_is_what_the_command_prints(cmlapp):
    def figures(text):
        return [re.findall(r"\d[\d,]*\.?\d+", line) for line in text.splitlines() if re.match(r"\W*CMLAPP-", line)]

    assert figures(read(ROOT / "docs" / "tasks.md")) == figures(cmlapp("tasks").out) != []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            assert anchor in [title.lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.+)", read(path))]


@pytest.mark.parametrize("tool", [api_reference, support_table])
def test_the_written_pages_are_up_to_date(tool):
    assert read(tool.PAGE) == tool.page(), "run `make docs`"
