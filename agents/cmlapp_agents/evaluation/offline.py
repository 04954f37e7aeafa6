"""Offline data: an agent's episodes as arrays, with the chance of each action and the true value of the policy."""

import warnings
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_agents.episodes.rollouts import Purpose, generator_for
from cmlapp_agents.evaluation.evaluate import measure
from cmlapp_agents.evaluation.exploring import Exploring
from cmlapp_agents.evaluation.method import checked_episodes, default_episodes
from cmlapp_agents.evaluation.rehearsal import check_for_memory
from cmlapp_agents.factory import make_agent
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_gym import InputWarning, Market, checks
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.envs.simulator import Settings, Simulator
from cmlapp_gym.kernels.arrays import Flags, Floats
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.runtime.memory import free_memory, require_memory
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import spans
from cmlapp_gym.storage.paths import write_arrays

FORMAT = 1
_MOST_WORLDS = 4096
_COPIES = 3  # of the rows, as they are gathered, put in order and joined

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Dataset:
    """A row for each step, episode after episode."""

    observations: Array = field(repr=False)
    actions: Array = field(repr=False)
    rewards: Floats = field(repr=False)
    next_observations: Array = field(repr=False)
    terminations: Flags = field(repr=False)  # true on each episode's last row
    # of each action that was taken. None where the agent does not tell, a uniform action is continuous, or a chance
    # is too small for a float
    chances: Floats | None = field(repr=False)
    value: float  # the expected profit of the policy that was played, with its exploration
    stderr: float  # of the value; 0 when exact
    method: str  # "exact" or "monte-carlo"
    market: Market
    action: str  # the form of the actions
    observation: str
    reward: str

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write an `.npz` file that has each field by its name. The market and its customers are there as JSON."""
        arrays = {key: value for key, value in vars(self).items() if value is not None}
        arrays |= self.market.as_json_texts()
        write_arrays(Path(path), {"cmlapp_dataset_format": FORMAT, **arrays}, overwrite)


def collect(
    agent: Any,
    market: Any,
    *,
    episodes: int,
    epsilon: float = 0.0,
    seed: int = 0,
    customers: Any = None,
    action: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    progress: bool = False,
) -> Dataset:
    """Play ``episodes`` for offline learning. With the chance ``epsilon``, an action is uniform over its space.

    The other arguments are as for ``evaluate``. The data have the forms that are asked for; or else a policy's own, a
    task's, or the environment's defaults. The reward is a task's, or else `sampled`.
    """
    problem = resolve(market, customers=customers, action=action, observation=observation)
    market, seed = problem.market, checks.seed_value(seed)
    episodes = checked_episodes(market, checks.whole("episodes", episodes, 1))
    epsilon = checks.number("epsilon", epsilon, checks.Range(0, 1))
    player = make_agent(agent, problem, deterministic=deterministic, progress=progress)
    if isinstance(player, PolicyAgent):
        own = player.origin.interface
        problem = problem._replace(action=problem.action or own.action)
        problem = problem._replace(observation=problem.observation or own.observation)
    forms: dict[str, Any] = problem.forms_of_an_environment()
    interface = Interface(market, forms["action"], forms["observation"])
    _require_room(interface, episodes)

    check_for_memory(player)
    behaviour = Exploring(player, interface, epsilon)
    (measured,) = measure([behaviour], default_episodes(market), seed, progress, may_choose=True)
    settings = Settings(market, **forms, reward_scale=1.0, regret=False)
    generator, batches = generator_for(seed, Purpose.DATA), []
    with progress_bar("episodes", episodes, progress) as advance:
        for batch in spans(episodes, min(behaviour.needs.largest_batch, _MOST_WORLDS)):
            batches.append(_episodes(behaviour, Simulator(settings, len(batch)), generator))
            advance(len(batch))
    rows: dict[str, Any] = {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    if "chances" in rows and rows["chances"].min() < np.finfo(float).tiny:
        warnings.warn("some actions' chances are too small for a float, so chances is None", InputWarning, 2)
        del rows["chances"]
    return Dataset(
        chances=rows.pop("chances", None),
        **rows,
        value=measured.evaluation.value,
        stderr=measured.evaluation.stderr,
        method=measured.evaluation.method,
        market=market,
        **forms,
    )


def _require_room(interface: Interface, episodes: int) -> None:
    seen, rows = interface.observation_space(), episodes * interface.market.horizon
    of_a_row = 2 * seen.low.nbytes + 8 * (int(np.prod(interface.form.shape)) + 3)
    fitting = int(free_memory() / (_COPIES * interface.market.horizon * of_a_row))
    require_memory(_COPIES * rows * of_a_row, f"a dataset of {rows:,} rows", f"{fitting:,} episodes would fit.")


def _episodes(behaviour: Exploring, simulator: Simulator, generator: np.random.Generator) -> dict[str, Array]:
    worlds, steps, served = simulator.worlds, [], []
    simulator.seed(slice(None), generator)
    simulator.restart(np.ones(len(worlds.ended), bool))
    player, seen = behaviour.for_episodes(int(worlds.stream[0])), simulator.observe()
    while not worlds.ended.all():
        served.append(~worlds.ended)
        actions, chances = player.actions_and_chances(simulator.states())
        simulator.step(actions)
        before, seen = seen, simulator.observe()
        row = {"observations": before, "actions": actions, "rewards": worlds.reward.copy(), "next_observations": seen}
        steps.append(row | {"terminations": worlds.ended.copy()} | ({} if chances is None else {"chances": chances}))
    by_episode = np.transpose(served)
    rows = {key: np.stack([step[key] for step in steps], axis=1)[by_episode] for key in steps[0]}
    return rows | {"actions": rows["actions"].astype(simulator.interface.form.space().dtype)}
