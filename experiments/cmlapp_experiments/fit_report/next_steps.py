"""What to do with a fit's advice, and how to test it."""

from cmlapp_experiments.report.figures import amount
from cmlapp_gym import Market
from cmlapp_shop.advice.advice import Advice
from cmlapp_shop.advice.split import Split
from cmlapp_shop.fitting.checking.check import Outcome
from cmlapp_shop.fitting.fit import Fit

_KEEP = "Keep the present display. Shuffling products and positions for some visitors lets the next log tell more."


def next_steps(fit: Fit, advice: Advice) -> list[str]:
    remedies = [check.remedy for check in advice.checks if check.remedy and check.outcome >= Outcome.DOUBT]
    if advice.verdict == "none":
        remedies += [check.remedy for check in advice.checks if check.remedy and not check.passed]
        steps = list(dict.fromkeys(remedies)) or [_KEEP]
    else:
        rival = advice.profit.value - advice.gain.value
        test = _on_testing(fit.market, advice.split, advice.gain.value, rival, "the present displays")
        if advice.verdict == "act":
            steps = [f"Put the display up. {test}"]
        else:
            steps = [f"Test the display before you rely on it. {test}", *remedies]
    if advice.personalising and advice.personalising.verdict == "test":
        gain, _, split = advice.personalising
        test = _on_testing(fit.market, split, gain.value, advice.profit.value, "the one display for all")
        steps.append(f"Test personalising before you rely on it. {test}")
    return steps


def _on_testing(market: Market, split: Split, gain: float, rival: float, against: str) -> str:
    def lead(value: float) -> str:
        return f"{value / rival:+.1%}" if rival > 0 else f"{amount(value)} a customer"

    test = f"An A/B test against {against}"
    if split.misleads:
        shared = " and ".join(["sales counts"] * market.influenced + ["stock"] * bool(market.can_run_out.any()))
        leads = ", which is enough to show a lead," if split.visits else ""
        return (
            f"{test} would mislead, because its arms share their {shared} and the gain changes over time. "
            f"With {split.visits or split.longest:,} visits in each arm{leads} it should show {lead(split.gain)}, "
            f"where the advice gains {lead(gain)} over the horizon. To measure that gain, give each arm its own "
            f"{shared} for a whole horizon; or run the split, and fit its log."
        )
    if split.visits is None:
        return f"{test} would not show so small a gain{_within(market, split)}"
    size = f"about {float(f'{split.visits:.2g}'):,.0f} visits in each arm"
    smaller = "" if market.counts_matter else " Half the gain needs four times as many."
    return f"{test} needs {size} to show this gain (80% power, 5% level).{smaller}"


def _within(market: Market, split: Split) -> str:
    if split.longest is None:
        return "."
    if split.longest < market.horizon // 2:
        return f" with up to {split.longest:,} visits in each arm."
    return f" within the {market.horizon:,} customers that the advice is for. Give a longer --horizon to size one."
