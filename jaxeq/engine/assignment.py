"""The results of drivers who settled natively. Nothing here imports JAX."""

from typing import Any

import numpy as np

from jaxeq.equilibrium import Assignment, Status
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.day_settling import DaySettling
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.games.roads.settling import Progress


def assign_natively(
    model: RoadModel,
    p: RoadParameters,
    hours: float | None,
    prices: np.ndarray,
    gap: float,
    max_rounds: int,
    progress: Progress | None,
) -> Assignment:
    """The drivers' equilibrium at [suppliers, periods] prices. A case without periods has no `hours`."""
    drivers, dated = DaySettling(model, p), hours is not None
    drivers.charge(prices.T)
    fields, _, integral_min = traffic_fields(drivers, drivers.run(gap, max_rounds, progress), dated)
    return Assignment(
        **fields,
        charging_mw=drivers.each("charging_mw")[slice(None) if dated else 0],
        objective=np.asarray((hours or 1.0) * integral_min.sum() / model.roads.minutes_per_unit),
        routes=drivers.in_use(dated),
    )


def traffic_fields(
    drivers: DaySettling, status: Status, dated: bool
) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """A result's fields, and [periods] in vehicle-minutes the time spent and the integral of the delays."""
    model, p = drivers.model, drivers.p
    on_links, at_stations = drivers.each("link_flows").T, drivers.each("station_flows").T
    link_times = model.links.time(on_links, p.link_capacity)
    queue_min = drivers.each("queue").T / drivers.each("per_minute")
    station_min = model.stations.time(at_stations, p.station_capacity) + queue_min
    fixed = np.sum(model.fixed_min * on_links, 0)
    spent = np.sum(link_times * on_links, 0) + np.sum(station_min * at_stations, 0)
    integral = np.sum(model.links.integral(on_links, p.link_capacity), 0)
    integral += np.sum(model.stations.integral(at_stations, p.station_capacity), 0)
    by_item = {
        "link_flows": on_links,
        "link_times": link_times,
        "station_flows": at_stations,
        "queue_min": np.where(queue_min > 1e-6, queue_min, 0.0),
    }
    fields = {name: values.T if dated else values[:, 0] for name, values in by_item.items()} | {
        "status": np.array(status, np.int32),
        "converged": np.array(status == Status.CONVERGED),
        "iterations": np.array(drivers.each("rounds").max(), np.int32),
        "relative_gap": np.array(max(period.errors.gap for period in drivers.periods)),
    }
    return fields, spent + fixed, integral + fixed
