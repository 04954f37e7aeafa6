"""What we ask of the agents: comparisons, studies, sweeps, their reports, and the `cmlapp` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cmlapp_experiments.benchmarking.benchmark import benchmark
    from cmlapp_experiments.benchmarking.scores import Scores, score_runs
    from cmlapp_experiments.comparison.compare import Comparison, compare
    from cmlapp_experiments.diagnosis.diagnose import Diagnosis, diagnose
    from cmlapp_experiments.tasks.scoring import Score, score

__all__ = ["Comparison", "Diagnosis", "Score", "Scores", "benchmark", "compare", "diagnose", "score", "score_runs"]
_HOMES = {
    "benchmark": "benchmarking.benchmark",
    "compare": "comparison.compare",
    "Comparison": "comparison.compare",
    "diagnose": "diagnosis.diagnose",
    "Diagnosis": "diagnosis.diagnose",
    "score": "tasks.scoring",
    "Score": "tasks.scoring",
    "score_runs": "benchmarking.scores",
    "Scores": "benchmarking.scores",
}


def __getattr__(name: str) -> Any:
    """Import on first use: the command starts here, and must hear Ctrl-C before numba loads."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
