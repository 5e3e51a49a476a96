"""The tables of a result, as plain columns with the user's names and a unit in each heading."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeq.case import Case, Roads
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Routes, Sharing
from jaxeq.networks import Feeder, RoadNetwork
from jaxeq.report.view import View, view_of

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]

TABLES = ("prosumers", "stations", "links", "pairs", "routes", "buses", "lines")
ROUTES_NOTE = "Route flows are not unique: other splits give the same link flows and the same costs."


def tables(case: Case | Roads, result: Result) -> "dict[str, pd.DataFrame]":
    """Whichever of prosumers, stations, links, pairs, routes, buses and lines the result supports.

    Rows keep the input's order. For an `Assignment`, `case` may be just the `Roads`.
    """
    import pandas as pd

    frames = {name: pd.DataFrame(columns) for name, columns in all_columns(view_of(case, result)).items()}
    if "routes" in frames:
        frames["routes"].attrs["note"] = ROUTES_NOTE
    return frames


def all_columns(view: View) -> dict[str, Columns]:
    """Every table that the result supports, in the order of `TABLES`."""
    case, market, traffic, found = view.case, view.market, view.traffic, {}
    if case and market:
        found["prosumers"] = prosumer_columns(case, market)
        found["buses"] = bus_columns(case, market)
        found["lines"] = line_columns(case.grid.network, market)
    if case and case.stations and traffic:
        found["stations"] = station_columns(case, traffic)
    if traffic:
        found["links"] = link_columns(view.roads, traffic)
    if traffic and traffic.routes:
        figures = _route_figures(view, traffic, traffic.routes)
        found["pairs"] = _pair_columns(view, traffic.routes, figures)
        found["routes"] = _route_columns(view, traffic.routes, figures)
    return {name: found[name] for name in TABLES if name in found}


def prosumer_columns(case: Case, market: Sharing) -> Columns:
    columns = {
        "prosumer": _text([p.name for p in case.prosumers]),
        "bus": bus_labels(case.grid.network, [p.bus for p in case.prosumers]),
        "price_usd_per_kwh": market.prices,
        "shared_mw": market.shared_mw,
        "renewable_mw": np.array([p.renewable_mw for p in case.prosumers], dtype=float),
        "curtailed_mw": market.curtailed_mw,
        "fixed_mw": np.array([p.fixed_mw for p in case.prosumers], dtype=float),
        "elastic_mw": market.elastic_mw,
        "charging_mw": market.charging_mw,
        "reactive_mvar": market.reactive_mvar,
    }
    return columns if market.bids is None else columns | {"bid_mw": market.bids}


def station_columns(case: Case, traffic: Assignment | Equilibrium) -> Columns:
    network, flows = case.roads.network, traffic.station_flows
    capacity, service, wait = np.array([(s.capacity, s.service_min, s.max_wait_min) for s in case.stations]).T
    loading = _ratio(flows, capacity)
    sites = [node_labels(network, s.link or [s.node]) for s in case.stations]
    columns = {
        "station": _text([s.name for s in case.stations]),
        "prosumer": _text([s.prosumer for s in case.stations]),
        "site": _text([" > ".join(map(str, site)) for site in sites]),
        "flow_veh_per_h": flows,
        "capacity_veh_per_h": capacity,
        "volume_over_capacity": loading,
        "time_min": service + wait * np.nan_to_num(loading) ** 3,
        "queue_min": traffic.queue_min,
        "charging_mw": flows * case.drivers.charge_kwh / 1000,
    }
    if isinstance(traffic, Equilibrium):
        columns["price_usd_per_kwh"] = traffic.prices[case.station_owners()]
    return columns | _optimal_tolls(traffic, "station_toll")


def link_columns(roads: Roads, traffic: Assignment | Equilibrium) -> Columns:
    network = roads.network
    columns = {
        "from_node": node_labels(network, network.tail),
        "to_node": node_labels(network, network.head),
        "flow_veh_per_h": traffic.link_flows,
        "capacity_veh_per_h": network.capacity,
        "volume_over_capacity": _ratio(traffic.link_flows, network.capacity),
        "time_min": traffic.link_times,
        "time_over_free_flow": _ratio(traffic.link_times, network.free_flow_time * roads.minutes_per_unit),
    }
    return _named("link", network.link_names) | columns | _optimal_tolls(traffic, "link_toll")


def _optimal_tolls(traffic: Result, name: str) -> Columns:
    return {"toll_usd": traffic.details[name]} if traffic.details and name in traffic.details else {}


def congestion_measure(links: Columns) -> str:
    """The column that ranks links. Some networks fold capacity into `b` and set every capacity to 1."""
    return "time_over_free_flow" if (links["capacity_veh_per_h"] == 1).all() else "volume_over_capacity"


def bus_columns(case: Case, market: Sharing) -> Columns:
    feeder, (lower, upper) = case.grid.network, case.voltage_limits()
    return {
        "bus": feeder.bus,
        **_named("name", feeder.bus_names),
        "voltage_pu": market.voltages,
        "min_voltage_pu": lower,
        "max_voltage_pu": upper,
        "price_usd_per_kwh": market.bus_prices,
        "reactive_price_usd_per_kvarh": market.bus_reactive_prices,
        "load_mw": feeder.load_mw,
        "load_mvar": feeder.load_mvar,
    }


def line_columns(feeder: Feeder, market: Sharing) -> Columns:
    base, current = feeder.base_mva, market.squared_currents
    sending = (market.voltages[bus_positions(feeder, feeder.from_bus)] / feeder.tap) ** 2
    needed = _ratio((market.line_mw**2 + market.line_mvar**2) / base**2, sending)
    rating = np.where(np.isfinite(feeder.rating_mva), feeder.rating_mva, np.nan)
    return _named("line", feeder.line_names) | {
        "from_bus": bus_labels(feeder, feeder.from_bus),
        "to_bus": bus_labels(feeder, feeder.to_bus),
        "in_service": feeder.in_service,
        "flow_mw": market.line_mw,
        "flow_mvar": market.line_mvar,
        "loss_mw": base * feeder.resistance * current,
        "rating_mva": rating,
        "current_over_rating": _ratio(base * np.sqrt(np.maximum(current, 0)), rating),
        "cone_slack_mva": base * np.hypot(feeder.resistance, feeder.reactance) * (current - needed),
    }


def node_labels(network: RoadNetwork, nodes: Any) -> np.ndarray:
    return _labels(nodes, network.node_names or {})


def bus_labels(feeder: Feeder, buses: Any) -> np.ndarray:
    return _labels(buses, dict(zip(feeder.bus.tolist(), feeder.bus_names or (), strict=False)))


def _labels(numbers: Any, names: dict[int, str]) -> np.ndarray:
    """The user's names, or the numbers if there are none. A name that is used twice gets its number too."""
    numbers = np.asarray(numbers, dtype=int)
    if not names:
        return numbers
    uses = Counter(names.values())
    known = {n: name if uses[name] == 1 else f"{name} ({n})" for n, name in names.items() if name}
    return _text([known.get(number, str(number)) for number in numbers.tolist()])


def bus_positions(feeder: Feeder, buses: Any) -> np.ndarray:
    order = np.argsort(feeder.bus)
    return order[np.searchsorted(feeder.bus, buses, sorter=order)]


def _route_figures(view: View, traffic: Assignment | Equilibrium, routes: Routes) -> Columns:
    """[routes] The time, and the cost as the driver weighs it: in $ if prices are known, else in minutes."""
    case, roads, electric = view.case, view.roads, routes.station >= 0
    owner = np.repeat(np.arange(len(routes.flow)), np.diff(routes.starts))

    def along(per_link: np.ndarray) -> np.ndarray:
        return np.bincount(owner, per_link[routes.links], len(routes.flow))

    def at_station(per_station: np.ndarray) -> np.ndarray:
        return np.append(per_station, 0.0)[routes.station]

    time = along(traffic.link_times)
    if case and case.stations:
        time = time + at_station(station_columns(case, traffic)["time_min"] + traffic.queue_min)
    counted = time + along(roads.fixed_time * roads.minutes_per_unit)
    if not (case and isinstance(traffic, Equilibrium)):
        return {"time_min": time, "cost_min": counted}
    weight = np.where(electric, case.time_weights()[routes.pair], 1.0)
    bill = at_station(case.drivers.charge_kwh * traffic.prices[case.station_owners()])
    tolls = 0.0 if roads.link_toll is None else along(roads.link_toll)
    if view.optimum:
        tolls = along(view.optimum["link_toll"]) + at_station(view.optimum["station_toll"])
    return {"time_min": time, "cost_usd": weight * case.drivers.value_of_time / 60 * counted + tolls + bill}


def _pair_columns(view: View, routes: Routes, figures: Columns) -> Columns:
    network, trips, electric = view.roads.network, view.roads.trips, routes.station >= 0
    columns = {
        "origin": node_labels(network, trips.origin),
        "destination": node_labels(network, trips.destination),
    }
    classes = {"gasoline_": ~electric, "ev_": electric} if view.case else {"": ~electric}
    for prefix, chosen in classes.items():
        flow = routes.flow * chosen
        columns[f"{prefix}flow_veh_per_h"] = total = np.bincount(routes.pair, flow, len(trips.flow))
        for name, values in figures.items():
            columns[prefix + name] = _ratio(np.bincount(routes.pair, flow * values, len(total)), total)
    return columns


def _route_columns(view: View, routes: Routes, figures: Columns) -> Columns:
    network, trips = view.roads.network, view.roads.trips
    origins = node_labels(network, trips.origin)[routes.pair]
    columns = {"origin": origins, "destination": node_labels(network, trips.destination)[routes.pair]}
    if view.case:
        columns["class"] = _text(["gasoline", "ev"])[(routes.station >= 0).astype(int)]
        columns["station"] = _text([*(s.name for s in view.case.stations), ""])[routes.station]
    steps = _text([f" > {head}" for head in node_labels(network, network.head)])[routes.links].tolist()
    spans = zip(origins.tolist(), pairwise(routes.starts.tolist()), strict=True)
    nodes = _text([str(origin) + "".join(steps[start:end]) for origin, (start, end) in spans])
    return columns | {"flow_veh_per_h": routes.flow} | figures | {"nodes": nodes}


def _text(values: Sequence[str]) -> np.ndarray:
    return np.array(values, dtype=object)


def _named(heading: str, names: Sequence[str] | None) -> Columns:
    return {heading: _text(names)} if names else {}


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)
