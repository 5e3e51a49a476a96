"""A result as plain text for a terminal."""

import sys
import textwrap

from jaxeq.case import Case, Roads
from jaxeq.equilibrium import Result, Status
from jaxeq.report import facts
from jaxeq.report.columns import congestion_measure, link_columns
from jaxeq.report.day_columns import period_columns
from jaxeq.report.labels import Columns
from jaxeq.report.tabulate import digests
from jaxeq.report.view import View, view_of

_ROWS = 30  # periods, prosumers, stations and so on
_ROADS = 5
_WIDTH = 100
_NOTES = {"prosumers": " (shared power is positive when bought)"}
_FOR_FILES = ("reactive_mvar", "loss_mw", "shifted_in_veh")


def summary(case: Case | Roads, result: Result) -> str:
    """The status, prices, trades, station loads, most congested roads and evidence.

    A result that did not converge shows only its status and evidence. Characters that standard output
    cannot encode are replaced, so the text is always safe to print.
    """
    view = view_of(case, result)
    blocks = [[f"{view.title}: {facts.outcome(view)}"]]
    if warning := facts.warning(view):
        blocks.append(textwrap.wrap(warning, _WIDTH))
    if view.status == Status.CONVERGED:
        blocks += [*_tables(view), _list("Totals", facts.totals(view))]
    blocks.append(_list("Evidence", facts.evidence(view)))
    return "\n\n".join("\n".join(printable(line).rstrip() for line in block) for block in blocks)


def _tables(view: View) -> list[list[str]]:
    found = {}
    if view.periods:  # With a market, there is no room for the traffic.
        found["Periods"] = {
            k: v for k, v in period_columns(view).items() if not (view.market and "_veh" in k)
        }
    for name, columns in digests(view).items():
        if name != "choices":
            found[name.capitalize() + " over all periods" * bool(view.periods) + _NOTES.get(name, "")] = (
                columns
            )
    if view.traffic:
        links = view.flat(link_columns(view))
        found["Most congested roads"] = facts.largest(links, links[congestion_measure(links)], _ROADS)
    return [
        _table(title, {k: v for k, v in facts.without_idle(columns).items() if k not in _FOR_FILES})
        for title, columns in found.items()
    ]


def _table(title: str, columns: Columns) -> list[str]:
    padded = []
    for name, values in columns.items():
        heading, unit, cells = facts.spelled(name, values[:_ROWS])
        cells = [heading, unit, *map(printable, cells)]
        pad, width = str.ljust if values.dtype == object else str.rjust, max(map(len, cells))
        padded.append([pad(cell, width) for cell in cells])
    hidden = len(next(iter(columns.values()))) - _ROWS
    rest = [f"  ... and {hidden:,} more, which --out and jaxeq.tables give"] if hidden > 0 else []
    return [title, *("  " + "  ".join(row) for row in zip(*padded, strict=True)), *rest]


def _list(title: str, entries: dict[str, str]) -> list[str]:
    width = max(map(len, entries))
    return [title, *(f"  {name:<{width}}  {value}" for name, value in entries.items())]


def printable(text: str) -> str:
    """The text, less what the terminal cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(c if c.isprintable() else " " for c in text).encode(encoding, "replace").decode(encoding)
