"""A sweep's summary as text."""

from typing import TYPE_CHECKING

from jaxeq.equilibrium import Status

if TYPE_CHECKING:
    from jaxeq.sweeps.summary import SweepSummary

STATISTICS = ("mean", "min", "p5", "p25", "p50", "p75", "p95", "max")
_UNITS = {"prices": "$/kWh", "import_mw": "MW", "utility": "$", "travel_cost": "$"}


def sweep_text(summary: "SweepSummary") -> str:
    """The outcomes, the table of statistics and the evidence."""
    resumed = f" {summary.resumed:,} were done before this run." if summary.resumed else ""
    lines = [f"{summary.converged:,} of {summary.scenarios:,} scenarios converged.{resumed}"]
    lines += [f"  {n:,} {word}: {Status[word.upper()].message}" for word, n in summary.failures.items()]
    if summary.converged:
        cells = [["", *STATISTICS]]
        for title, found in summary.statistics.items():
            name, digits = " ".join(title.split()), 4 if max(map(abs, found.values())) < 100 else 1
            unit = _UNITS[title.partition(".")[0]]
            cells.append([f"{name} ({unit})", *(f"{found[key]:z.{digits}f}" for key in STATISTICS)])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines.append("")
        lines += ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
        if summary.sampled:
            lines.append("The quantiles come from a random sample. The mean, min and max are exact.")
        worst = ", ".join(f"{name} {value:.1e}" for name, value in summary.worst.items())
        cones = f"loose in {summary.loose_cones:,} of them" if summary.loose_cones else "tight in all of them"
        lines += ["", f"Worst of the converged: {worst}.", f"The cone relaxation is {cones}."]
    return "\n".join([*lines, "", f"Results: {summary.results}", f"Plot:    {summary.plot}"])
