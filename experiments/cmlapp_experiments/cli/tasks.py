"""The commands tasks, score and benchmark."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from cmlapp_agents.episodes.estimates import EXACT
from cmlapp_agents.evaluation.reference import baselines, name_of
from cmlapp_experiments.benchmarking.benchmark import benchmark as run_benchmark
from cmlapp_experiments.benchmarking.scores import report_of
from cmlapp_experiments.cli import flags
from cmlapp_experiments.cli.output import show, show_report
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, percent
from cmlapp_experiments.report.writing import PAGE
from cmlapp_experiments.tasks import scoring
from cmlapp_experiments.tasks.rivals import rivals as shipped_rivals
from cmlapp_gym import Market
from cmlapp_gym.market.tasks import SEEDS, STEPS, TASKS


@click.command()
@flags.as_json
def tasks(as_json: bool) -> None:
    """The benchmark's tasks, each with its reference and what simple rules and our best agent earn.

    \b
    Examples:
      cmlapp tasks --json
    """
    values, rivals = baselines(), shipped_rivals()
    agents = "Fixed", "Greedy", "Simple", "Thompson", "UCB", "Our best"
    columns = "Task", "Tests", "Against", "Reference", *agents, "At most"
    rows, data = [], []
    for name, task in TASKS.items():
        reference, kind, fixed, greedy = values[name]
        own = rivals[name]
        earned = (fixed, greedy, own.simple, own.thompson, own.mnl_ucb, own.best, own.tighter_bound)
        shares = (percent(value and value / reference) for value in earned)
        rows.append((name, task.ability, kind, amount(reference), *shares))
        data.append({"id": name, **task._asdict(), **values[name]._asdict(), **own._asdict()})
    show(
        as_json,
        {"rows": data},
        TextTable(columns, rows, labels=3),
        "informed is the planner that is told the truth: a yardstick, and no proof. Nor is best-known, which is adp.",
        "At most is a tighter bound than the reference. No policy can earn a higher share.",
        "Simple is the best of fixed, greedy and the sorts, also on what is known so far. None of them explores.",
        "Thompson and UCB are the agents thompson and mnl-ucb, which explore.",
        "Our best is adp where its values ship, the learner where anything is hidden, and otherwise the planner.",
    )


@click.command()
@click.argument("task")
@flags.agent
@click.option("--against", metavar="FILE", help="Learned values from cmlapp adp, as the reference of your market.")
@flags.customers
@flags.sample
@flags.as_json
def score(task: str, agent: str, sample: bool, as_json: bool, **options: Any) -> None:
    """An agent's share of the reference of a task, or of your market, on the held-out seeds.

    \b
    Examples:
      cmlapp score CMLAPP-React-v0 --agent planner
      cmlapp score CMLAPP-Explore-v0 --agent my_ppo.zip
      cmlapp score shop.toml --agent my_ppo.zip
    """
    result = scoring.score(agent, task, deterministic=not sample, progress=True, **options)
    reference = name_of(str(result.reference_kind), Market.load(task, customers="logit"))
    known = result.method if result.method == EXACT else f"Monte Carlo, standard error {result.share_stderr:.2%}"
    if result.customers:
        reference += f" for the customers {result.customers}"
    closes = "" if result.gap_closed is None else f", and closes {percent(result.gap_closed)} of the gap above fixed"
    show(as_json, asdict(result), f"{agent} earns {percent(result.share)} of {reference} ({known}){closes}.")


@click.command()
@click.argument("train", metavar="MODULE:NAME")
@click.option("--tasks", "--task", multiple=True, metavar="ID,…", help="Ids, your markets, or large. May be repeated.")
@flags.whole("--seeds", "Runs on each task.", default=SEEDS)
@flags.whole("--steps", "The budget of each run.", default=STEPS)
@click.option("--out", type=flags.PATH, metavar="DIR", help="Keep each finished run here, and write report.html.")
@click.option("--resume/--no-resume", default=True, help="Whether to take the saved runs whose code is unchanged.")
@flags.cluster
@flags.overwrite
@flags.as_json
def benchmark(train: str, tasks: tuple[str, ...], out: Path | None, as_json: bool, **options: Any) -> int:
    """Run your function train(task, seed, steps) under the protocol, and set its shares beside ours.

    The function returns a policy, and loading it runs its code. With --out, a rerun does only what is missing. If a
    run fails, the others go on, it counts as a share of 0, and the exit code is 1.

    \b
    Examples:
      cmlapp benchmark mine:train --out runs/mine
      cmlapp benchmark mine.py:train --tasks CMLAPP-React-v0 --seeds 2 --steps 2e4
      cmlapp benchmark mine:train --tasks large
    """
    listed = [task.strip() for given in tasks for task in given.split(",")]
    scores = run_benchmark(
        train, tasks="large" if listed == ["large"] else listed or None, out=out, progress=True, **options
    )
    return show_report(report_of(scores), out and out / PAGE, as_json)
