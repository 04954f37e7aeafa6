"""What is installed: the versions behind a result, and what to install when an extra is missing."""

import platform
import sys
from contextlib import suppress
from importlib import metadata

import cmlapp_gym
from cmlapp_gym.runtime.extras import require_extra


def require_train_extra() -> None:
    require_extra("train", "Training and trained agents", "stable_baselines3", "tensorboard")


def versions(trained: bool = False) -> dict[str, str]:
    """What it takes to repeat a result."""
    found = {name: metadata.version(name) for name in ("gymnasium", "numba", "numpy", "scipy")}
    for name in ("stable-baselines3", "torch", *({"jax"} & sys.modules.keys())) if trained else ():
        with suppress(metadata.PackageNotFoundError):  # users may train with neither
            found[name] = metadata.version(name)
    return {"cmlapp-gym": cmlapp_gym.__version__, "python": platform.python_version(), **found}
