"""What is installed: the versions behind a result, and what to install when an extra is missing."""

import platform
from importlib import import_module, metadata

import cmlapp_gym
from cmlapp_gym import InputError


class MissingExtraError(InputError, ImportError):
    pass


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    try:
        for module in modules:
            import_module(module)
    except ImportError as error:
        if "failed to map segment" in str(error):  # the loader's way to say so
            raise MemoryError(str(error)) from None
        raise MissingExtraError(
            f"{purpose} need the `{extra}` extra, cmlapp-gym[{extra}] ({error}). "
            f'In your clone, run: pip install ".[{extra}]"'
        ) from None


def require_train_extra() -> None:
    require_extra("train", "Training and trained agents", "stable_baselines3", "tensorboard")


def versions(trained: bool = False) -> dict[str, str]:
    """What it takes to repeat a result."""
    packages = ("gymnasium", "numba", "numpy", "scipy", *(("stable-baselines3", "torch") if trained else ()))
    found = {name: metadata.version(name) for name in packages}
    return {"cmlapp-gym": cmlapp_gym.__version__, "python": platform.python_version(), **found}
