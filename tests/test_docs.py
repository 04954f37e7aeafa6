"""Run the code in the README and the manual.

A page's blocks share one folder and one namespace. A `toml` or `csv` block is saved under the name that
the line before it ends with. `console` blocks are run; `sh` blocks, which install things, are not.
A high effort is lowered. The page on JAX runs with the tests in JAX. `make test-libraries` runs the recipes whole.
"""

import re
import shlex
import shutil

import pytest

import api_reference
import support_table
from brute_force import ROOT
from cmlapp_agents.policies.torch_settings import seeded
from cmlapp_experiments.benchmarking.baselines import OURS, PLAIN, RECURRENT, WITH_THE_MODEL
from cmlapp_experiments.benchmarking.page import mean_text, means_of, share_text, short
from cmlapp_experiments.benchmarking.published import published
from cmlapp_gym.market.tasks import LARGE, SEEDS, STEPS, TASKS, THIRTEEN
from cmlapp_gym.runtime.threads import one_torch_thread
from libraries.run_recipes import SECTIONS, code_by_section
from publish_runs import IN_JAX, PUBLISHED

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
FIGURE = r"\d[\d,]*\.\d+|\d+"


def is_rounded(figure, value):
    """Whether the text ``figure`` is ``value`` to as many decimals as it has."""
    figure, value = (str(number).replace(",", "") for number in (figure, value))
    return f"{float(value):.{len(figure.partition('.')[2])}f}" == figure


def table_rows(text):
    rows = (line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| "))
    return {row[0].strip("`"): row[1:] for row in reversed(list(rows))}  # the first of each name


def read(page):
    return page.read_text(encoding="utf-8")


FIRST_STEPS = [PAGES[0], *(ROOT / "docs").glob("first-*.md")]  # a newcomer follows these in one folder
OTHERS = [page for page in PAGES if page not in FIRST_STEPS and page.name not in ("recipes.md", "jax.md")]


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
            exec(compile(code.replace("effort=10", "effort=0.1"), pages[0].name, "exec"), namespace)
            printed = re.findall(FIGURE, capsys.readouterr().out)
            stated = re.findall(FIGURE, " ".join(re.findall(r"(?m)^print\(.*  # (.*)$", code)))
            remaining = iter(printed)  # each in its turn
            assert all(any(is_rounded(figure, value) for value in remaining) for figure in stated), (stated, printed)
        elif language == "console":
            for line in code.splitlines():
                result = cmlapp(*shlex.split(line.removeprefix("$ cmlapp ")))
                assert result.code == 0, f"{line}\n{result.err}"
                if "examples/events.csv" in line:
                    assert result.out.splitlines()[0] in text
        elif language != "sh":
            (tmp_path / name).write_text(code, encoding="utf-8")


@pytest.mark.parametrize("title", SECTIONS["sb3-contrib"])
def test_the_recipes_that_need_no_other_library_run(title, capsys):
    """With a hundredth of their training."""
    code = re.sub(r"(learn|for _ in range)\(([\d_]{4,})\)", r"\1(\2 // 100)", code_by_section()[title])
    with seeded(0), one_torch_thread():
        exec(compile(code, title, "exec"), {})
    shares = re.findall(r"([\d.]+)% of the optimum", capsys.readouterr().out)
    assert len(shares) == len(re.findall(r"(?m)^report\(", code)) > 0


def test_the_table_of_tasks_is_what_the_command_prints(cmlapp):
    def figures(text):
        return [re.findall(r"\d[\d,]*\.?\d+", line) for line in text.splitlines() if re.match(r"\W*CMLAPP-", line)]

    assert figures(read(ROOT / "docs" / "tasks.md")) == figures(cmlapp("tasks").out) != []


def test_the_readmes_table_repeats_the_tasks_and_the_benchmarks():
    tasks, trained = (table_rows(read(ROOT / "docs" / name)) for name in ("tasks.md", "benchmarks.md"))
    headline = {
        found[1]: row for name, row in table_rows(read(PAGES[0])).items() if (found := re.search(r"\(`(.+)`\)", name))
    }
    assert len(headline) >= 4
    for preset, (greedy, fixed, ppo, best) in headline.items():
        name = next(name for name, task in TASKS.items() if task.market == preset)
        *_, their_fixed, their_greedy, _, _, _, their_best, _ = tasks[name]
        assert (greedy, fixed, best) == (their_greedy, their_fixed, their_best)
        assert ppo.rstrip("%") == trained[name.split("-")[1]][0].split(" ±")[0]


def test_every_baseline_is_published_as_it_is_defined():
    assert list(published()) == list(PUBLISHED)
    for name, runs in published().items():
        assert (tuple(runs.shares), runs.settings) == (PUBLISHED[name].tasks, PUBLISHED[name].settings)
        assert runs.steps == STEPS and set(map(len, runs.shares.values())) == {SEEDS}


def test_the_tables_of_trained_agents_follow_from_the_published_runs():
    runs = published()
    rows = table_rows(text := read(ROOT / "docs" / "benchmarks.md"))
    for task in TASKS:
        assert rows[short(task)] == [share_text(runs[name], task) for name in (PLAIN, OURS, IN_JAX, WITH_THE_MODEL)]
    for which, tasks in (("thirteen", THIRTEEN), ("first eleven", THIRTEEN[:11]), ("large ones", LARGE)):
        means = [mean_text(means_of(runs[name], tasks)) for name in (PLAIN, OURS, IN_JAX)]
        assert rows[f"Interquartile mean of the {which}"] == [*means, "–"]
    assert f"recurrent PPO earns {share_text(runs[RECURRENT], 'CMLAPP-Memory-v0')}" in text


def test_the_manual_is_short():
    assert sum(len(read(page).split()) for page in PAGES[1:] if page.name != "api.md") <= 22_000


def test_every_figure_in_the_readmes_prose_is_the_one_that_was_measured():
    measured, tasks = (table_rows(read(ROOT / "docs" / name)) for name in ("benchmarks.md", "tasks.md"))

    def first(cell):
        return float(re.search(FIGURE, cell)[0])

    (shops,) = (row for name, row in measured.items() if name.startswith("12 shops"))
    *_, fixed, greedy, _, _, _, _, _ = tasks["CMLAPP-LookAhead-v0"]
    *_, greedy_at_size, _, _, _, best, at_most = tasks["CMLAPP-Breakout-v0"]
    in_their_order = [
        *map(first, (greedy, fixed)),
        *(100 * first(share) / first(at_most) for share in (best, greedy_at_size)),
        *map(first, (measured["30 of N=5, T=30"][2], shops[1])),
        first(measured["solve_dp`, N=5, c=3, T=20 †"][-1]),
        first(measured["A step of 1,024 environments, N=10, c=4"][-1]),
    ]
    prose = "\n".join(line for line in BLOCK.sub("", read(PAGES[0])).splitlines() if not line.startswith("|"))
    stated = re.findall(rf"({FIGURE})[%×]", prose)
    assert all(is_rounded(*pair) for pair in zip(stated, in_their_order, strict=True)), (stated, in_their_order)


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
