"""Hold a log against what the model assumes. Each check is a score test on the fit's residuals, or a count."""

from cmlapp_gym.fitting.checking import columns, company, products, screen
from cmlapp_gym.fitting.checking.check import Check
from cmlapp_gym.fitting.evidence import Evidence
from cmlapp_gym.solvers.one_step import Display


def run_checks(evidence: Evidence, advised: Display) -> list[Check]:
    shown_with = company.Company(evidence, advised)
    audiences = shown_with.audiences()
    return [
        screen.tracking(evidence),
        products.steadiness(evidence),
        shown_with.substitutes(one_audience=audiences.passed),
        audiences,
        screen.scrolling(evidence),
        columns.unused_columns(evidence),
        screen.shuffling(evidence, advised),
        products.differences(evidence),
        products.leavers(evidence),
    ]
