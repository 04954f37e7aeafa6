"""The report of a diagnosis."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cmlapp_agents.agent_folder import holds_market
from cmlapp_agents.installation import versions
from cmlapp_experiments.comparison.page import market_file_in
from cmlapp_experiments.comparison.traces import leaders
from cmlapp_experiments.diagnosis import summary
from cmlapp_experiments.diagnosis.findings import Findings
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Records, Report, Section
from cmlapp_experiments.report.figures import half_width
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.solvers.blocks import centres, even_edges

_MOST_PERIODS = 60
_MOST_MISTAKES = 10
_MOST_DRAWN, _MOST_LISTED = 8, 100  # products
_STEP = "Step: the customers so far"


def diagnosis_report(found: Findings, folder: Path) -> Report:
    market, data = found.market, summary.as_data(found)
    edges = even_edges(market.horizon, _MOST_PERIODS)
    sections = [_loss(found, edges), *_mistakes(found), _exposure(found, edges), *_critic(found, edges)]
    if notes := [
        *found.notes,
        *([f"The customers are {market.customers_text}."] if market.has_other_customers else []),
    ]:
        sections.append(Section("Notes", "", points=notes))
    tables = {"exposure": _exposure_records(found, edges)} | (
        {"mistakes": _mistake_records(found)} if found.mistakes else {}
    )
    markets = {} if holds_market(folder, market) else {market_file_in(folder, market): market}
    data |= {"rows": _step_records(found), "versions": versions()}
    return Report(f"Where {found.agent} loses", data["finding"], sections, data, tables, markets)


def _by_period(values: Floats, edges: Ints) -> Floats:
    """The mean over each one's steps."""
    return (np.add.reduceat(values, edges[:-1]).T / np.diff(edges)).T


def _loss(found: Findings, edges: Ints) -> Section:
    profits = {"the agent": found.profit_by_step, summary.rival_of(found): found.best_profit_by_step}
    series = {name: (centres(edges), _by_period(profit, edges)) for name, profit in profits.items()}
    drawn = [charts.lines("profit", "Profit from each customer", (_STEP, "Expected profit"), series)]
    if found.stages:
        return _loss_by_stage(found, drawn)
    if found.optimum is None:
        text = "An agent that earns more at first may be spending what it could have earned later."
        return Section("Profit by step", f"{summary.method(found)} {text}", charts=drawn)
    text = (
        "A step's loss is what its displays give away for good, even if all later ones were the best. The losses sum "
        "to the optimum less the agent's value. Profit shows when that is paid, which is often much later."
    )
    losses = charts.columns(
        "loss", "Loss at each step", (_STEP, "Profit lost"), edges, _by_period(found.loss_by_step, edges)
    )
    return Section("When it loses", f"{summary.method(found)} {text}", charts=[losses, *drawn])


def _loss_by_stage(found: Findings, profits: list[Chart]) -> Section:
    text = (
        "Losses are measured against the learned policy of solve_adp, by letting it take over from the agent. A "
        "stage's loss is how much less is earned if it takes over after that stage, and not before. The losses sum to "
        "the gap between the two, and one under 0 is a stage in which the agent is the better one."
    )
    first, last, losses, stderrs = map(np.array, zip(*found.stages, strict=True))
    errors = [half_width(stderr, found.episodes) for stderr in stderrs]
    chart = charts.columns("loss", "Loss in each stage", (_STEP, "Profit lost"), [*first, last[-1] + 1], losses, errors)
    return Section("When it loses", f"{summary.method(found)} {text}", summary.stages_table(found), [chart, *profits])


def _habits(found: Findings) -> Iterator[Section]:
    text = (
        "States seldom repeat, so each display that differs from the learned policy's counts under the product that "
        "is most to blame. The loss is for an episode on average, and is measured by playing on from both displays."
    )
    if not (table := summary.mistakes_table(found, _MOST_MISTAKES)):
        yield Section("The habits that cost most", f"{text} No habit clearly loses.")
        return
    yield Section("The habits that cost most", text, table)
    yield Section("An example of each", "Displays have the most visible slot first.", summary.examples_table(found))


def _mistakes(found: Findings) -> Iterator[Section]:
    if found.stages:
        yield from _habits(found)
    elif table := summary.mistakes_table(found, _MOST_MISTAKES):
        text = (
            "Displays have the most visible slot first. Chance is that of meeting the state in an episode, and a "
            "state's share of the loss is that chance times the loss there."
        )
        yield Section("The states that cost most", text, table)


def _leaders(found: Findings, most: int) -> Ints:
    """The most shown products, and then any others that the page blames."""
    top = leaders(found.exposure.sum(axis=0) + found.best_exposure.sum(axis=0), most)
    in_habits = (found.market.name.index(each.habit.product) for each in found.mistakes if each.habit)
    return np.array(list(dict.fromkeys([*top, *in_habits, *summary.furthest_from_the_best(found).values()])))


def _exposure(found: Findings, edges: Ints) -> Section:
    market, top = found.market, _leaders(found, _MOST_DRAWN)
    names, best_slot = [market.name[product] for product in top], market.model.visibility[0] or 1
    sides = ("shown", "the agent", found.exposure), ("shown-best", summary.rival_of(found), found.best_exposure)
    drawn = [
        charts.timeline(name, f"What {who} shows", names, edges, _by_period(exposure[:, top], edges).T / best_slot)
        for name, who, exposure in sides
    ]
    text = "A product's exposure is the mean visibility of its slot. Dark is always on top, and white is never shown."
    if len(top) < market.n_products:
        text += f" These {len(top)} of the {market.n_products:,} products are the most shown, and those named above."
    return Section("What it shows", text, charts=drawn)


def _critic(found: Findings, edges: Ints) -> Iterator[Section]:
    if found.critic is None:
        return
    bias, rms, true = (_by_period(values, edges) for values in found.critic)
    steps = centres(edges)
    values = {"the critic": (steps, true + bias), "the truth": (steps, true)}
    errors = {"RMS error": (steps, rms), "bias": (steps, bias)}
    text = (
        f"{summary.critic_text(found)} Each state counts by the chance that the agent meets it. A critic that was "
        "trained while the policy explored expects less than its most likely actions earn."
    )
    drawn = [
        charts.lines("critic", "Profit still to come", (_STEP, "Mean over the states"), values),
        charts.lines("critic-error", "The critic less the truth", (_STEP, "Profit"), errors),
    ]
    yield Section("Its critic", text, charts=drawn)


def _step_records(found: Findings) -> Records:
    columns = {"loss": found.loss_by_step, "profit": found.profit_by_step, "best_profit": found.best_profit_by_step}
    if found.critic:
        columns |= {"critic_bias": found.critic.bias, "critic_rms": found.critic.rms}
    return [
        {"step": step, **{key: None if np.isnan(value) else value for key, value in zip(columns, row, strict=True)}}
        for step, row in enumerate(np.column_stack(list(columns.values())).tolist())
    ]


def _exposure_records(found: Findings, edges: Ints) -> Records:
    top = _leaders(found, _MOST_LISTED)
    ours, best = (_by_period(exposure[:, top], edges) for exposure in (found.exposure, found.best_exposure))
    return [
        {
            "first_step": edges[period],
            "last_step": edges[period + 1] - 1,
            "product": found.market.name[top[column]],
            "exposure": exposure,
            "best_exposure": best[period, column],
        }
        for (period, column), exposure in np.ndenumerate(ours)
    ]


def _mistake_records(found: Findings) -> Records:
    market = found.market
    return [
        {
            "step": each.step,
            "state": summary.history_text(market, each),
            "segment": each.segment,
            "shown": summary.display_text(market, each.shown),
            "best": summary.display_text(market, each.best),
            "chance": each.chance,
            "loss": each.loss,
            **(each.habit._asdict() if each.habit else {}),
        }
        for each in found.mistakes
    ]
