"""Studies. Each is a module whose ``run`` turns ``Settings`` into a ``Report``."""

import runpy
import sys
from pathlib import Path
from typing import NamedTuple

STUDIES = ("benchmark", "paper", "learned", "greedy-gap", "musiclab", "segments", "robustness")
SWEEPS = ("benchmark", "learned", "robustness")


class Settings(NamedTuple):
    out: Path
    quick: bool = False  # a small version, for checking that the study runs
    seed: int = 0
    data: Path | None = None
    progress: bool = False
    workers: int | None = None  # only a study that is a sweep takes workers or a scheduler
    scheduler: str | None = None


def run_as_script(name: str) -> None:
    """A study's file, run as a script, stands for `cmlapp study NAME`."""
    sys.argv[1:1] = ["study", name]
    runpy.run_module("cmlapp_experiments", run_name="__main__")
