"""What a killed writer leaves behind, and how whoever comes next puts it right.

Every writer holds a lock, which the system takes back when the process dies. So what lies beside a free lock is
abandoned.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_DRAFT_OR_ITS_LOCK = re.compile(r"(\.[0-9a-f]{12}\.partial)(\.lock)?")


def beside(anchor: Path, purpose: str) -> Path:
    """A hidden name for the writer of the result that ``anchor`` stands for."""
    return anchor.with_name(f".{anchor.name}.{purpose}")


def lock_of_draft(draft: Path) -> Path:
    return draft.with_name(f"{draft.name}.lock")


@contextmanager
def holding(lock_file: Path, patience: float = 0.0) -> Iterator[None]:
    """Raises ``TimeoutError`` if another holds it for longer than ``patience`` seconds."""
    from filelock import FileLock  # slow to import

    with FileLock(lock_file, timeout=patience):
        try:
            yield
        finally:
            with suppress(OSError):
                lock_file.unlink()


def anchor_last(folder: Path, anchor: Path) -> list[str]:
    return sorted((path.name for path in folder.iterdir()), key=lambda name: (name == anchor.name, name))


def finish_swap(anchor: Path) -> None:
    """Move in what is left of the new result, and drop the old one. The caller holds the lock."""
    new, old = beside(anchor, "new"), beside(anchor, "old")
    for name in anchor_last(new, anchor) if new.is_dir() else ():
        if (anchor.parent / name).is_dir():
            (anchor.parent / name).replace(old / name)
        (new / name).replace(anchor.parent / name)
    for folder in (new, old, beside(anchor, "partial")):
        shutil.rmtree(folder, ignore_errors=True)


def recover_result(anchor: Path) -> None:
    """Finish a swap whose writer was killed, unless it still lives or the folder is not ours to change."""
    with suppress(OSError, ValueError):  # a path may have no name
        if beside(anchor, "new").is_dir() and beside(anchor, "old").is_dir():
            with holding(beside(anchor, "lock")):
                finish_swap(anchor)


def remove_abandoned_drafts(folder: Path) -> None:
    for path in list(folder.glob(".*.partial*")):
        if found := _DRAFT_OR_ITS_LOCK.fullmatch(path.name):
            draft = folder / found[1]
            with suppress(OSError), holding(lock_of_draft(draft)):
                draft.unlink()
