"""The commands tasks and score."""

from dataclasses import asdict
from typing import Any

import click

from cmlapp_agents.episodes.estimates import EXACT
from cmlapp_agents.evaluation.on_tasks import baselines
from cmlapp_agents.evaluation.reference import name_of
from cmlapp_experiments.cli import flags
from cmlapp_experiments.cli.output import show
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, percent
from cmlapp_experiments.tasks import scoring
from cmlapp_gym import Market
from cmlapp_gym.market.tasks import TASKS


@click.command()
@flags.as_json
def tasks(as_json: bool) -> None:
    """The benchmark's tasks, each with its reference and what simple rules and our best agent earn.

    \b
    Examples:
      cmlapp tasks --json
    """
    values, rivals = baselines(), scoring.rivals()
    rows = []
    for name, task in TASKS.items():
        reference, kind, fixed, greedy = values[name]
        shares = (percent(value / reference) for value in (fixed, greedy, rivals[name].simple, rivals[name].best))
        rows.append((name, task.ability, kind, amount(reference), *shares))
    show(
        as_json,
        {
            "rows": [
                {"id": name, **task._asdict(), **values[name]._asdict(), **rivals[name]._asdict()}
                for name, task in TASKS.items()
            ]
        },
        TextTable(("Task", "Tests", "Against", "Reference", "Fixed", "Greedy", "Simple", "Our best"), rows, labels=3),
        "informed is the planner that is told the truth: a yardstick, and no proof.",
        "Simple is the best of fixed, greedy and the sorts, also on what is known so far.",
        "Our best is the planner, or the learner where anything is hidden.",
    )


@click.command()
@click.argument("task")
@flags.agent
@flags.customers
@flags.sample
@flags.as_json
def score(task: str, agent: str, customers: Any, sample: bool, as_json: bool) -> None:
    """An agent's share of a task's reference, on the held-out seeds.

    \b
    Examples:
      cmlapp score CMLAPP-React-v0 --agent planner
      cmlapp score CMLAPP-Explore-v0 --agent my_ppo.zip
    """
    result = scoring.score(agent, task, customers=customers, deterministic=not sample, progress=True)
    reference = name_of(baselines()[result.task].kind, Market.load(TASKS[result.task].market))
    known = result.method if result.method == EXACT else f"Monte Carlo, standard error {result.share_stderr:.2%}"
    if result.customers:
        reference = f"the exact optimum for the customers {result.customers}"
    closes = "" if result.gap_closed is None else f", and closes {percent(result.gap_closed)} of the gap above fixed"
    show(as_json, asdict(result), f"{agent} earns {percent(result.share)} of {reference} ({known}){closes}.")
