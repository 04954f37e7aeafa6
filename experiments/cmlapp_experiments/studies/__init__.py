"""Studies. Each is a module whose ``run`` turns ``Settings`` into a ``Report``."""

import sys
from pathlib import Path
from typing import NamedTuple

STUDIES = ("paper", "learned", "greedy-gap", "musiclab")


class Settings(NamedTuple):
    out: Path
    quick: bool = False  # a small version, for checking that the study runs
    seed: int = 0
    data: Path | None = None
    progress: bool = False


def run_as_script(name: str) -> None:
    from cmlapp_experiments.cli import main

    main(["study", name, *sys.argv[1:]])
