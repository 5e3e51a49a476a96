"""A sweep's plot: how far the prices range, what moves them most, and how the scenarios ended."""

import io

import numpy as np
from matplotlib.axes import Axes

from jaxeq.report.style import BLUE, GREY, INK, RED, entitle, label, new_figure
from jaxeq.sweeps.sources import AT
from jaxeq.sweeps.summary import SweepSummary, over_periods

_PRICE = "prices."
_MAX_RANGES, _MAX_CURVES, _BINS = 24, 6, 20


def sweep_png(summary: SweepSummary, sample: dict[str, np.ndarray]) -> bytes:
    """The plot as a PNG file. `sample` has the prices and inputs of converged scenarios, by column."""
    prices = {title: found for title, found in summary.statistics.items() if title.startswith(_PRICE)}
    widest = sorted(prices, key=lambda title: prices[title]["p5"] - prices[title]["p95"])
    outcomes = 0.8 + 0.3 * (1 + bool(summary.loose_cones) + len(summary.failures))
    series = over_periods(prices)
    height = max(3.6, 0.22 * min(len(series), _MAX_RANGES) + 1) if prices else 0
    figure = new_figure(height + outcomes, 10)
    if prices:
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, outcomes]).flat
        inputs = {t: values for t, values in sample.items() if t not in prices and np.ptp(values) > 0}
        panels = top.subplots(1, 1 + bool(inputs), squeeze=False)[0]
        if len(series) < len(prices):  # Each prosumer stands for itself by its most uncertain period.
            widest = [
                min(titles, key=lambda t: prices[t]["p5"] - prices[t]["p95"]) for titles in series.values()
            ][:_MAX_CURVES]
            _fans(panels[0], dict(list(series.items())[:_MAX_CURVES]), prices)
        else:
            _ranges(panels[0], {title: prices[title] for title in prices if title in widest[:_MAX_RANGES]})
        if inputs:
            _curves(panels[1], inputs, {t: sample[t] for t in prices if t in widest[:_MAX_CURVES]})
    _outcomes((bottom if prices else figure).subplots(), summary)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def _ranges(axes: Axes, prices: dict[str, dict[str, float]]) -> None:
    rows = np.arange(len(prices))
    for low, high, colour, width, name in (
        ("min", "max", GREY, 1, "all"),
        ("p5", "p95", BLUE, 3, "90%"),
        ("p25", "p75", BLUE, 8, "50%"),
    ):
        starts, ends = ([found[key] for found in prices.values()] for key in (low, high))
        axes.hlines(rows, starts, ends, colors=colour, linewidth=width, label=name)
    medians = [found["p50"] for found in prices.values()]
    axes.plot(medians, rows, "o", color="white", markeredgecolor=INK, markersize=5, label="median")
    axes.set_yticks(rows, [label(title.removeprefix(_PRICE)) for title in prices])
    axes.set(ylim=(len(prices) - 0.5, -0.5), xlabel=r"price (\$/kWh)")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=4, frameon=False, fontsize=9)
    entitle(axes, "Prices over the converged scenarios")


def _fans(axes: Axes, series: dict[str, list[str]], prices: dict[str, dict[str, float]]) -> None:
    for titles in series.values():
        low, median, high = ([prices[title][key] for title in titles] for key in ("p5", "p50", "p95"))
        (line,) = axes.plot(median, drawstyle="steps-mid")
        axes.fill_between(
            range(len(low)), low, high, step="mid", color=line.get_color(), alpha=0.2, linewidth=0
        )
    ticks = range(0, len(titles), -(-len(titles) // 4))
    axes.set_xticks(ticks, [label(titles[k].rpartition(AT)[2]) for k in ticks])
    axes.set(ylabel=r"price (\$/kWh): median and 90%")
    names = [label(name.removeprefix(_PRICE)) for name in series]
    axes.legend(
        axes.lines, names, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=4, frameon=False, fontsize=9
    )
    entitle(axes, "Prices over the converged scenarios")


def _curves(axes: Axes, inputs: dict[str, np.ndarray], prices: dict[str, np.ndarray]) -> None:
    def explained(title: str) -> float:
        """The prices' variance between this input's bins."""
        bins = _bins(inputs[title])
        return sum(len(b) * (p[b].mean() - p.mean()) ** 2 for p in prices.values() for b in bins)

    title = max(inputs, key=explained)
    bins = _bins(inputs[title])
    centres, lines = [inputs[title][rows].mean() for rows in bins], []
    for values in prices.values():
        low, median, high = np.transpose([np.percentile(values[rows], [5, 50, 95]) for rows in bins])
        lines += axes.plot(centres, median, marker=".")
        axes.fill_between(centres, low, high, color=lines[-1].get_color(), alpha=0.15, linewidth=0)
    names = [label(name.removeprefix(_PRICE)) for name in prices]
    axes.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
    axes.locator_params(axis="x", nbins=6)
    axes.set(xlabel=label(title), ylabel=r"price (\$/kWh): median and 90%")
    entitle(axes, "The input that moves them most")


def _bins(values: np.ndarray) -> list[np.ndarray]:
    """The rows of each value of a grid, or else of each of some equally full ranges."""
    levels = np.unique(values)
    if len(levels) <= _BINS:
        return [np.flatnonzero(values == level) for level in levels]
    return np.array_split(np.argsort(values), min(_BINS, len(values) // 5))


def _outcomes(axes: Axes, summary: SweepSummary) -> None:
    tight = "converged, tight cone" if summary.loose_cones else "converged"
    found = [(tight, summary.converged - summary.loose_cones, BLUE)]
    found += [("converged, loose cone", summary.loose_cones, GREY)] * bool(summary.loose_cones)
    found += [(word, count, RED) for word, count in summary.failures.items()]
    names, counts, colours = zip(*found, strict=True)
    bars = axes.barh(names, counts, color=colours, height=0.6)
    axes.bar_label(bars, [f"{count:,}" for count in counts], padding=4, fontsize=9)
    axes.set(xlim=(0, 1.1 * max(counts)), xticks=[], ylim=(len(found) - 0.5, -0.5))
    entitle(axes, f"Outcomes of {summary.scenarios:,} scenarios")
    axes.spines["bottom"].set_visible(False)
