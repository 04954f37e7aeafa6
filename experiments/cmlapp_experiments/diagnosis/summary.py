"""A diagnosis in a sentence, a table and one JSON object."""

from typing import Any

import numpy as np

from cmlapp_agents.built_in import AGENT_NAMES
from cmlapp_agents.episodes.estimates import EXACT
from cmlapp_experiments.diagnosis.findings import LEARNED, Findings, Habit, Mistake, Stage
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, half_width, interval, percent
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.solvers.adp.limits import SUPPORT as LEARNING_VALUES

_MOST_OF_THE_LOSS = 0.9
_FEW_STEPS = 0.6  # of the horizon
_MOST_NAMED = 6
_HOW_TO_FIT = (
    'To see in which stages it loses, and by which mistakes, give against="adp" (--against adp). That fits learned '
    "values, which takes minutes; or give those that solve_adp (cmlapp adp) has fitted."
)


def finding(found: Findings) -> str:
    """What went wrong."""
    if found.optimum is None:
        return _against_an_agent(found)
    if not found.loss:
        met = "that it can meet" if found.method == EXACT else f"that it met in {found.episodes:,} episodes"
        return f"It loses nothing: it shows a best display in every state {met}."
    best = "the draws' mean optimum" if found.market.shows_draw else "the optimum"
    loss = f"{_share(found, found.optimum)} of {best}" if found.optimum > 0 else f"{_loss(found)} against {best}"
    if found.loss <= 2 * _noise(found):
        return f"It loses {loss}. That rests on a few rare mistakes, so it takes more episodes to say where."
    cause = _mistake(found.market, found.mistakes[0]) if found.mistakes else _exposure(found)
    return f"It loses {loss}, {_when(found.loss_by_step)}. {cause}".strip()


def rival_of(found: Findings) -> str:
    names = {"optimal": "optimal policy", LEARNED: "learned policy", "planner": "planner", "learner": "learner"}
    return f"the {names[found.against]}" if found.against in names else found.against


def _against_an_agent(found: Findings) -> str:
    rival, theirs = rival_of(found), found.value + found.loss
    is_clear = abs(found.loss) > _noise(found)
    if is_clear:
        lead = _share(found, theirs) if theirs > 0 else _loss(found)
        result = f"It earns {lead} {'less' if found.loss > 0 else 'more'} than {rival}."
    else:
        result = f"It cannot be told from {rival} in {found.episodes:,} episodes."
    if found.stages and is_clear and found.loss > 0:
        result = f"{result[:-1]}, {_in_which_stages(found)}."
    if found.stages:
        return " ".join(filter(None, [result, _worst_habit(found), _where_better(found), _caution(found)]))
    return " ".join(filter(None, [result, _caution(found), _exposure(found) if is_clear else None, _advice(found)]))


def _in_which_stages(found: Findings) -> str:
    """The fewest in a row that hold two thirds of the loss, if those are under half of them."""
    stages, losses = found.stages, np.array([stage.loss for stage in found.stages])
    for count in range(1, (len(stages) + 1) // 2):
        shares = np.convolve(losses, np.ones(count), "valid") / found.loss
        if shares.max() >= 2 / 3:
            first = int(shares.argmax())
            span = stages[first]._replace(last_step=stages[first + count - 1].last_step)
            return f"{f'{shares.max():.0%}' if shares.max() < 0.95 else 'about all'} of that in {_steps(span)}"
    return "spread over the horizon"


def _caution(found: Findings) -> str | None:
    rival, market = rival_of(found), found.market
    if market.has_other_customers and found.against in AGENT_NAMES and found.against != LEARNED:
        return (
            f"But the model of {rival} is wrong here: it plans for logit customers, and these are not. "
            "So a good policy may earn far more than either."
        )
    return None if found.against == "optimal" else f"That is no optimum: a policy may earn more than {rival}."


def _advice(found: Findings) -> str | None:
    return None if LEARNING_VALUES.obstacle(found.market) else _HOW_TO_FIT


def _worst_habit(found: Findings) -> str | None:
    if not (found.mistakes and (habit := found.mistakes[0].habit)):
        return None
    cost = interval(habit.cost, half_width(habit.stderr, found.episodes))
    return f"The costliest habit that we found loses {cost}: it shows {habit_text(habit)} in {_steps(habit)}."


def is_better_in(found: Findings, stage: Stage) -> bool:
    """At the level of 95% for all stages together."""
    return stage.loss < -1.5 * half_width(stage.stderr, found.episodes) - 1e-9 * abs(found.value)


def _where_better(found: Findings) -> str | None:
    stages = [_steps(stage) for stage in found.stages if is_better_in(found, stage)]
    return f"It is the better one in {', and '.join(stages)}." if stages else None


def habit_text(habit: Habit) -> str:
    return f"{habit.product} too {'much' if habit.too_much else 'little'}"


def _steps(span: Stage | Habit) -> str:
    first, last = span.first_step, span.last_step
    return f"step {first:,}" if first == last else f"steps {first:,} to {last:,}"


def _noise(found: Findings) -> float:
    return half_width(found.loss_stderr, found.episodes)


def _loss(found: Findings) -> str:
    return interval(abs(found.loss), _noise(found))


def _share(found: Findings, whole: float) -> str:
    share, noise = abs(found.loss) / whole, _noise(found) / whole
    if noise > 1e-9:
        return f"{interval(100 * share, 100 * noise)}%"
    return percent(share) if share >= 0.001 else f"{100 * share:.2g}%"


def _when(losses: Floats) -> str:
    """The fewest steps in a row that hold most of the loss. The first ones win where they are nearly as few."""
    sums, horizon = np.append(0, losses.cumsum()) / losses.sum(), len(losses)
    ends = np.searchsorted(sums, sums + _MOST_OF_THE_LOSS - 1e-12)
    lengths = np.where(ends <= horizon, ends - np.arange(horizon + 1), 2 * horizon)
    start = 0 if lengths[0] <= lengths.min() + 1 else int(lengths.argmin())
    stop = int(ends[start])
    if stop - start > max(1, _FEW_STEPS * horizon):
        return "spread over the whole horizon"
    share = sums[stop] - sums[start]
    part = f"{share:.0%} of that"
    if share >= 0.995:
        part = "all of that" if share > 1 - 1e-9 else "nearly all of that"
    if start == 0 or stop == horizon:
        steps = "step" if stop - start == 1 else f"{stop - start:,} steps"
        return f"{part} in the {'first' if start == 0 else 'last'} {steps}"
    return f"{part} at step {start:,}" if stop - start == 1 else f"{part} in steps {start:,} to {stop - 1:,}"


def _mistake(market: Market, mistake: Mistake) -> str:
    when = "At the start" if mistake.step == 0 else f"At step {mistake.step:,}, with {history_text(market, mistake)},"
    whom = f" to {mistake.segment}" if mistake.segment else ""
    shown, best = (display_text(market, ranking) for ranking in (mistake.shown, mistake.best))
    return f"{when} it shows {shown}{whom}, where {best} is best."


def furthest_from_the_best(found: Findings) -> dict[str, int]:
    """The product that is shown most too often, and most too seldom, if by a tenth of the top slot."""
    gap = (found.exposure - found.best_exposure).mean(axis=0) / (found.market.model.visibility[0] or 1)
    sides = {"more": gap, "less": -gap} if not found.market.shows_draw else {}
    return {side: int(excess.argmax()) for side, excess in sides.items() if excess.max() > 0.1}


def _exposure(found: Findings) -> str:
    parts = [f"{found.market.name[product]} {more} often" for more, product in furthest_from_the_best(found).items()]
    return f"It shows {', and '.join(parts)}." if parts else ""


def display_text(market: Market, ranking: Ints) -> str:
    """Most visible first."""
    filled = np.flatnonzero(ranking < market.n_products)
    if not len(filled):
        return "nothing"
    names = [
        market.name[product] if product < market.n_products else "(empty)" for product in ranking[: filled[-1] + 1]
    ]
    return " > ".join(names[:_MOST_NAMED] + ["…"] * (len(names) > _MOST_NAMED))


def history_text(market: Market, mistake: Mistake) -> str:
    """What has happened since the start."""

    def counted(counts: Ints) -> str:
        products = np.flatnonzero(counts)
        return ", ".join(
            [f"{counts[i]:,} {market.name[i]}" for i in products[:_MOST_NAMED]] + ["…"] * (len(products) > _MOST_NAMED)
        )

    text = f"{counted(mistake.downloads - market.downloads) or 'nothing'} sold"
    if mistake.misses is not None and mistake.misses.any():
        text += f" and {counted(mistake.misses)} picked but not bought"
    return text


def _state_and_displays(market: Market, mistake: Mistake) -> tuple[str, str, str]:
    state = f"Step {mistake.step:,}: {history_text(market, mistake)}"
    arriving = f"; {mistake.segment} next" if mistake.segment else ""
    return state + arriving, display_text(market, mistake.shown), display_text(market, mistake.best)


def stages_table(found: Findings) -> TextTable | None:
    rows = [
        (
            _steps(stage).capitalize() + " (the agent is better)" * is_better_in(found, stage),
            interval(stage.loss, half_width(stage.stderr, found.episodes)),
        )
        for stage in found.stages
    ]
    return TextTable(("Stage", "Loss"), rows) if rows else None


def examples_table(found: Findings) -> TextTable:
    """Of the habits."""
    rows = [
        (habit_text(each.habit), *_state_and_displays(found.market, each), f"{each.loss:.2g}")
        for each in found.mistakes
        if each.habit
    ]
    return TextTable(("Habit", "State", "Shows", "The learned policy shows", "Loss there"), rows, labels=4)


def _habits_table(found: Findings, most: int) -> TextTable | None:
    rows = [
        (
            habit_text(habit),
            _steps(habit),
            f"{each.chance:.0%}" if each.chance >= 0.01 else "under 1%",
            interval(habit.cost, half_width(habit.stderr, found.episodes)),
        )
        for each in found.mistakes[:most]
        if (habit := each.habit)
    ]
    return TextTable(("Shows", "When", "Episodes", "Loss"), rows, labels=2) if rows else None


def mistakes_table(found: Findings, most: int) -> TextTable | None:
    if found.stages:
        return _habits_table(found, most)
    rows = [
        (
            *_state_and_displays(found.market, each),
            f"{each.chance:.1%}" if each.chance >= 0.001 else f"{100 * each.chance:.1g}%",
            f"{each.loss:.3g}",
            percent(each.cost / found.loss),
        )
        for each in found.mistakes[:most]
    ]
    return (
        TextTable(("State", "Shows", "Best", "Chance", "Loss there", "Share of loss"), rows, labels=3) if rows else None
    )


def method(found: Findings) -> str:
    theirs = found.value + found.loss if found.optimum is None else found.optimum
    rival = "the optimum is" if found.optimum is not None else f"{rival_of(found)} earns"
    if found.method == EXACT:
        return f"{found.agent} earns {amount(found.value)}, and {rival} {amount(theirs)}. Both are exact."
    earned = interval(found.value, half_width(found.stderr, found.episodes))
    return (
        f"{found.agent} earns {earned}, and {rival} {amount(theirs)}. That is by Monte Carlo over {found.episodes:,} "
        "episodes, and ± is a 95% interval."
    )


def critic_text(found: Findings) -> str | None:
    if (critic := found.critic) is None:
        return None
    worst, first = int(np.nanargmax(critic.rms)), critic.true_value[0]
    return (
        f"At the start its critic expects {first + critic.bias[0]:.4g}, where the policy earns {first:.4g}. "
        f"Its error is largest at step {worst:,}, with an RMS of {critic.rms[worst]:.3g}."
    )


def as_data(found: Findings) -> dict[str, Any]:
    def plain(values: Floats) -> list[float | None]:
        return [None if np.isnan(value) else value for value in values.tolist()]

    scalars = ("agent", "value", "stderr", "method", "episodes", "optimum", "against", "loss", "loss_stderr", "notes")
    return {
        "finding": finding(found),
        **{key: getattr(found, key) for key in scalars},
        "customers": found.market.customers_table,
        "loss_by_step": found.loss_by_step.tolist(),
        "stages": [stage._asdict() for stage in found.stages],
        "mistakes": [
            {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in each._asdict().items()}
            | {"habit": each.habit and each.habit._asdict()}
            for each in found.mistakes
        ],
        "critic": found.critic and {key: plain(values) for key, values in found.critic._asdict().items()},
    }
