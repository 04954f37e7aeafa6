"""Open what may be missing or huge, and write so that nothing is lost."""

import json
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError, TooLargeError, brief
from cmlapp_gym.runtime.signals import unwinding_on_signals
from cmlapp_gym.storage.recovery import holding, lock_of_draft, recover_result, remove_abandoned_drafts

_PATIENCE = 10.0  # seconds; another writer may be trying whether our draft's lock is free


@contextmanager
def naming_failures(path: Path, action: str) -> Iterator[None]:
    """Turn the system's errors into ours."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be {action}: {error.strerror or error}") from None


@contextmanager
def naming_damage(label: object, kind: str) -> Iterator[None]:
    """Libraries raise many types for a damaged file, and all mean the same to the user."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{label} cannot be read as {kind}: {str(error)[:200]}") from None


def require_file(path: Path, most_bytes: float) -> None:
    recover_result(path)
    with naming_failures(path, "read"):
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
        size = path.stat().st_size
    if size > most_bytes:
        raise TooLargeError(f"{path} has {size / 1e6:,.0f} MB, and the limit is {most_bytes / 1e6:,.0f} MB")


def require_writable(paths: Iterable[Path], overwrite: bool) -> None:
    """Find out before long work that its results can be saved. First put right what a killed run left there."""
    paths = list(paths)
    for path in paths:
        recover_result(path)
    for path in paths:
        require_free(path, overwrite)
    for folder in {path.parent for path in paths}:
        remove_abandoned_drafts(folder)


def require_free(path: Path, overwrite: bool) -> None:
    """That a file can be written there. Its folder is made."""
    with naming_failures(path, "written"):
        if path.is_dir():
            raise InputError(f"{path} is a folder, but a file must go there")
        if path.exists() and not overwrite:
            raise _exists(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists. Choose another name, or ask to overwrite it (--overwrite).")


def move_unless_taken(source: Path, target: Path) -> None:
    """A link fails if the name is taken, so not even a file made this instant is replaced."""
    try:
        target.hardlink_to(source)
    except OSError:  # taken; or a folder, or a file system without links
        if os.path.lexists(target):
            raise _exists(target) from None
        source.replace(target)
    else:
        source.unlink()


@contextmanager
def atomic(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of ``path`` only once it is whole."""
    require_free(path, overwrite)
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    with unwinding_on_signals(), naming_failures(path, "written"), holding(lock_of_draft(draft), _PATIENCE):
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if overwrite:
                draft.replace(path)
            else:
                move_unless_taken(draft, path)
        finally:
            with suppress(OSError):
                draft.unlink()


def write_bytes(path: Path, content: bytes, overwrite: bool = True) -> None:
    with atomic(path, overwrite) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    write_bytes(path, text.encode(), overwrite)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def require_room_for_arrays(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".npz":
        raise InputError(f"{path}: the name of a file of arrays must end in .npz")
    require_writable([path], overwrite)


def write_arrays(path: Path, arrays: Mapping[str, Any], overwrite: bool) -> None:
    require_room_for_arrays(path, overwrite)
    with atomic(path, overwrite) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """A JSON object that we wrote."""
    require_file(path, 1e9)
    try:
        with naming_failures(path, "read"):
            content = json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged: it holds no JSON object")
    require_format(path, content.get("format"), newest_format)
    return content


def require_format(path: Path, version: object, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format is {brief(version)}, but must be a whole number from 1")
    if version > newest:
        raise InputError(f"{path} is in format {version}, and this version reads up to {newest}. Upgrade cmlapp-gym.")
