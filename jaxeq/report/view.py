"""A result beside its case, checked to fit and split into the two halves that reports draw on."""

import sys
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxeq.case import Case, Roads
from jaxeq.checks import suggest
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing, Status
from jaxeq.errors import InputError
from jaxeq.profiles import by_period
from jaxeq.pytrees import catch_up
from jaxeq.report.labels import Columns, as_text, period_labels

_FIELDS = {
    "links": ("link_flows", "link_times"),
    "stations": ("station_flows", "queue_min", "class_station_flows"),
    "prosumers": (
        "prices",
        "elastic_mw",
        "shared_mw",
        "charging_mw",
        "curtailed_mw",
        "reactive_mvar",
        "bids",
    ),
    "buses": ("voltages", "bus_prices", "bus_reactive_prices"),
    "lines": ("line_mw", "line_mvar", "squared_currents"),
    "generators": ("generated_mw",),
    "batteries": ("battery_mw", "stored_mwh", "simultaneous_mw"),
    "classes": ("elsewhere_flows",),
}
_BY_PERIOD = ("import_mw", *(name for names in _FIELDS.values() for name in names))
_TOLLS = ("link_toll", "station_toll")
_OPTIMUM = (*_TOLLS, "total_cost", "equilibrium_cost", "saving", "price_of_anarchy")


@dataclass(frozen=True, eq=False)
class View:
    """The result's arrays are NumPy. `case` is None for roads alone."""

    case: Case | None
    roads: Roads
    result: Result
    period: int | None = None  # if the result is cut down to one period of the case's day

    @property
    def status(self) -> Status:
        return Status(self.result.status)

    @property
    def traffic(self) -> Assignment | Equilibrium | None:
        return self.result if isinstance(self.result, Assignment | Equilibrium) else None

    @property
    def market(self) -> Sharing | None:
        return self.result if isinstance(self.result, Sharing) else None

    @property
    def optimum(self) -> dict[str, Any]:
        """The tolls and costs of a system optimum. Empty for an equilibrium."""
        details = self.result.details or {}
        return {name: details[name] for name in _OPTIMUM if name in details and "saving" in details}

    @property
    def title(self) -> str:
        kind = (
            "Traffic assignment" if not self.market else "Equilibrium" if self.traffic else "Energy sharing"
        )
        kind = "System optimum" if self.optimum else kind
        return f"{kind} of {self.case.name}" if self.case else kind

    @cached_property
    def periods(self) -> tuple[str, ...]:
        """The labels along the result's period axis. Empty if it has none."""
        return period_labels(self.case) if self.period is None else ()

    @property
    def hours(self) -> float:
        """The length of a period."""
        return self.case.periods.hours if self.case and self.case.periods else 1.0

    def when(self, period: int | None = None) -> str:
        """Words that name a period, by default the one shown, to follow others. Empty without periods."""
        period, labels = self.period if period is None else period, period_labels(self.case)
        if period is None or not labels:
            return ""
        return f" {'at' if ':' in labels[period] else 'in period'} {labels[period]}"

    def given(self, override: str) -> np.ndarray:
        """The case's values of an override, with the result's period axis if it has one."""
        values = by_period(self.case, override)
        return values if self.periods else values[self.period or 0]

    def at(self, period: int | str) -> "View":
        """One period, by position or label. Sums of money and the evidence stay those of the day."""
        count = len(self.periods)
        if isinstance(period, str) and period in self.periods:
            period = self.periods.index(period)
        if not isinstance(period, int | np.integer) or not -count <= period < count:
            remedy = f"Give a position below {count}, or a label. {suggest(str(period), self.periods)}"
            raise InputError(
                f"There is no period {period!r:.60}. {remedy if count else 'The case has none.'}"
            )
        found = {name: getattr(self.result, name, None) for name in _BY_PERIOD}
        cut = {name: values[period] for name, values in found.items() if values is not None}
        if self.traffic:
            cut["routes"] = None
        if self.optimum:
            cut["details"] = self.optimum | {name: self.optimum[name][period] for name in _TOLLS}
        return replace(self, result=replace(self.result, **cut), period=int(period) % count)

    def flat(self, columns: Columns) -> Columns:
        """A row for each period and item, with the period's label first."""
        if not self.periods:
            return columns
        columns = {"period": as_text(self.periods)[:, None]} | columns
        return dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True))


def view_of(case: Case | Roads, result: Result) -> View:
    """Raise `InputError` unless the result is of one solve and has the case's sizes."""
    if not isinstance(case, Case | Roads) or not isinstance(result, Assignment | Sharing):
        raise InputError("Pass the case first, then its result.")
    if np.ndim(result.status):
        raise InputError("Expected the result of one solve. A sweep holds many: pick one scenario first.")
    if jax := sys.modules.get("jax"):  # Without it, no array is on a device.
        catch_up()
        result = jax.device_get(result)
    view = View(case, case.roads, result) if isinstance(case, Case) else View(None, case, result)
    if view.market and not view.case:
        raise InputError("This result has prices, so it needs the whole case and not only its roads.")
    sizes = {"links": len(view.roads.network.tail)}
    if view.case:
        lists = ("stations", "prosumers", "generators", "batteries", "classes")
        sizes |= {things: len(getattr(view.case, things)) for things in lists}
        sizes |= {"buses": len(view.case.grid.network.bus), "lines": len(view.case.grid.network.from_bus)}
    _check_fields(view, sizes)
    _check_routes(view, sizes)
    return view


def _check_fields(view: View, sizes: dict[str, int]) -> None:
    for things, size in sizes.items():
        for name in (name for name in _FIELDS[things] if hasattr(view.result, name)):
            values, items = getattr(view.result, name), 1 + (name == "class_station_flows")
            if values is None and not (size and things in ("generators", "batteries", "classes")):
                continue
            shape = (0,) if values is None else np.shape(values)
            if shape[-1:] != (size,):
                raise InputError(
                    f"The result is of another case: it has {shape[-1]} {name} for {size} {things}."
                )
            if shape[:-items] != (len(view.periods),) * bool(view.periods):
                found, own = shape[0] if shape[:-items] else "no", len(view.periods) or "none"
                raise InputError(
                    f"The result is of another case: it has {found} periods, and the case {own}."
                )


def _check_routes(view: View, sizes: dict[str, int]) -> None:
    if view.traffic and (routes := view.traffic.routes):
        ranges = (
            (routes.pair, 0, len(view.roads.trips.flow)),
            (routes.links, 0, sizes["links"]),
            (routes.station, -1, sizes.get("stations", 0)),
            (routes.driver_class, -1, sizes.get("classes", 0)),
            (routes.period, 0, len(view.periods) or 1),
            (routes.own_period, 0, len(view.periods) or 1),
        )
        if any(v is not None and ((v < low) | (v >= high)).any() for v, low, high in ranges):
            raise InputError(
                "The result is of another case: its routes use unknown pairs, links, stations, classes or "
                "periods."
            )
