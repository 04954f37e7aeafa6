"""What to install when an extra is missing."""

from importlib import import_module

from cmlapp_gym.errors import InputError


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
