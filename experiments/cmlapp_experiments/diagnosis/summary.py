"""A diagnosis in a sentence, a table and one JSON object."""

from typing import Any

import numpy as np

from cmlapp_agents.episodes.estimates import EXACT
from cmlapp_experiments.diagnosis.findings import Findings, Mistake
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, half_width, interval, percent
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Ints

_MOST_OF_THE_LOSS = 0.9
_FEW_STEPS = 0.6  # of the horizon
_MOST_NAMED = 6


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
    return {"optimal": "the optimal policy", "greedy": "greedy"}.get(found.against, f"the {found.against}")


def _against_an_agent(found: Findings) -> str:
    rival, theirs = rival_of(found), found.best_profit_by_step.sum()
    caution = f"That is no optimum: this market is too large to solve, and a policy may earn more than {rival}."
    if abs(found.loss) <= _noise(found):
        return f"It cannot be told from {rival} in {found.episodes:,} episodes. {caution}"
    lead = _share(found, theirs) if theirs > 0 else _loss(found)
    return f"It earns {lead} {'less' if found.loss > 0 else 'more'} than {rival}. {caution} {_exposure(found)}".strip()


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


def _exposure(found: Findings) -> str:
    """The products whose exposure is furthest from the best, if by a tenth of the top slot."""
    gap = (found.exposure - found.best_exposure).mean(axis=0) / (found.market.model.visibility[0] or 1)
    parts = [
        f"{found.market.name[product]} {more} often"
        for product, more in ((gap.argmax(), "more"), (gap.argmin(), "less"))
        if abs(gap[product]) > 0.1 and (gap[product] > 0) == (more == "more")
    ]
    return f"It shows {', and '.join(parts)}." if parts and not found.market.shows_draw else ""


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


def mistakes_table(found: Findings, most: int) -> TextTable | None:
    market = found.market
    rows = [
        (
            f"Step {each.step:,}: {history_text(market, each)}" + (f"; {each.segment} next" if each.segment else ""),
            display_text(market, each.shown),
            display_text(market, each.best),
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
    theirs = found.best_profit_by_step.sum() if found.optimum is None else found.optimum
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
        "mistakes": [
            {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in each._asdict().items()}
            for each in found.mistakes
        ],
        "critic": found.critic and {key: plain(values) for key, values in found.critic._asdict().items()},
    }
