"""What a finished sweep comes to."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from jaxeq.equilibrium import Status
from jaxeq.sweeps.folder import FORMAT, PLOT, RESULTS
from jaxeq.sweeps.sources import AT

STATISTICS = ("mean", "min", "p5", "p25", "p50", "p75", "p95", "max")
_UNITS = {"prices": "$/kWh", "import_mw": "MW", "utility": "$", "travel_cost": "$"}


@dataclass(frozen=True, kw_only=True)
class SweepSummary:
    """What `jaxeq.sweep` returns. The statistics cover the scenarios that converged."""

    results: Path  # the table, a row a scenario
    plot: Path
    scenarios: int
    resumed: int  # how many were done before this run
    converged: int
    failures: dict[str, int]  # by status
    loose_cones: int  # converged scenarios whose prices describe no real power flow
    statistics: dict[str, dict[str, float]]  # by column: mean, min, p5, p25, p50, p75, p95 and max
    sampled: bool  # whether the quantiles are estimates, from about 100,000 scenarios
    worst: dict[str, float]  # the largest relative_gap, residual and cone_slack_mva

    def __str__(self) -> str:
        return _text(self)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        paths = {"results": str(self.results), "plot": str(self.plot)}
        return {"format": FORMAT, "kind": "sweep"} | asdict(self) | paths


def summary_in(folder: Path, figures: dict[str, Any], resumed: int) -> SweepSummary:
    """The summary of a folder, from what `summarise` found."""
    return SweepSummary(results=folder / RESULTS, plot=folder / PLOT, resumed=resumed, **figures)


def over_periods(statistics: dict[str, dict[str, float]]) -> dict[str, list[str]]:
    """For each quantity, such as `prices.P1`, the titles of its columns. Without periods it has one."""
    found: dict[str, list[str]] = {}
    for title in statistics:
        found.setdefault(title.rpartition(AT)[0] or title, []).append(title)
    return found


def _extremes(statistics: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    ranked = (
        sorted(titles, key=lambda t: statistics[t]["mean"]) for titles in over_periods(statistics).values()
    )
    return {title: statistics[title] for titles in ranked for title in (titles[0], titles[-1])}


def _text(summary: SweepSummary) -> str:
    """The outcomes, the table of statistics and the evidence."""
    resumed = f" {summary.resumed:,} were done before this run." if summary.resumed else ""
    lines = [f"{summary.converged:,} of {summary.scenarios:,} scenarios converged.{resumed}"]
    lines += [f"  {n:,} {word}: {Status[word.upper()].message}" for word, n in summary.failures.items()]
    if summary.converged:
        cells = [["", *STATISTICS]]
        shown = _extremes(summary.statistics)
        for title, found in shown.items():
            name, digits = " ".join(title.split()), 4 if max(map(abs, found.values())) < 100 else 1
            unit = _UNITS[title.partition(AT)[0].partition(".")[0]]
            cells.append([f"{name} ({unit})", *(f"{found[key]:z.{digits}f}" for key in STATISTICS)])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines.append("")
        lines += ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
        if len(shown) < len(summary.statistics):
            lines.append("These are the periods with the lowest and the highest mean. --json gives all.")
        if summary.sampled:
            lines.append("The quantiles come from a random sample. The mean, min and max are exact.")
        worst = ", ".join(f"{name} {value:.1e}" for name, value in summary.worst.items())
        cones = f"loose in {summary.loose_cones:,} of them" if summary.loose_cones else "tight in all of them"
        lines += ["", f"Worst of the converged: {worst}.", f"The cone relaxation is {cones}."]
    return "\n".join([*lines, "", f"Results: {summary.results}", f"Plot:    {summary.plot}"])
