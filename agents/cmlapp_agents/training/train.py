"""Train an agent into a folder."""

import shutil
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from cmlapp_agents.installation import require_train_extra, versions
from cmlapp_agents.training.folder import (
    ALGORITHMS,
    BEST,
    LATEST,
    MARKET,
    ON_POLICY,
    RECORD,
    Record,
    open_folder,
)
from cmlapp_gym import InputError, Market, TooLargeError
from cmlapp_gym.envs.interface import ACTIONS
from cmlapp_gym.fields import checks
from cmlapp_gym.files.paths import naming_failures, require_writable
from cmlapp_gym.runtime.progress import progress_bar

DEFAULT_STEPS = 500_000
DEFAULT_ACTION = "scores"
MOST_PRODUCTS = 5000
MOST_OUTPUTS = 20_000
LONGEST_HORIZON = 100_000
_MOST_PRODUCTS_UNSHARED = 8  # up to here, a plain network does better
_LOGS = "tensorboard"


@dataclass(frozen=True)
class Training:
    folder: Path
    steps: int  # taken: those asked for, rounded up to whole rollouts
    seconds: float
    best_step: int  # of the checkpoint that was kept


def train(
    market: Any,
    out: str | PathLike[str],
    *,
    algo: str | None = None,
    action: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Training:
    """Train with Stable-Baselines3 into the folder ``out``, which ``make_agent`` and ``evaluate`` accept.

    ``algo`` is ppo (the default), a2c, sac or td3; the last two need a Box ``action``. The defaults are
    500,000 ``steps`` and ``seed`` 0. With ``resume``, training goes on from the folder's last checkpoint
    under its recorded options, up to ``steps`` in all.
    """
    market, folder = Market.load(market), Path(out)
    if resume and overwrite:
        raise InputError("choose either resume or overwrite")
    resuming = resume and (folder / RECORD).exists()
    if resuming:
        record = _resumed(folder, market, {"algo": algo, "action": action, "seed": seed})
    else:
        algo, action = check_options(algo, action)
        require_train_extra()
        seed = checks.whole("seed", 0 if seed is None else seed, 0)
        shared = algo in ON_POLICY and action != "ranking" and market.n_products > _MOST_PRODUCTS_UNSHARED
        network, libraries = "shared" if shared else "plain", versions("stable-baselines3", "torch")
        record = Record(algo, action, "features", network, [64, 64], seed, DEFAULT_STEPS, libraries)
    if steps is not None:
        record.planned_steps = checks.whole("steps", steps, 1, 10**10)
    _require_trainable(market, record.action)
    if not resuming:
        _begin(folder, market, overwrite, resume)
    if record.steps < record.planned_steps:
        _learn(folder, record, market, progress)
    return Training(folder, record.steps, record.seconds, record.best["step"])


def check_options(algo: str | None, action: str | None) -> tuple[str, str]:
    algo = checks.option("algo", algo or ALGORITHMS[0], ALGORITHMS)
    action = checks.option("action", action or DEFAULT_ACTION, ACTIONS)
    if action == "ranking" and algo not in ON_POLICY:
        raise InputError(f"{algo} needs a continuous action: scores or prices, not ranking")
    return algo, action


def _require_trainable(market: Market, action: str) -> None:
    if market.n_products > MOST_PRODUCTS:
        raise TooLargeError(f"training takes at most {MOST_PRODUCTS:,} products, not {market.n_products:,}")
    if action == "ranking" and (outputs := market.capacity * (market.n_products + 1)) > MOST_OUTPUTS:
        raise TooLargeError(
            f"a {action} action here needs {outputs:,} network outputs, and the limit is {MOST_OUTPUTS:,}"
        )
    if market.horizon > LONGEST_HORIZON:
        raise TooLargeError(f"training takes a horizon of at most {LONGEST_HORIZON:,}, not {market.horizon:,}")


def _resumed(folder: Path, market: Market, options: dict[str, Any]) -> Record:
    record, own_market = open_folder(folder)
    if own_market != market:
        raise InputError(
            f"{folder} was trained on another market, the one in its {MARKET}, so it cannot resume on this"
        )
    for key, value in options.items():
        if value not in (None, getattr(record, key)):
            raise InputError(
                f"{folder} was trained with {key} {getattr(record, key)}, so it cannot resume with {value}"
            )
    require_train_extra()
    return record


def _begin(folder: Path, market: Market, overwrite: bool, resume: bool) -> None:
    if (folder / RECORD).exists() and not overwrite:
        raise InputError(f"{folder} already holds an agent. Go on with --resume, or replace it with --overwrite.")
    # A run that died before its first checkpoint left its market, which is no result.
    ours = (folder / MARKET).is_file() and not overwrite and Market.load(folder / MARKET) == market
    require_writable([folder / name for name in (RECORD, BEST, LATEST)], overwrite or (ours and resume))
    require_writable([folder / MARKET], overwrite or ours)
    with naming_failures(folder, "written"):
        if (folder / RECORD).exists():
            (folder / RECORD).unlink()
            shutil.rmtree(folder / _LOGS, ignore_errors=True)
    if not ours:
        market.save(folder / MARKET, overwrite=True)


def _learn(folder: Path, record: Record, market: Market, progress: bool) -> None:
    from stable_baselines3.common.logger import configure

    from cmlapp_agents.training.checkpoints import Checkpoints
    from cmlapp_agents.training.networks import new_model, one_thread, restore_model

    require_writable([folder / RECORD], overwrite=True)
    remaining = record.planned_steps - record.steps
    with one_thread(), progress_bar("training", remaining, progress) as advance:
        model = new_model(record, market)
        if record.curve:
            restore_model(model, folder / LATEST)
            model.num_timesteps = record.steps
        with naming_failures(folder / _LOGS, "written"):
            model.set_logger(configure(str(folder / _LOGS), ["tensorboard"]))
        try:
            log_interval = {"ppo": 1, "a2c": 10}.get(record.algo, 200)
            model.learn(
                remaining, Checkpoints(folder, record, market, advance), log_interval, reset_num_timesteps=False
            )
        finally:
            model.logger.close()
