"""The chart of a training run."""

from collections.abc import Mapping

import numpy as np

from cmlapp_agents.agent_folder import Record
from cmlapp_experiments.report.charts import lines
from cmlapp_experiments.report.content import Chart


def learning_curve(name: str, agent: str, record: Record, marks: Mapping[str, float], kept: float | None) -> Chart:
    """Validation draws other markets. So the curve is scaled to what the checkpoint ``kept`` earns on the marks'."""
    scale = kept / record.best["value"] if kept and record.best["value"] * kept > 0 else 1.0
    steps, values, errors = (np.array([point[key] for point in record.curve]) for key in ("step", "value", "stderr"))
    labels = ("Training steps", "Profit on validation episodes" if scale == 1 else "Validation profit, rescaled")
    return lines(name, f"Learning: {agent}", labels, {record.algo: (steps, scale * values)}, marks, 2 * scale * errors)
