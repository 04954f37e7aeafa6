"""Write the walk-through's log of events, and the README's picture of its report. The picture needs Chromium."""

import csv
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cmlapp_gym import Market
from screenshots import screenshot

ROOT = Path(__file__).parents[1]
EVENTS, PRICES = ROOT / "examples" / "events.csv", ROOT / "examples" / "products.csv"
SHOP = Market(
    name=["Bread", "Coffee", "Honey", "Milk", "Olive oil", "Saffron", "Tea", "Vanilla"],
    appeal=[0.42, 0.36, 0.16, 0.48, 0.2, 0.06, 0.2, 0.2],
    profit=1,
    conversion=0.6,
    visibility=[1, 0.7, 0.5],
    horizon=2500,
)
USUAL, SHUFFLED = [3, 0, 1], 0.5  # the best sellers; and the share of the visits that see a random display


def events() -> Iterator[tuple[Any, ...]]:
    env, rng = gym.make("cmlapp_gym:CMLAPP-v0", market=SHOP), np.random.default_rng(0)
    env.reset(seed=0)
    for visit in range(SHOP.horizon):
        shown = rng.permutation(SHOP.n_products)[: SHOP.capacity].tolist() if rng.random() < SHUFFLED else USUAL
        _, sold, _, _, info = env.step(shown)
        happened = [("impression", product, position) for position, product in enumerate(shown, 1)]
        if (picked := info["picked"]) >= 0:
            happened.append(("click", picked, shown.index(picked) + 1))
        if sold:
            happened.append(("purchase", picked, ""))
        for event, product, position in happened:
            minutes = 15 * visit + ("impression", "click", "purchase").index(event)
            time = datetime(2026, 3, 2) + timedelta(minutes=minutes)
            yield f"{time:%Y-%m-%d %H:%M}", event, visit + 1, SHOP.name[product], position


def picture() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fit = ["fit", EVENTS, "--catalogue", PRICES, "--out", Path(folder, "shop.toml")]
        subprocess.run([sys.executable, "-m", "cmlapp_experiments", *fit], check=True)
        screenshot(Path(folder, "shop-report.html"), "advice.png", height=732)


if __name__ == "__main__":
    header = "time", "event", "session", "product", "position"
    with EVENTS.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *events()])
    picture()
