"""What the text summary and the HTML report both say, and how they spell numbers and headings."""

import math
from typing import Any

import numpy as np

from jaxeq.checks import listing
from jaxeq.equilibrium import Assignment, Equilibrium, Status
from jaxeq.report.cone import loose_cone_message
from jaxeq.report.labels import Columns, bus_labels
from jaxeq.report.view import View

_UNITS = {  # a column's ending: its unit, and the format of its numbers
    "_usd_per_kwh": ("$/kWh", "z.5f"),
    "_usd_per_kvarh": ("$/kvarh", "z.5f"),
    "_veh_per_h": ("veh/h", "z,.1f"),
    "_slack_mva": ("MVA", "z.1e"),
    "_mva": ("MVA", "z.3f"),
    "_mvar": ("Mvar", "z.3f"),
    "_mwh": ("MWh", "z,.2f"),
    "_veh": ("veh", "z,.0f"),
    "_mw": ("MW", "z.3f"),
    "_min": ("min", "z.2f"),
    "_usd": ("$", "z,.2f"),
    "_pu": ("p.u.", "z.4f"),
}
_WASTE_MW = 1e-4
_WORDS = {
    "volume_over_capacity": "v/c",
    "current_over_rating": "loading",
    "time_over_free_flow": "time/free",
    "peak_volume_over_capacity": "peak v/c",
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


def without_idle(columns: Columns) -> Columns:
    """Less the columns of what is often zero throughout, where it is."""
    idle = ("curtailed_", "shifted_", "elsewhere_", "simultaneous_")
    return {k: v for k, v in columns.items() if not k.startswith(idle) or np.abs(v).max(initial=0) >= 5e-4}


def outcome(view: View) -> str:
    steps = int(view.result.iterations)
    return f"{view.status.word.replace('_', ' ')} after {steps:,} iteration{'s' * (steps != 1)}"


def warning(view: View) -> str:
    """Why the figures must not be taken at face value; empty if they may."""
    if view.status != Status.CONVERGED:
        return f"This is not an equilibrium. {view.status.message}"
    if not (view.case and view.market):
        return ""
    return " ".join(filter(None, [loose_cone_message(view.case, view.market), _waste(view)]))


def _waste(view: View) -> str:
    both = view.market.simultaneous_mw if view.market else None
    if view.case is None or both is None or not (marks := both > _WASTE_MW).any():
        return ""
    names = [battery.name for battery, mark in zip(view.case.batteries, marks.any(0), strict=True) if mark]
    periods = [view.periods[k] for k in np.flatnonzero(marks.any(1))]
    return (
        f"Battery {listing(names)} charges and discharges at once, by up to {both.max():.3g} MW in period "
        f"{listing(periods)}, which no real one does. Wasting power pays at a price of zero or less: give "
        "the battery a `wear_cost`, or allow curtailment."
    )


def totals(view: View) -> dict[str, str]:
    case, market, traffic, found = view.case, view.market, view.traffic, {}
    if view.periods:
        found["Periods"] = f"{len(view.periods):,} of {view.hours:g} h"
    if case and market:
        feeder, unit = case.grid.network, "MWh" if view.periods else "MW"
        found["Net import"] = f"{view.hours * np.sum(market.import_mw):z,.3f} {unit}"
        if view.periods:
            peak = int(market.import_mw.argmax())
            found["Peak import"] = f"{market.import_mw[peak]:z,.3f} MW{view.when(peak)}"
        found["Charging load"] = f"{view.hours * market.charging_mw.sum():z,.3f} {unit}"
        period, lowest = divmod(int(market.voltages.argmin()), len(feeder.bus))
        bus = str(bus_labels(feeder, [feeder.bus[lowest]])[0]).removeprefix("Bus ")
        found["Lowest voltage"] = f"{market.voltages.min():.4f} p.u. at bus {bus}{view.when(period)}"
        found["Utility"] = f"{market.utility:z,.2f} $"
    if isinstance(traffic, Equilibrium):
        found["Travel cost"] = f"{traffic.travel_cost:z,.2f} $"
        if not view.optimum:
            found["Potential"] = f"{traffic.potential:z,.2f} $"
    if isinstance(traffic, Assignment):
        minutes = view.hours * np.vdot(traffic.link_flows, traffic.link_times)
        found["Driving time"] = f"{minutes / 60:,.1f} vehicle-hours"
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
