"""Say what to install when the `train` extra is missing."""

from importlib import import_module

from cmlapp_gym import InputError


class MissingExtraError(InputError, ImportError):
    pass


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    try:
        for module in modules:
            import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} need the `{extra}` extra, cmlapp-gym[{extra}] ({error}). "
            f'In your clone, run: pip install ".[{extra}]"'
        ) from None


def require_train_extra() -> None:
    require_extra("train", "Training and trained agents", "stable_baselines3", "tensorboard")
