"""What a public call was asked about. Each resolves its arguments once, and from then on passes only this record."""

from functools import cache
from typing import Any, NamedTuple

from cmlapp_gym.market.market import Market
from cmlapp_gym.market.tasks import TASKS, Task, id_of

USUAL_FORMS = {"action": "ranking", "observation": "downloads", "reward": "sampled"}


class Problem(NamedTuple):
    market: Market  # with its true customers
    task: str | None = None  # the id, if that is how the market was given. The user may have changed it since
    action: str | None = None  # each of the three forms is None unless the user asked for it
    observation: str | None = None
    reward: str | None = None
    is_scored: bool = False  # then any market has the forms that a task has by default

    @property
    def protocol(self) -> Task | None:
        """Whose forms hold, unless others are asked for."""
        if self.task:
            return TASKS[self.task]
        return Task("", "") if self.is_scored else None

    def form(self, key: str) -> str | None:
        asked = getattr(self, key)
        return getattr(self.protocol, key) if asked is None and self.protocol else asked

    def forms_of_an_environment(self) -> dict[str, str]:
        return {key: usual if (form := self.form(key)) is None else form for key, usual in USUAL_FORMS.items()}

    @property
    def unchanged_task(self) -> str | None:
        """Its id, if the market is the task's own, for which we ship values."""
        return self.task if self.task and self.market == market_of(self.task) else None


def resolve(
    source: Any, *, action: str | None = None, observation: str | None = None, reward: str | None = None, **fields: Any
) -> Problem:
    """``source`` and ``fields`` are as for ``Market.load``, but a task's id brings its customers."""
    if isinstance(source, Problem):
        return source
    if fields.get("customers") is None:
        fields.pop("customers", None)
    task = id_of(source)
    market = Market.load(market_of(task) if task else source, **fields)
    return Problem(market, task, action, observation, reward)


@cache
def market_of(task: str) -> Market:
    return Market.load(TASKS[task].market, customers=TASKS[task].customers)
