"""Write the table in docs/limits.md from what each solver and agent declares."""

import re
from pathlib import Path

from cmlapp_agents.built_in import AGENT_NAMES, support_of
from cmlapp_agents.training.train import SUPPORT as TRAINING
from cmlapp_gym.market.support import IN_JAX, Support, Trait
from cmlapp_gym.solvers.adp.limits import SUPPORT as APPROXIMATE
from cmlapp_gym.solvers.bound.upper_bound import SUPPORT as BOUND
from cmlapp_gym.solvers.exact.state_space import SUPPORT as EXACT
from cmlapp_gym.solvers.one_step import SWEEP_SUPPORT

PAGE = Path(__file__).parents[1] / "docs" / "limits.md"


def _cells(support: Support) -> tuple[str, ...]:
    refused = [trait for trait in Trait if any(trait & each for each in support.refuses)]
    if support.remade:  # for each draw
        refused = [trait for trait in refused if trait is not Trait.SHOWN_DRAWS]
    words = ", ".join(str(trait.name).replace("_", " ").lower() for trait in refused)
    return words.capitalize() or "Nothing", f"{support.most_products:,}"


def page() -> str:
    supports = {"solve_dp": EXACT, "solve_adp": APPROXIMATE, "upper_bound": BOUND, "candidate_displays": SWEEP_SUPPORT}
    supports |= {"train": TRAINING, "jax.make": IN_JAX}
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, support in (supports | {name: support_of(name) for name in AGENT_NAMES}).items():
        alike.setdefault(_cells(support), []).append(f"`{name}`")
    header = ["Call or agent", "Refuses", "Most products"]
    rows = [header, ["---"] * len(header), *([", ".join(names), *cells] for cells, names in alike.items())]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return re.sub(r"(?s)(?<=this table. -->\n).*(?=<!-- end)", table, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
