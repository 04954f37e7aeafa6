"""A trained agent's folder: its record, its market and its networks."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_gym import InputError, Market, checks
from cmlapp_gym.envs.actions import ACTIONS
from cmlapp_gym.envs.interface import OBSERVATIONS
from cmlapp_gym.errors import brief
from cmlapp_gym.market.enumeration import MOST_INDICES, numbered_displays
from cmlapp_gym.market.fields.customers import STATES_TO_TELL
from cmlapp_gym.market.remembered import Remembered
from cmlapp_gym.market.tasks import TASKS
from cmlapp_gym.storage.encoding import read_toml
from cmlapp_gym.storage.paths import read_json, write_json
from cmlapp_gym.storage.recovery import recover_result

FORMAT = 3
RECORD = "agent.json"  # the anchor
MARKET = "market.toml"
BEST = "model.zip"
LATEST = "checkpoint.zip"
LOGS = "tensorboard"
CURVE = "learning"  # the command's chart
REPLACEMENT = "unfinished-agent"  # the subfolder where an agent trains until it can replace the folder's own
ON_POLICY = ("ppo", "a2c")
_BOXES = ("scores", "prices")
# The forms of action that each takes, its default first.
ALGORITHMS = {
    **dict.fromkeys(ON_POLICY, (*_BOXES, "ranking", "index")),
    "sac": _BOXES,
    "td3": _BOXES,
    "dqn": ("index",),
}


@dataclass
class Record:
    algo: str
    action: str
    observation: str
    network: str  # "ranking" or "plain"; in older agents also "shared" or "set"
    layers: list[int]
    seed: int
    planned_steps: int
    versions: dict[str, str]
    steps: int = 0
    seconds: float = 0.0
    # The step, value and stderr of each checkpoint, on validation episodes; on a task, of the training's own.
    curve: list[dict[str, Any]] = field(default_factory=list)
    customers: dict[str, Any] | None = None  # as described, unless they were the logit's. A function is only named
    customer_answers: list[float] | None = None  # of such a function, by which it is known again
    task: str | None = None  # the id, if it was trained under the protocol
    reward_scale: float | None = None  # which the first rewards settled

    @property
    def best(self) -> dict[str, Any]:
        return max(self.curve, key=lambda point: point["value"])

    @property
    def reads_any_catalogue(self) -> bool:
        return self.observation == "products" and self.network in ("ranking", "set")

    @property
    def kept_step(self) -> int:
        """Of the network that plays. The protocol takes the last."""
        return self.steps if self.task else self.best["step"]

    def save(self, folder: Path) -> None:
        content = {key: value for key, value in asdict(self).items() if value is not None}
        write_json(folder / RECORD, {"format": FORMAT, **content})


def open_folder(folder: Path) -> tuple[Record, Remembered]:
    recover_result(folder / RECORD)
    for name in (RECORD, MARKET, BEST):
        if not (folder / name).is_file():
            raise InputError(f"{folder} holds no whole trained agent: {name} is missing")
    content = read_json(folder / RECORD, FORMAT)
    try:
        content = dict.fromkeys(("customers", "customer_answers", "task", "reward_scale")) | content
        record = Record(**{key: content[key] for key in Record.__dataclass_fields__})
        if record.customers is not None and not (isinstance(record.customers, dict) and record.customers):
            raise InputError(f"customers is {brief(record.customers)}, but must describe them")
        if record.customer_answers is not None:
            np.reshape(checks.numbers("customer_answers", record.customer_answers, checks.Range(0, 2)), STATES_TO_TELL)
        if record.task is not None:
            checks.option("task", record.task, TASKS)
        if record.reward_scale is not None:
            checks.number("reward_scale", record.reward_scale, checks.Range(1e-300, 1e300))
        checks.option("algo", record.algo, ALGORITHMS)
        checks.option("action", record.action, ACTIONS)
        checks.option("observation", record.observation, OBSERVATIONS)
        checks.option("network", record.network, ("plain", "shared", "set", "ranking"))
        record.layers = checks.numbers("layers", record.layers, checks.Range(1, 4096, whole=True)).tolist()
        for key in ("seed", "steps", "planned_steps"):
            checks.whole(key, content[key], 0)
        measured = [record.seconds, *(point[key] for point in record.curve for key in ("step", "value", "stderr"))]
        checks.numbers("curve", [*measured, record.kept_step], checks.Range(-1e300, 1e300))
    except KeyError as error:
        raise InputError(f"{folder / RECORD} is damaged: {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{folder / RECORD} is damaged: {error}") from None
    return record, Remembered(
        Market.load(folder / MARKET, customers="logit"), record.customers, record.customer_answers
    )


def holds_market(folder: Path, market: Market) -> bool:
    """Whether the folder's market file is this market. An agent and a report can then share it."""
    try:
        is_believed = Market.load(folder / MARKET, customers="logit") == market.believed
        return is_believed and read_toml(folder / MARKET).get("customers") == market.customers_table
    except InputError:
        return False


def older_reward_scale(market: Market) -> float:
    """That of stored agents whose record has none."""
    return 10 / (market.horizon * (float(abs(market.model.margin).max()) or 1.0))


def outputs(market: Market, action: str) -> int:
    """How many choices a network must score under a discrete action."""
    if action == "index":
        displays = numbered_displays(market)
        return MOST_INDICES + 1 if displays is None else len(displays)
    return market.capacity * (market.n_products + 1) if action == "ranking" else 0
