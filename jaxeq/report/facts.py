"""What the text summary and the HTML report both say, and how they spell numbers and headings."""

import math
from typing import Any

import numpy as np

from jaxeq.equilibrium import Assignment, Equilibrium, Status
from jaxeq.report.columns import Columns, bus_labels
from jaxeq.report.cone import loose_cone_message
from jaxeq.report.view import View

_UNITS = {  # a column's ending: its unit, and the format of its numbers
    "_usd_per_kwh": ("$/kWh", "z.5f"),
    "_usd_per_kvarh": ("$/kvarh", "z.5f"),
    "_veh_per_h": ("veh/h", "z,.1f"),
    "_slack_mva": ("MVA", "z.1e"),
    "_mva": ("MVA", "z.3f"),
    "_mvar": ("Mvar", "z.3f"),
    "_mw": ("MW", "z.3f"),
    "_min": ("min", "z.2f"),
    "_usd": ("$", "z,.2f"),
    "_pu": ("p.u.", "z.4f"),
}
_WORDS = {
    "volume_over_capacity": "v/c",
    "current_over_rating": "loading",
    "time_over_free_flow": "time/free",
    "cone": "cone slack",
}


def spelled(name: str, values: np.ndarray) -> tuple[str, str, list[str]]:
    """A column's heading, its unit, and its cells as text. NaN is blank."""
    ending = next((ending for ending in _UNITS if name.endswith(ending)), "")
    unit, spec = _UNITS.get(ending, ("", "z.2f"))
    stem = name.removesuffix(ending)
    if values.dtype.kind == "f":
        cells = ["" if math.isnan(value) else format(value, spec) for value in values.tolist()]
    else:
        cells = [_figure(value) for value in values.tolist()]
    return _WORDS.get(stem, stem.replace("_", " ")), unit, cells


def largest(columns: Columns, by: np.ndarray, count: int) -> Columns:
    """The rows with the largest values of `by`, largest first."""
    rows = np.argsort(-by, kind="stable")[:count]
    return {name: values[rows] for name, values in columns.items()}


def outcome(view: View) -> str:
    steps = int(view.result.iterations)
    return f"{view.status.word.replace('_', ' ')} after {steps:,} iteration{'s' * (steps != 1)}"


def warning(view: View) -> str:
    """Why the figures must not be taken at face value; empty if they may."""
    if view.status != Status.CONVERGED:
        return f"This is not an equilibrium. {view.status.message}"
    return loose_cone_message(view.case, view.market) if view.case and view.market else ""


def totals(view: View) -> dict[str, str]:
    case, market, traffic, found = view.case, view.market, view.traffic, {}
    if case and market:
        feeder, lowest = case.grid.network, np.argmin(market.voltages)
        found["Net import"] = f"{market.import_mw:z,.3f} MW"
        found["Charging load"] = f"{market.charging_mw.sum():z,.3f} MW"
        bus = bus_labels(feeder, [feeder.bus[lowest]])[0]
        found["Lowest voltage"] = f"{market.voltages[lowest]:.4f} p.u. at bus {bus}"
        found["Utility"] = f"{market.utility:z,.2f} $"
    if isinstance(traffic, Equilibrium):
        found["Travel cost"] = f"{traffic.travel_cost:z,.2f} $"
        if not view.optimum:
            found["Potential"] = f"{traffic.potential:z,.2f} $"
    if isinstance(traffic, Assignment):
        found["Driving time"] = f"{traffic.link_flows @ traffic.link_times / 60:,.1f} vehicle-hours"
        if not view.optimum:
            found["Beckmann objective"] = f"{traffic.objective:,.10g}"
    if optimum := view.optimum:
        unit = "$" if market else f"veh/h · {view.roads.time_unit}"
        found["Total cost"] = f"{optimum['total_cost']:z,.2f} {unit}"
        found["At the equilibrium"] = f"{optimum['equilibrium_cost']:z,.2f} {unit}"
        found["Saving"] = f"{optimum['saving']:z,.2f} {unit}"
        if "price_of_anarchy" in optimum:
            found["Price of anarchy"] = f"{optimum['price_of_anarchy']:.5f}"
    return found


def evidence(view: View) -> dict[str, str]:
    found = {}
    if view.traffic:
        found["Relative gap"] = f"{view.traffic.relative_gap:.1e}"
    if market := view.market:
        found["Residual"] = f"{market.residual:.1e}"
        found["Cone slack"] = (
            f"{market.cone_slack_mva:.1e} MVA ({'tight' if market.relaxation_tight else 'loose'})"
        )
        if market.relaxation_gap:
            found["Relaxation gap"] = (
                f"${market.relaxation_gap:,.2f} (a local equilibrium of the AC equations)"
            )
    for name, value in (view.result.details or {}).items():
        if name not in view.optimum:
            found.setdefault(name.replace("_", " ").capitalize(), _figure(value))
    return found


def _figure(value: Any) -> str:
    if np.ndim(value):
        flat = np.ravel(value)
        return ", ".join(map(_figure, flat[:8])) + (f", ... ({flat.size} values)" if flat.size > 8 else "")
    value = np.asarray(value).item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.8g}" if isinstance(value, float) else str(value)
