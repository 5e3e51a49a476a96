"""A result beside its case, checked to fit and split into the two halves that reports draw on."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxeq.case import Case, Roads
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing, Status
from jaxeq.errors import InputError
from jaxeq.pytrees import catch_up

_FIELDS = {
    "links": ("link_flows", "link_times"),
    "stations": ("station_flows", "queue_min"),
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
}
_OPTIMUM = ("link_toll", "station_toll", "total_cost", "equilibrium_cost", "saving", "price_of_anarchy")


@dataclass(frozen=True, eq=False)
class View:
    """The result's arrays are NumPy. `case` is None for roads alone."""

    case: Case | None
    roads: Roads
    result: Result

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
        feeder = view.case.grid.network
        sizes |= {"stations": len(view.case.stations), "prosumers": len(view.case.prosumers)}
        sizes |= {"buses": len(feeder.bus), "lines": len(feeder.from_bus)}
    for things, size in sizes.items():
        for name in _FIELDS[things]:
            values = getattr(result, name, None)
            if values is not None and len(values) != size:
                raise InputError(
                    f"The result is of another case: it has {len(values)} {name} for {size} {things}."
                )
    if view.traffic and (routes := view.traffic.routes):
        ranges = (
            (routes.pair, 0, len(view.roads.trips.flow)),
            (routes.links, 0, sizes["links"]),
            (routes.station, -1, sizes.get("stations", 0)),
        )
        if any(((values < low) | (values >= high)).any() for values, low, high in ranges):
            raise InputError(
                "The result is of another case: its routes use unknown pairs, links or stations."
            )
    return view
