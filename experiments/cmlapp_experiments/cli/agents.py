"""The commands evaluate, diagnose and train."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import cmlapp_agents
from cmlapp_agents.agent_folder import CURVE, RECORD, open_folder
from cmlapp_agents.episodes.estimates import EXACT
from cmlapp_agents.evaluation.reference import NO_REFERENCE, as_played, name_of, reference_for
from cmlapp_agents.policies.loading import import_function
from cmlapp_agents.training.train import DEFAULT_STEPS
from cmlapp_experiments.cli import flags
from cmlapp_experiments.cli.output import show
from cmlapp_experiments.comparison.page import reserve_with_market
from cmlapp_experiments.diagnosis import summary
from cmlapp_experiments.diagnosis.diagnose import diagnose as diagnose_agent
from cmlapp_experiments.report.charts import learning_curve
from cmlapp_experiments.report.figures import amount
from cmlapp_experiments.report.writing import chart_paths, write_chart
from cmlapp_gym.market.estimated import if_exact
from cmlapp_gym.market.problem import Problem
from cmlapp_gym.market.tasks import STEPS
from cmlapp_gym.solvers.bound.upper_bound import why_loose
from cmlapp_gym.storage.paths import require_writable

_MOST_MISTAKES = 5


@click.command()
@flags.market
@flags.agent
@flags.forms
@flags.sample
@click.option("--exact", is_flag=True, help="Over every state.")
@flags.whole("--episodes", "By Monte Carlo over this many episodes.")
@flags.seed
@flags.as_json
def evaluate(
    problem: Problem, agent: str, sample: bool, exact: bool, episodes: int | None, as_json: bool, **options: Any
) -> None:
    """An agent's expected profit: exact where that is quick, otherwise by Monte Carlo.

    The agent may also be no-influence: the optimum of this market with influence off.

    \b
    Examples:
      cmlapp evaluate small --agent greedy --exact
      cmlapp evaluate retail --agent runs/ppo --episodes 5000 --seed 1
      cmlapp evaluate small --agent my_ppo.zip --action scores --observation features
    """
    player, market = as_played(agent, problem.market)
    options |= {"deterministic": not sample, "exact": exact or None, "episodes": episodes}
    result = cmlapp_agents.evaluate(player, problem._replace(market=market), progress=True, **options)
    if isinstance(player, str) and player not in (agent, "optimal"):
        agent += f" (the {player}, since the optimum is out of reach)"
    if result.method == EXACT:
        text = f"{agent} earns {result.value:.10g} (exact)."
    else:
        spread = f"standard error {result.stderr:.2g}, Monte Carlo over {result.episodes:,} episodes"
        text = f"{agent} earns {amount(result.value)} ({spread})."
    show(as_json, asdict(result), text, if_exact(market))


@click.command()
@flags.market
@flags.agent
@flags.forms
@flags.sample
@click.option("--against", metavar="AGENT", help="In place of the optimum: adp, a file of its values, or any agent.")
@click.option("--critic", metavar="MODULE:NAME", help="A function from observations to the profit that is expected.")
@click.option("--exact", is_flag=True, help="Over every state.")
@flags.whole("--episodes", "By Monte Carlo over this many episodes.")
@flags.seed
@flags.report
@flags.overwrite
@flags.as_json
def diagnose(problem: Problem, out: Path | None, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Where an agent loses against the optimum, or against learned values: by step, by state, and in its critic.

    \b
    Examples:
      cmlapp diagnose CMLAPP-React-v0 --agent my_ppo.zip --out runs/diagnosis
      cmlapp diagnose small --agent greedy
      cmlapp diagnose shop.toml --agent planner --against shop.npz
    """
    if out:
        reserve_with_market(problem.market, out, overwrite)
    critic, sample, exact = map(options.pop, ("critic", "sample", "exact"))
    options |= {"critic": critic and import_function(critic), "deterministic": not sample, "exact": exact or None}
    found = diagnose_agent(options.pop("agent"), problem, progress=True, **options)
    page = out and found.save(out, overwrite=overwrite)
    show(
        as_json,
        {**summary.as_data(found), "report": page and str(page)},
        str(found),
        summary.stages_table(found),
        summary.mistakes_table(found, _MOST_MISTAKES),
        summary.method(found),
        summary.critic_text(found),
        if_exact(problem.market),
        f"Report: {page}" if page else None,
    )


@click.command()
@flags.market
@click.option("--out", type=flags.PATH, required=True, metavar="DIR", help="The agent's folder.")
@click.option("--algo", metavar="NAME", help="ppo, a2c, sac, td3 or dqn.  [default: ppo]")
@click.option("--action", metavar="FORM", help="ranking, scores, prices or index.  [default: scores; index for dqn]")
@click.option("--observation", metavar="FORM", help="features or products.  [default: by the market]")
@flags.whole("--steps", f"Customers to train on.  [default: {DEFAULT_STEPS}; {STEPS} on a task]")
@flags.whole("--seed", "The seed of the random numbers.  [default: 0]")
@click.option("--resume", is_flag=True, help="Go on from the folder's last checkpoint.")
@flags.overwrite
@flags.as_json
def train(problem: Problem, out: Path, as_json: bool, **options: Any) -> None:
    """Train an agent with Stable-Baselines3. Needs the train extra.

    The folder gets the agent, a learning curve and TensorBoard logs. On a market, the agent is the best
    checkpoint. A task's id keeps the protocol: only what the task gives, and the final policy.

    \b
    Examples:
      cmlapp train small --out runs/ppo
      cmlapp train CMLAPP-React-v0 --out runs/react
      cmlapp train retail --out runs/sac --algo sac --action prices --steps 1e5
    """
    replacing = options["overwrite"] or (out / RECORD).exists()
    if out.is_dir():
        require_writable(chart_paths([CURVE], out), replacing)
    try:
        result = cmlapp_agents.train(problem, out, progress=True, **options)
    except KeyboardInterrupt:
        click.echo("To go on from the last checkpoint, give --resume and no --overwrite.", err=True)
        raise
    market, (record, _) = problem.market, open_folder(out)
    reference = reference_for(market, task=problem.unchanged_task, progress=True)
    fixed, greedy = (cmlapp_agents.evaluate(name, market) for name in ("fixed", "greedy"))
    top = {} if reference is NO_REFERENCE else {reference.kind: reference.value}
    marks = top | {"fixed": fixed.value, "greedy": greedy.value}
    standing = "".join(f" {name_of(kind, market).capitalize()} stands at {amount(top[kind])}." for kind in top)
    kept = cmlapp_agents.evaluate(out, market).value if market.is_drawn or record.task else None
    write_chart(learning_curve(CURVE, record.algo, record, marks, kept), out, replacing)
    if kept is None:
        earned = f"{amount(record.best['value'])} in validation"
    else:
        earned = amount(kept) + " on new draws" * market.is_drawn
    show(
        as_json,
        {
            **asdict(result),
            "folder": str(out),
            "reference": top.get(reference.kind),
            "fixed": fixed.value,
            "greedy": greedy.value,
        },
        f"Trained {record.algo} for {result.steps:,} steps in {result.seconds:.0f} s, into {out}.",
        f"The kept checkpoint, from step {result.best_step:,}, earned {earned}. "
        f"Greedy earns {amount(greedy.value)}, and the agent fixed {amount(fixed.value)}.{standing}",
        why_loose(market) if reference.kind == "bound" else None,
    )
