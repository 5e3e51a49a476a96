"""The plot of hosting capacities."""

from collections import Counter

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxeq.report.style import BLUE, entitle, label, new_figure

_CAUSES = 10


def hosting_chart(of: str, limits: np.ndarray, causes: Counter[str]) -> Figure:
    """The share of all scenarios whose limit is at least each value, beside what binds most often."""
    figure = new_figure(3.8, 10)
    curve, *bars = figure.subplots(
        1, 1 + bool(causes), squeeze=False, width_ratios=[3, 2][: 1 + bool(causes)]
    )[0]
    known, unlimited = np.sort(limits[np.isfinite(limits)]), np.count_nonzero(np.isinf(limits))
    shares = (np.arange(len(known), -1, -1) + unlimited) / len(limits)
    first = max(known[0] - 0.1 * (np.ptp(known) or known[0]), 0) if len(known) else 0.0
    edges = np.r_[first, known, known[-1] if len(known) else 1.0]
    curve.stairs(shares, edges, color=BLUE, linewidth=1.8, baseline=None)
    curve.stairs(shares, edges, color=BLUE, alpha=0.12, fill=True)
    curve.set(xlabel=label(of), ylim=(0, 1.03))
    curve.yaxis.set_major_formatter(PercentFormatter(1))
    curve.grid(alpha=0.25)
    entitle(curve, f"Share of {len(limits):,} scenario{'s' * (len(limits) > 1)} that can take it")
    for axes in bars:
        names, counts = zip(*causes.most_common(_CAUSES), strict=True)
        axes.barh(range(len(names)), counts, color=BLUE, height=0.6)
        axes.set_yticks(range(len(names)), map(label, names))
        axes.set(xlabel="scenarios", ylim=(max(len(names), 4) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        entitle(axes, "Limits that bind there")
    return figure
