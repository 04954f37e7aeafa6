"""The chart of a training run."""

from collections.abc import Mapping

from cmlapp_agents.training.folder import Record
from cmlapp_experiments.report.charts import lines
from cmlapp_experiments.report.content import Chart


def learning_curve(name: str, agent: str, record: Record, marks: Mapping[str, float]) -> Chart:
    steps, values, errors = ([point[key] for point in record.curve] for key in ("step", "value", "stderr"))
    labels = ("Training steps", "Profit on validation episodes")
    return lines(name, f"Learning: {agent}", labels, {record.algo: (steps, values)}, marks, [2 * e for e in errors])
