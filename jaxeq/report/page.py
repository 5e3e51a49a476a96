"""The HTML report: one file with nothing to fetch. Only a day's has a script, to step through its periods."""

import base64
import io
import re
from collections.abc import Callable
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.report import facts
from jaxeq.report.columns import congestion_measure
from jaxeq.report.labels import Columns
from jaxeq.report.plots import available_plots
from jaxeq.report.tabulate import ROUTES_NOTE, digests
from jaxeq.report.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 200
_SECTIONS = {  # heading: its plots, and its tables
    "Prosumers": (("balance",), ("prosumers", "generators")),
    "Drivers": (("classes",), ("classes", "choices")),
    "Roads": (("roads",), ("stations", "links", "pairs", "routes")),
    "Feeder": (("feeder",), ("buses", "lines")),
}
_DAY_SECTIONS = {
    "Prices and power": (("prices", "power"), ("prosumers", "generators", "periods")),
    "Batteries": (("batteries",), ("batteries",)),
    "Stations": (("stations",), ("stations",)),
    "Drivers": (("classes",), ("classes", "choices")),
    "Roads and feeder": ((), ("links", "pairs", "routes", "buses", "lines")),
}
_OPEN = ("prosumers", "generators", "batteries", "stations", "classes")
_RANKED = {  # which rows a long table keeps
    "links": ("most congested", lambda columns: columns[congestion_measure(columns)]),
    "pairs": ("busiest", lambda columns: sum(v for k, v in columns.items() if k.endswith("flow_veh_per_h"))),
    "routes": ("busiest", lambda columns: columns["flow_veh_per_h"]),
    "buses": ("lowest in voltage", lambda columns: -columns["voltage_pu"]),
    "lines": ("busiest", lambda columns: np.abs(columns["flow_mw"])),
    "prosumers": ("largest traders", lambda columns: np.abs(columns["shared_mw"])),
    "choices": ("busiest", lambda columns: columns["flow_veh_per_h"]),
    "stations": ("fullest", lambda columns: columns["volume_over_capacity"]),
}
_NOTES = {
    "prosumers": "Shared power is positive when bought.",
    "batteries": "Power is positive when discharging. Revenue is that of sales less purchases.",
    "stations": "The queue is the extra wait that rations a full station. Revenue is what drivers pay.",
    "routes": ROUTES_NOTE,
}


def report_html(view: View, tables: dict[str, Columns]) -> str:
    """The page. As in the summary, a result that did not converge shows only its evidence."""
    answered = view.status == Status.CONVERGED
    body = [f"<h1>{escape(view.title)}</h1>", f"<p>{facts.outcome(view).capitalize()}.</p>"]
    if warning := facts.warning(view):
        marked = re.sub("`([^`]+)`", r"<code>\1</code>", escape(warning))
        body.append(f'<p class="warning" role="alert">{marked}</p>')
    if answered:
        body.append(_cards("Totals", facts.totals(view)))
    body.append(_cards("Evidence", facts.evidence(view)))
    plots = available_plots(view)
    if answered:
        body += _sections(view, plots, tables)
    if "convergence" in plots:
        body += ["<h2>Convergence</h2>", _image("convergence", plots["convergence"]())]
    head = [
        '<meta charset="utf-8">',
        f'<meta name="jaxeq-tables" content="{" ".join(tables)}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        f"<title>{escape(view.title)}</title>",
        f"<style>{files('jaxeq.report').joinpath('page.css').read_text(encoding='utf-8')}</style>",
    ]
    return "\n".join(
        ['<!doctype html>\n<html lang="en">\n<head>', *head, "</head>\n<body>", *body, "</body>\n</html>\n"]
    )


def _sections(view: View, plots: dict[str, Callable[[], "Figure"]], tables: dict[str, Columns]) -> list[str]:
    from jaxeq.report.stepper import stepper_html

    body = [stepper_html(view, tables["periods"])] if view.periods else []
    sums = digests(view) if view.periods else {}
    for heading, (kinds, names) in (_DAY_SECTIONS if view.periods else _SECTIONS).items():
        parts = [_image(kind, plots[kind]()) for kind in kinds if kind in plots]
        for name in (name for name in names if name in tables and len(next(iter(tables[name].values())))):
            if name in sums:
                parts.append(_table(name, facts.without_idle(sums[name]), " over all periods", name in _OPEN))
            by_period = " by period" * (name in sums)
            parts.append(_table(name, tables[name], by_period, name in _OPEN and not view.periods))
        body += [f"<h2>{heading}</h2>", *parts] * bool(parts)
    return body


def _image(kind: str, figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Plot of the {kind}" src="{source}">'


def _cards(heading: str, entries: dict[str, str]) -> str:
    cards = (f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in entries.items())
    return f"<h2>{heading}</h2>\n<dl>{''.join(cards)}</dl>"


def _table(name: str, columns: Columns, scope: str, unfolded: bool) -> str:
    count = len(next(iter(columns.values())))
    extent = f"{count:,}"
    if count > _ROWS:
        ranked = name in _RANKED and "over all" not in scope
        which, rank = _RANKED[name] if ranked else ("at the top", lambda _: np.zeros(count))
        columns = facts.largest(columns, rank(columns), _ROWS)
        extent = f"the {_ROWS} {which} of {count:,}; all are in {name}.csv"
    headings, body = [], []
    for key, values in columns.items():
        heading, unit, cells = facts.spelled(key, values)
        align = ' class="text"' if values.dtype == object else ""
        headings.append(f"<th{align}>{heading}<span>{unit}</span></th>")
        body.append([f"<td{align}>{escape(cell)}</td>" for cell in cells])
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*body, strict=True))
    note = f"<p>{_NOTES[name]}</p>" if name in _NOTES else ""
    return (
        f"<details{' open' * unfolded}>"
        f"<summary>{name.capitalize()}{scope} <span>({extent})</span></summary>{note}"
        f'<div class="scroll"><table><thead><tr>{"".join(headings)}</tr></thead>\n'
        f"<tbody>{rows}</tbody></table></div></details>"
    )
