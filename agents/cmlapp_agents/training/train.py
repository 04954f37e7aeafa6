"""Train an agent into a folder.

On a market, training may use its model, and keeps the checkpoint that does best on validation episodes. On a task it
keeps the protocol: see ``on_a_task.py``. A checkpoint is saved up to twenty times in a run, and at least every 100,000
steps. On resuming, SAC, TD3 and DQN refill their replay buffer first. A replacement trains in ``unfinished-agent/``
until it is done, and is resumed from there.
"""

import shutil
import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from cmlapp_agents.agent_folder import (
    ALGORITHMS,
    BEST,
    CURVE,
    LATEST,
    LOGS,
    MARKET,
    ON_POLICY,
    RECORD,
    REPLACEMENT,
    Record,
    holds_market,
    older_reward_scale,
    open_folder,
    outputs,
)
from cmlapp_agents.installation import require_train_extra, versions
from cmlapp_agents.policies.torch_settings import seeded
from cmlapp_gym import InputError, InputWarning, Market, TooLargeError, checks
from cmlapp_gym.envs.actions import ACTIONS
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.remembered import Remembered
from cmlapp_gym.market.support import Support
from cmlapp_gym.market.tasks import STEPS, TASKS
from cmlapp_gym.runtime.memory import require_memory
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import one_torch_thread
from cmlapp_gym.storage.paths import naming_failures, require_writable
from cmlapp_gym.storage.results import locked, swap

DEFAULT_STEPS = 500_000
SUPPORT = Support("training", most_products=5000)
MOST_OUTPUTS = 20_000
LONGEST_HORIZON = 100_000


@dataclass(frozen=True)
class Training:
    """A finished run of ``train``."""

    folder: Path
    steps: int  # taken: those asked for, rounded up to whole rollouts
    seconds: float
    best_step: int  # of the checkpoint that was kept

    def __fspath__(self) -> str:
        """So it stands for its agent wherever a folder does."""
        return str(self.folder)


def train(
    market: Any,
    out: str | PathLike[str],
    *,
    customers: Any = None,
    algo: str | None = None,
    action: str | None = None,
    observation: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Training:
    """Train with Stable-Baselines3 into the folder ``out``, which ``make_agent`` and ``evaluate`` accept.

    ``algo`` is ppo (the default), a2c, sac, td3 or dqn. The other defaults are the ``action`` scores (for dqn,
    index), the ``observation`` features (for a drawn or personalised market, products), 500,000 ``steps`` and ``seed``
    0. With ``resume``, training goes on from the folder's last checkpoint under its recorded options, up to ``steps``
    in all. With ``overwrite``, the old agent stays until the new one has finished. ``customers`` is as for
    ``evaluate``.

    A task's id keeps the protocol: training sees only that task's observations, rewards and ends, takes 200,000 steps
    by default, and keeps its final policy. On a market it also uses the model, and keeps its best checkpoint.
    """
    problem, folder = resolve(market, customers=customers, action=action, observation=observation), Path(out)
    if resume and overwrite:
        raise InputError("choose either resume or overwrite")
    market, task = problem.market, problem.task
    given = {"algo": algo, "action": problem.action, "observation": problem.observation, "seed": seed, "task": task}
    if task:
        given |= forms_of_the_protocol(task, given)
    if not folder.is_dir():
        _new_record(market, steps, given)  # bad options must leave no folder behind
    with locked(folder / RECORD):
        if resume and (place := _place_to_resume(folder, market)):
            record = _resumed_record(place, market, steps, given)
        else:
            record = _new_record(market, steps, given)
            place = _place_to_begin(folder, market, overwrite)
            if resume:
                warnings.warn(f"{folder} holds no checkpoint, so training starts from step 0", InputWarning, 2)
        if record.steps < record.planned_steps:
            _learn(place, record, market, overwrite, progress)
        if place != folder:
            swap(place, folder / RECORD, True, (f"{CURVE}.svg", f"{CURVE}.png"))
    return Training(folder, record.steps, record.seconds, record.kept_step)


def check_options(algo: str | None, action: str | None) -> tuple[str, str]:
    algo = checks.option("algo", algo or "ppo", ALGORITHMS)
    action = checks.option("action", action or ALGORITHMS[algo][0], ACTIONS)
    if action not in ALGORITHMS[algo]:
        kind = "discrete" if algo == "dqn" else "continuous"
        raise InputError(f"{algo} needs a {kind} action: {' or '.join(ALGORITHMS[algo])}, not {action}")
    return algo, action


def forms_of_the_protocol(task: str, given: dict[str, Any]) -> dict[str, str]:
    own = {"action": TASKS[task].action, "observation": TASKS[task].observation}
    way_out = f"To use another, train on its market, {TASKS[task].market}."
    for key, form in own.items():
        if given.get(key) not in (None, form):
            raise InputError(f"the protocol of {task} has the {key} {form}, not {given[key]}. {way_out}")
    if given.get("algo") == "dqn":
        raise InputError(f"the protocol of {task} has the action {own['action']}, which dqn cannot give. {way_out}")
    return own


def _new_record(market: Market, steps: int | None, given: dict[str, Any]) -> Record:
    algo, action = check_options(given["algo"], given["action"])
    require_train_extra()
    seed = checks.whole("seed", 0 if given["seed"] is None else given["seed"], 0)
    observation = given["observation"] or ("products" if market.is_drawn or market.personalised else "features")
    if not (task := given["task"]):
        checks.option("observation to train on", observation, ("features", "products"))
    has_towers = algo in ON_POLICY and not outputs(market, action)  # they give a number for each product
    network, layers = ("ranking", [32, 32]) if has_towers else ("plain", [64, 64])
    planned = STEPS if task else DEFAULT_STEPS
    record = Record(algo, action, observation, network, layers, seed, planned, versions(trained=True))
    _, record.customers, record.customer_answers = Remembered.of(market)
    record.task = task
    return _planned(record, market, steps)


def _resumed_record(folder: Path, market: Market, steps: int | None, given: dict[str, Any]) -> Record:
    record, trained_in = open_folder(folder)
    for what, difference in trained_in.differences(market).items():
        raise InputError(f"{folder} was trained {difference}. To resume, give the {what} that it was trained with.")
    if record.customers and "function" in record.customers and not record.customer_answers:
        caution = f"{folder} records only the name of its customers, so they are taken to be these, unchecked"
        warnings.warn(caution, InputWarning, 4)
    if record.task != given["task"]:
        raise InputError(
            f"{folder} was trained on {record.task or 'a market, and not on a task'}. Give that to resume."
        )
    for key, value in given.items():
        if value not in (None, getattr(record, key)):
            raise InputError(
                f"{folder} was trained with {key} {getattr(record, key)}, so it cannot resume with {value}"
            )
    require_train_extra()
    if record.steps and not record.task:
        record.reward_scale = record.reward_scale or older_reward_scale(market)
    return _planned(record, market, steps)


def _planned(record: Record, market: Market, steps: int | None) -> Record:
    from cmlapp_agents.training.networks import memory_to_train

    if steps is not None:
        record.planned_steps = checks.whole("steps", steps, 1, 10**10)
    SUPPORT.require(market)
    if outputs(market, record.action) > MOST_OUTPUTS:
        raise TooLargeError(
            f"the action {record.action} needs over {MOST_OUTPUTS:,} network outputs here, which is the limit. "
            "Use scores or prices."
        )
    if market.horizon > LONGEST_HORIZON:
        raise TooLargeError(f"training takes a horizon of at most {LONGEST_HORIZON:,}, not {market.horizon:,}")
    require_memory(memory_to_train(record, market), f"training on {market.n_products:,} products", "Use fewer.")
    return record


def _place_to_resume(folder: Path, market: Market) -> Path | None:
    """An unfinished replacement comes before the agent that it is to replace."""
    with locked(folder / REPLACEMENT / RECORD) if (folder / REPLACEMENT).is_dir() else nullcontext():
        is_there = (folder / REPLACEMENT / RECORD).exists()
        if is_there and open_folder(folder / REPLACEMENT)[1].believed == market.believed:
            return folder / REPLACEMENT
    return folder if (folder / RECORD).exists() else None


def _place_to_begin(folder: Path, market: Market, overwrite: bool) -> Path:
    if not (folder / RECORD).exists():
        shared = [] if holds_market(folder, market) else [MARKET]
        require_writable([folder / name for name in (BEST, LATEST, *shared)], overwrite)
        return folder
    if not overwrite:
        raise InputError(f"{folder} already holds an agent. Go on with --resume, or replace it with --overwrite.")
    with naming_failures(folder / REPLACEMENT, "written"):
        if (folder / REPLACEMENT).exists():
            shutil.rmtree(folder / REPLACEMENT)
        (folder / REPLACEMENT).mkdir()
    return folder / REPLACEMENT


def _learn(folder: Path, record: Record, market: Market, overwrite: bool, progress: bool) -> None:
    from stable_baselines3.common.logger import configure

    from cmlapp_agents.training.checkpoints import Checkpoints, CheckpointsOnATask
    from cmlapp_agents.training.networks import new_model, restore_model
    from cmlapp_agents.training.on_a_task import FadingEntropy

    remaining, is_resumed = record.planned_steps - record.steps, (folder / RECORD).exists()
    with one_torch_thread(), seeded(0):  # SB3 seeds the global generators, which are the user's too
        model = new_model(record, market)
        if is_resumed:
            restore_model(model, folder / LATEST)
            model.num_timesteps = record.steps
        with naming_failures(folder / LOGS, "written"):
            model.set_logger(configure(str(folder / LOGS), ["tensorboard"]))
        try:
            log_interval = {"ppo": 1, "a2c": 10}.get(record.algo, 200)
            checkpoints = (CheckpointsOnATask if record.task else Checkpoints)(
                folder, record, market, overwrite or is_resumed
            )
            fading = [FadingEntropy(record.planned_steps)] if record.algo in ON_POLICY else []
            if not is_resumed:  # before the bar, whose estimate this would throw off
                checkpoints.save(model)
            with progress_bar("training", remaining, progress) as checkpoints.advance:
                model.learn(remaining, [checkpoints, *fading], log_interval, reset_num_timesteps=False)
        except RuntimeError as error:
            if "allocate memory" in str(error):  # torch's way to say so
                raise MemoryError(str(error)) from None
            raise
        finally:
            model.logger.close()
