"""The one way to write a result of several files: lock, stage, then swap.

A result shares its folder with other files, so it is known by one of its own, the *anchor*, which vouches for the
rest. The old anchor leaves first and the new one comes last, so no reader meets a mixture.

A swap that fails is undone, and one that is killed is finished by the next reader or writer.
"""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cmlapp_gym.errors import InputError
from cmlapp_gym.runtime.signals import unwinding_on_signals
from cmlapp_gym.storage.paths import move_unless_taken, naming_failures, require_free
from cmlapp_gym.storage.recovery import anchor_last, beside, finish_swap, holding


@contextmanager
def locked(anchor: Path, patience: float = 0.0) -> Iterator[None]:
    """Be the only writer of this result, waiting up to ``patience`` seconds. A process that dies lets go."""
    with unwinding_on_signals(), ExitStack() as stack:
        with naming_failures(anchor.parent, "written"):
            anchor.parent.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(holding(beside(anchor, "lock"), patience))
            except TimeoutError:
                advice = "Wait for it, or choose another."
                raise InputError(f"another run is writing to {anchor.parent}. {advice}") from None
            finish_swap(anchor)
        yield


@contextmanager
def staged(anchor: Path, overwrite: bool, outdated: Callable[[], Iterable[str]] = tuple) -> Iterator[Path]:
    """Yield an empty folder, whose files then become the result. The caller holds the lock."""
    stage = beside(anchor, "partial")
    try:
        with naming_failures(anchor.parent, "written"):
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir()
        yield stage
        swap(stage, anchor, overwrite, outdated())
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def swap(stage: Path, anchor: Path, overwrite: bool, outdated: Iterable[str] = ()) -> None:
    """Move all of ``stage`` in beside ``anchor``, or else none of it. With ``overwrite``, the ``outdated`` go too."""
    folder, new, old = anchor.parent, beside(anchor, "new"), beside(anchor, "old")
    with naming_failures(folder, "written"):
        names = anchor_last(stage, anchor)
        for name in names:
            if (stage / name).is_file():
                require_free(folder / name, overwrite)
        leaving = dict.fromkeys([*reversed(names), *outdated]) if overwrite else ()
        moves = [
            (stage, new),  # from here on, a killed run's swap is finished by whoever comes next
            *((folder / name, old / name) for name in leaving if os.path.lexists(folder / name)),
            *((new / name, folder / name) for name in names),
        ]
        old.mkdir()
        begun = []
        try:
            for move in moves:
                begun.append(move)
                move_unless_taken(*move)
        except BaseException:
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    target.replace(source)
                elif target.exists() and target.samefile(source):  # linked, and not yet moved
                    target.unlink()
            shutil.rmtree(old)
            raise
        finish_swap(anchor)
