"""The result of holding a log against one assumption of the model."""

from enum import IntEnum
from typing import NamedTuple

from cmlapp_gym.kernels.arrays import Floats


class Outcome(IntEnum):
    PASSED = 0
    UNTESTED = 1  # the log lacks what the check needs
    ALLOWED_FOR = 2  # by the fit, or too slight to change the advice
    DOUBT = 3
    GRAVE = 4


class Stress(NamedTuple):
    """A factor on each product's attraction, if the log is as it seems."""

    advised: Floats  # in the advised display
    at_best: Floats  # in whichever display suits that product most


class Check(NamedTuple):
    name: str
    outcome: Outcome
    detail: str  # what was found, and what to do
    # A huge log fails every test. So a doubt with a stress counts only if, under it, the advice gains much less than
    # it promises, or much less than another display.
    stress: Stress | None = None
    remedy: str = ""  # what the next log needs

    @property
    def passed(self) -> bool:
        return self.outcome <= Outcome.UNTESTED
