"""What greedy and the best fixed display lose against the exact optimum, by influence strength and horizon."""

from itertools import product
from typing import Any

import numpy as np

from cmlapp_agents import evaluate
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Report, Section
from cmlapp_experiments.report.figures import percent
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_gym import Influence, Market, random_market, solve_dp
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.runtime.progress import progress_bar

PRODUCTS, SLOTS = 4, 2
# Strengths, horizons, and the markets at each pair.
FULL = (0, 0.03, 0.1, 0.3, 1, 3), (2, 5, 10, 20, 40, 60), 30
QUICK = (0, 0.3, 1), (2, 10, 20), 3
FAMILIES = {"sleepers": "Profitable products start obscure", "unrelated": "Appeal and profit are unrelated"}


def losses(market: Market) -> list[float]:
    """Of greedy and of `fixed`, as shares of the optimum."""
    optimum = solve_dp(market).value
    return [max(0.0, 1 - evaluate(agent, market, exact=True).value / optimum) for agent in ("greedy", "fixed")]


def run(settings: Settings) -> Report:
    strengths, horizons, count = QUICK if settings.quick else FULL
    seeds = np.random.default_rng(settings.seed).integers(2**32, size=count).tolist()
    cells = list(product(FAMILIES, strengths, horizons))
    rows: list[dict[str, Any]] = []
    with progress_bar("markets", len(cells), settings.progress) as advance:
        for family, strength, horizon in cells:
            sleepers, influence = family == "sleepers", Influence("linear", strength)
            markets = (
                random_market(PRODUCTS, SLOTS, horizon, seed=seed, sleepers=sleepers, influence=influence)
                for seed in seeds
            )
            greedy, fixed = np.transpose(list(map(losses, markets)))
            rows.append(
                {
                    "family": family,
                    "strength": strength,
                    "horizon": horizon,
                    "mean_loss": float(greedy.mean()),
                    "worst_loss": float(greedy.max()),
                    "fixed_mean_loss": float(fixed.mean()),
                }
            )
            advance(1)

    shape = (len(FAMILIES), len(strengths), len(horizons))
    maps, fixed_maps = (np.reshape([row[key] for row in rows], shape) for key in ("mean_loss", "fixed_mean_loss"))
    labels = ("Horizon", "Influence strength"), list(map(str, strengths)), list(map(str, horizons))

    def drawn(name: str, by_family: Floats) -> list[Chart]:
        pairs = zip(FAMILIES.items(), by_family, strict=True)
        return [charts.shaded_table(f"{name}-{family}", title, *labels, values) for (family, title), values in pairs]

    worst = rows[maps[0].argmax()]
    finding = (
        f"Where profitable products start obscure, greedy loses up to {percent(maps[0].max())} of the optimum "
        f"on average (strength {worst['strength']}, horizon {worst['horizon']}); "
        f"where appeal and profit are unrelated, up to {percent(maps[1].max())}. "
        f"The best fixed display loses at most {percent(fixed_maps.max())}."
    )
    text = (
        f"In percent of the optimum: the mean over {count} random markets of {PRODUCTS} products and {SLOTS} slots, "
        f"from seed {settings.seed}. All values are exact in each market."
    )
    return Report(
        "What greedy leaves behind",
        finding,
        [
            Section("Greedy's loss", text, charts=drawn("gap", maps)),
            Section("The best fixed display's loss", "On the same markets.", charts=drawn("fixed", fixed_maps)),
        ],
        {"rows": rows, "seed": settings.seed},
    )


if __name__ == "__main__":
    run_as_script("greedy-gap")
