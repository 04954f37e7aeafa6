"""The runs of a training function as the jobs of a sweep."""

from collections.abc import Iterator, Sequence

from cmlapp_experiments.sweeps.jobs import REFERENCE, Jobs, Player
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_experiments.users_code.sending import SentFunction
from cmlapp_gym.market.problem import market_of


def entries_of(
    name: str, function: SentFunction, tasks: Sequence[str], seeds: Sequence[int], steps: int, label: str | None = None
) -> Iterator[Entry]:
    """Saved runs are found by ``label``, which is the function's fingerprint unless it is given."""
    for task in tasks:
        jobs = Jobs(market_of(task))
        player = Player(
            training={"function": label or function.fingerprint, "steps": steps}, task=task, function=function
        )
        for seed in seeds:
            yield Entry(task, {}, name, jobs.new(player, seed), jobs.new(Player(REFERENCE, task=task)))
