"""Parallel worlds under MusicLab's rules: downloads, inequality and unpredictability by ranking."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_agents import make_agent
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.episodes.rollouts import recorded_runs
from cmlapp_experiments.fit_report.charts import fit_charts
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Report, Section, TextTable
from cmlapp_experiments.report.figures import half_width, interval
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_experiments.studies.musiclab_data import SONGS, as_log, experiment_in, read_worlds
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_shop.catalogues.price_list import PriceList
from cmlapp_shop.fitting.fit import fit_log
from cmlapp_shop.fitting.fitted_market import FitOptions

RANKINGS = ("popularity", "quality", "random", "greedy", "fixed")
MEASURES = {"downloads": "Downloads in a world", "gini": "Inequality (Gini)", "unpredictability": "Unpredictability"}


def mean_difference(values: Floats) -> Floats:
    """The mean of |a − b| over the distinct pairs along the first axis."""
    count = len(values)
    return np.average(np.sort(values, axis=0).T * (2 * np.arange(count) - count + 1), axis=-1) * 2 / (count - 1)


def measures(counts: Ints) -> dict[str, Any]:
    """From downloads by world and song, as Salganik, Dodds and Watts define them."""
    worlds, songs = counts.shape
    totals = counts.sum(axis=1)
    shares = counts / np.maximum(totals, 1)[:, None]
    ginis = mean_difference(shares.T) * (songs - 1) / 2
    several = worlds > 1
    return {
        "worlds": worlds,
        "downloads": float(totals.mean()),
        "downloads_stderr": estimate(totals.astype(float)).stderr if several else None,
        "gini": float(ginis.mean()),
        "gini_stderr": estimate(ginis).stderr if several else None,
        "unpredictability": float(mean_difference(shares).mean()) if several else None,
    }


def simulated(agent: str, market: Market, worlds: int, settings: Settings) -> dict[str, Any]:
    counts = np.empty((worlds, market.n_products), np.int64)
    for run in recorded_runs(make_agent(agent, market), worlds, settings.seed, settings.progress):
        counts[run.episodes.start : run.episodes.stop] = run.downloads
    return measures(counts)


def run(settings: Settings) -> Report:
    worlds = 16 if settings.quick else 400
    if settings.data:
        return _against_the_experiment(settings.data, worlds, settings)
    market = Market.load("musiclab")
    markets = {"on": market, "off": market.replace(influence="none")}
    rows = [
        {"condition": f"{ranking}, influence {state}", **simulated(ranking, markets[state], worlds, settings)}
        for ranking, state in product(RANKINGS, markets)
    ]
    best, popular, independent = max(rows, key=lambda row: row["downloads"]), rows[0], rows[5]
    finding = (
        f"Most downloads come from {best['condition']} ({best['downloads']:,.0f} a world, against "
        f"{popular['downloads']:,.0f} by popularity), and popularity with influence has a Gini of "
        f"{popular['gini']:.2f}, against {independent['gini']:.2f} for a random order without it."
    )
    text = f"The synthetic preset musiclab: {worlds} worlds of {market.horizon:,} listeners, from seed {settings.seed}."
    return Report("MusicLab, simulated", finding, [_section(text, rows)], {"rows": rows, "seed": settings.seed})


def _against_the_experiment(folder: Path, worlds: int, settings: Settings) -> Report:
    experiment = experiment_in(folder)
    picks, ranked = read_worlds(folder, experiment), experiment == 2
    observed = np.array([np.bincount(songs, minlength=SONGS) for songs in picks])
    logs = as_log("worlds 1 to 6", picks[:6], ranked), as_log("worlds 7 and 8", picks[6:8], ranked)
    one_each = PriceList(list(logs[0].names), np.ones(SONGS), None, [], [])
    # Plain maximum likelihood, which is what published fits can be set against.
    fit = fit_log(*logs, FitOptions(one_each, round(observed[:8].sum() / 8), shrink=False), settings.progress)
    independent = fit.market.replace(influence="none").replace(horizon=len(picks[8]))
    order = "by popularity" if ranked else "with counts"
    rows = [
        {"condition": f"observed, {order}", **measures(observed[:8])},
        {
            "condition": f"simulated, {order}",
            **simulated("popularity" if ranked else "random", fit.market, worlds, settings),
        },
        {"condition": "observed, independent", **measures(observed[8:])},
        {"condition": "simulated, independent", **simulated("random", independent, worlds, settings)},
    ]
    finding = (
        f"The fitted market gives a Gini of {rows[1]['gini']:.2f} and an unpredictability of "
        f"{rows[1]['unpredictability']:.4f}, where experiment {experiment} had {rows[0]['gini']:.2f} and "
        f"{rows[0]['unpredictability']:.4f}."
    )
    source = (
        f"Experiment {experiment} of Salganik, Dodds and Watts, Experimental Study of Inequality and "
        "Unpredictability in an Artificial Cultural Market (data: doi:10.34770/y56c-ym90). "
        f"Worlds 1 to 8 showed counts, {'and ranked by them' if ranked else 'in a random order'}; the "
        f"independent world 9 had a random order and no counts. Simulated: {worlds} worlds from seed {settings.seed}."
    )
    models = [(name, f"{fitted:.4f}", f"{held_out:.4f}") for name, (fitted, held_out) in fit.models.items()]
    method = "Log-likelihood for each download, taken as one forced choice among all songs. "
    # The method says that every choice is forced, and this study has no flag to change that.
    cautions = [warning for warning in fit.warnings if "--share-who-picked" not in warning]
    table = TextTable(("Model", "Worlds 1 to 6", "Held out: 7 and 8"), models)
    sections = [
        _section(source, rows),
        Section("The fit", method + " ".join(cautions), table, fit_charts("fitted", fit)),
    ]
    data = {
        "experiment": experiment,
        "rows": rows,
        "seed": settings.seed,
        "log_likelihood_per_visit": fit.log_likelihood_per_visit,
        "holdout_log_likelihood_per_visit": fit.holdout_log_likelihood_per_visit,
        "warnings": fit.warnings,
    }
    return Report(f"MusicLab experiment {experiment}, observed and simulated", finding, sections, data)


def _section(text: str, rows: list[dict[str, Any]]) -> Section:
    def spread(row: dict[str, Any], key: str) -> float:
        return half_width(row.get(f"{key}_stderr") or 0.0, row["worlds"])

    def cell(row: dict[str, Any], key: str) -> str:
        if row[key] is None:
            return "–"
        return interval(row[key], spread(row, key)) if spread(row, key) else f"{row[key]:,.4g}"

    table = TextTable(
        ("Condition", *MEASURES.values()), [(row["condition"], *(cell(row, key) for key in MEASURES)) for row in rows]
    )
    drawn = [
        charts.bars(
            key, title, "", [(row["condition"], row[key], spread(row, key)) for row in rows if row[key] is not None], {}
        )
        for key, title in MEASURES.items()
    ]
    definition = " Unpredictability is the mean difference in a song's share between two worlds. ± is a 95% interval."
    return Section("The worlds", text + definition, table, drawn)


if __name__ == "__main__":
    run_as_script("musiclab")
