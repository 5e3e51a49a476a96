"""A finished sweep's statistics, found in one pass over its table and in bounded memory."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxeq.sweeps.rows import Columns
from jaxeq.sweeps.sampling import random_shares
from jaxeq.sweeps.sources import AT
from jaxeq.sweeps.summary import STATISTICS

_SAMPLE_ROWS = 100_000  # Beyond these, quantiles come from a random sample.
_SAMPLE_CELLS = 20_000_000  # or beyond these, as a long day has many columns
_CELLS_AT_ONCE = 500_000
_PLOTTED_INPUTS = 24
_TOTALS = ("import_mw", "utility", "travel_cost")
_EVIDENCE = ("relative_gap", "residual", "cone_slack_mva")


def summarise(
    table: Path, columns: Columns, statuses: dict[str, int]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The summary's figures, and by column a sample of the converged scenarios for the plot."""
    import pandas as pd

    titles, converged = columns.titles, statuses.get("converged", 0)
    described = [
        title for title in titles if title.startswith("prices.") or title.partition(AT)[0] in _TOTALS
    ]
    kept = [*described, *_EVIDENCE, *(column.title for column in columns.inputs[:_PLOTTED_INPUTS])]
    place = {title: k for k, title in reversed(list(enumerate(titles)))}
    places = [place[title] for title in kept]
    status, tight = titles.index("status"), titles.index("relaxation_tight")
    total, low, high = (np.full(len(kept), start) for start in (0.0, np.inf, -np.inf))
    samples, loose, most = [], 0, min(_SAMPLE_ROWS, max(_SAMPLE_CELLS // len(kept), 100))
    with pd.read_csv(
        table,
        header=0,
        names=range(len(titles)),
        usecols=[*places, status, tight],
        dtype=dict.fromkeys(places, float) | {status: "category", tight: "category"},
        chunksize=_CELLS_AT_ONCE // len(titles) + 1,
    ) as reader:
        for part in reader:
            good = part[part[status] == "converged"]
            values = good[places].to_numpy()
            total += values.sum(axis=0)
            low = np.fmin(low, np.fmin.reduce(values, axis=0, initial=np.inf))
            high = np.fmax(high, np.fmax.reduce(values, axis=0, initial=-np.inf))
            loose += int((good[tight] == "false").sum())
            samples.append(values[random_shares("summary", good.index.to_numpy()) * converged < most])

    sample, statistics = dict(zip(kept, np.concatenate(samples).T, strict=True)), {}
    for i, title in enumerate(described if converged else []):
        quantiles = np.percentile(sample[title], [5, 25, 50, 75, 95])
        found = map(float, [total[i] / converged, low[i], *quantiles, high[i]])
        statistics[title] = dict(zip(STATISTICS, found, strict=True))
    failed = sorted(statuses.keys() - {"converged"}, key=lambda word: (-statuses[word], word))
    figures = {
        "scenarios": sum(statuses.values()),
        "converged": converged,
        "failures": {word: statuses[word] for word in failed},
        "loose_cones": loose,
        "statistics": statistics,
        "sampled": converged > most,
        "worst": {title: float(high[kept.index(title)]) for title in _EVIDENCE if converged},
    }
    return figures, {
        title: sample[title] for title in kept if title.partition(AT)[0] not in (*_TOTALS, *_EVIDENCE)
    }
