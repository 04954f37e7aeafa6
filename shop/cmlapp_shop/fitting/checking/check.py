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


class Check(NamedTuple):
    name: str
    outcome: Outcome
    detail: str  # what was found, and what to do
    # For a doubt: a factor on each appeal, if the log is as it seems. A huge log fails every test, so such a doubt
    # stands only if these take much from the gain.
    stress: Floats | None = None
    remedy: str = ""  # what the next log needs

    @property
    def passed(self) -> bool:
        return self.outcome <= Outcome.UNTESTED
