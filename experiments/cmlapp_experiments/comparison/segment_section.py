"""The part of a report that shows what each segment is shown, beside the one display for all."""

import numpy as np

from cmlapp_experiments.comparison.standings import Standings
from cmlapp_experiments.comparison.summary import personalising_text
from cmlapp_experiments.comparison.traces import leaders, trace
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Records, Section, TextTable

_MOST_COLUMNS = 7
_MOST_ROWS = 14
_FOR_ALL = "one for all"


def segment_section(comparison: Standings, episodes: int, progress: bool) -> tuple[Section, Records]:
    """Also its data."""
    market, personalising = comparison.market, comparison.personalising
    assert personalising
    agents = [personalising.agent(market.replace(personalised=seen)) for seen in (True, False)]
    each, common = (trace(agent, episodes, comparison.seed, progress, 1).by_segment for agent in agents)
    shares, names = market.audience.shares, market.audience.names
    largest = np.argsort(-shares, kind="stable")
    exposure, columns = np.vstack([each[largest], shares @ common]), [*(names[index] for index in largest), _FOR_ALL]

    rows = [
        (
            column,
            f"{share:.0%}",
            ", ".join(market.name[i] for i in leaders(row, market.capacity) if row[i]) or "nothing",
        )
        for column, share, row in zip(columns, [*shares[largest], 1.0], exposure, strict=True)
    ]
    drawn = [*range(min(len(names), _MOST_COLUMNS)), len(names)]
    top = leaders(exposure[drawn].max(axis=0), _MOST_ROWS)
    products, headings = [market.name[product] for product in top], [columns[index] for index in drawn]
    title = "Exposure by segment, in percent"
    chart = charts.shaded_table("segments", title, ("", ""), products, headings, exposure[drawn][:, top].T)
    text = f"{personalising_text(comparison)} Below is what the {agents[0].name} shows. 100 is always in the best slot."
    records = [
        {"segment": name, "product": market.name[i], "exposure": row[i], "exposure_if_one_for_all": exposure[-1, i]}
        for name, row in zip(names, each, strict=True)
        for i in leaders(row + exposure[-1], 100)
    ]
    table = TextTable(("Segment", "Share", "Most shown first"), rows, labels=3)
    return Section("What each segment is shown", text, table, [chart]), records
