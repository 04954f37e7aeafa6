"""Time things side by side, and print the ratios as a Markdown table."""

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from cmlapp_agents.installation import versions

ROOT = Path(__file__).parent.parent
MARKETS = ROOT / "markets"
EPISODES = 20_000


class Result(NamedTuple):
    work: str
    ours: str
    peer: str
    figure: str
    target: str
    met: bool


def side_by_side(*jobs: Callable[[], object], rounds: int = 9) -> list[float]:
    """Each job's median seconds. They take turns, so a busy machine slows them alike."""
    repeats = []
    for job in jobs:
        job()  # compiles
        repeats.append(max(1, int(0.05 / _seconds(job, 1))))
    times = [[_seconds(job, count) for job, count in zip(jobs, repeats, strict=True)] for _ in range(rounds)]
    return [statistics.median(taken) for taken in zip(*times, strict=True)]


def _seconds(job: Callable[[], object], repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        job()
    return (time.perf_counter() - start) / repeats


class Measured(NamedTuple):
    seconds: float
    memory: float  # the process's peak, in bytes (Linux only)
    answer: Any


def in_new_process(setup: str, expression: str, **settings: Any) -> Measured:
    """``settings`` go to ``subprocess.run``. The answer comes back if JSON can hold it."""
    code = (
        f"import json, re, time\n{setup}\nstart = time.perf_counter()\nanswer = {expression}\n"
        "seconds = time.perf_counter() - start\n"
        "memory = 1024 * int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])\n"
        "print(json.dumps([seconds, memory, answer], default=lambda _: None))"
    )
    printed = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, **settings).stdout
    return Measured(*json.loads(printed.splitlines()[-1]))


def require_same(ours: float, theirs: float, tolerance: float = 1e-9) -> None:
    if abs(ours - theirs) > tolerance * abs(theirs):
        raise SystemExit(f"the answers differ: ours is {ours}, and the peer's {theirs}")


def duration(seconds: float) -> str:
    unit, size = next((pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= pair[1]), ("ns", 1e-9))
    return f"{seconds / size:.3g} {unit}"


def report(columns: tuple[str, ...], groups: dict[str, Callable[[], Iterable[Result]]]) -> None:
    """Run the groups that the command line names, or all. Exits with 1 if a target is missed."""
    if unknown := set(sys.argv[1:]) - set(groups):
        raise SystemExit(f"unknown: {', '.join(unknown)}. Choose from {', '.join(groups)}.")
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    print(f"{processor}, {os.cpu_count()} CPUs;", ", ".join(map(" ".join, versions().items())), end="\n\n")
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    missed = False
    for name in sys.argv[1:] or groups:
        for *cells, met in groups[name]():
            print("|", " | ".join(map(str, cells)) + ("" if met else " (missed)"), "|", flush=True)
            missed |= not met
    sys.exit(missed)


def faster(work: str, ours: float, peer: str, theirs: float, target: float) -> Result:
    ratio = theirs / ours
    figure = f"{ratio:,.0f}× as fast" if ratio > 20 else f"{ratio:.1f}× as fast"
    return Result(work, duration(ours), f"{peer}: {duration(theirs)}", figure, f"{target:,g}×", ratio >= target)


def within(work: str, ours: float, peer: str, theirs: float, most: float) -> Result:
    ratio = ours / theirs
    return Result(
        work,
        duration(ours),
        f"{peer}: {duration(theirs)}",
        f"{ratio:.{1 + (most < 2)}f}× the time",
        f"at most {most:g}×",
        ratio <= most,
    )


def with_peer(peer: str, pairs: list[Sequence[float]]) -> tuple[float, str, float]:
    """Of our time and the peer's on each market, the pair with the median ratio."""
    ours, theirs = sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]
    return ours, peer, theirs
