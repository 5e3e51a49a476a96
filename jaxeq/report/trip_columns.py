"""The tables of the drivers: by class, by choice, by pair and by route."""

from itertools import pairwise

import numpy as np

from jaxeq.equilibrium import Equilibrium, Routes
from jaxeq.report import fleets
from jaxeq.report.columns import station_columns, station_markups
from jaxeq.report.labels import Columns, as_text, names_of, node_labels, ratio
from jaxeq.report.view import View

ELSEWHERE = "elsewhere"


def class_columns(view: View) -> Columns:
    """[periods, classes] or [classes]. Only routes tell who has shifted."""
    traffic, demand = view.traffic, fleets.demand(view)
    columns = {"class": names_of(fleets.fleets(view)), "demand_veh_per_h": demand}
    if traffic and (routes := traffic.routes) and routes.own_period is not None:
        moved, fleet = routes.flow * (routes.own_period != routes.period), _fleet_of(view, routes)
        for name, period in (("shifted_out", routes.own_period), ("shifted_in", routes.period)):
            cells = np.ravel_multi_index((np.asarray(period), fleet), demand.shape)
            columns[f"{name}_veh_per_h"] = np.bincount(cells, moved, demand.size).reshape(demand.shape)
    at_stations = fleets.station_flows(view).sum(axis=-1)
    return columns | {
        "at_stations_veh_per_h": at_stations,
        "elsewhere_veh_per_h": fleets.elsewhere_flows(view),
        "charging_mw": at_stations * fleets.own_or_common(view, "charge_kwh") / 1000,
    }


def choice_columns(view: View) -> Columns:
    """[periods, choices] or [choices]: each class that charges at each station, and elsewhere if it may."""
    assert view.case is not None
    classes, places = fleets.fleets(view), as_text([*names_of(view.case.stations), ELSEWHERE])
    allowed = np.repeat([[fleet.charges] for fleet in classes], len(places), axis=1)
    allowed[:, -1] &= [fleet.elsewhere_price is not None for fleet in classes]
    fleet, place = np.nonzero(allowed)
    flows = np.concatenate([fleets.station_flows(view), fleets.elsewhere_flows(view)[..., None]], axis=-1)
    power = flows[..., fleet, place] * fleets.own_or_common(view, "charge_kwh")[..., fleet] / 1000
    columns = {
        "class": names_of(classes)[fleet],
        "station": places[place],
        "flow_veh_per_h": flows[..., fleet, place],
        "charging_mw": power,
    }
    if isinstance(view.traffic, Equilibrium):
        columns["price_usd_per_kwh"] = price = _prices(view, view.traffic)[..., fleet, place]
        columns["paid_usd"] = 1e3 * view.hours * power * price
    return columns


def pair_and_route_columns(view: View, routes: Routes) -> tuple[Columns, Columns]:
    """The first as [periods, pairs] or [pairs], and the second with a row a route."""
    fleet = _fleet_of(view, routes)
    figures = _route_figures(view, routes, fleet)
    return _pair_columns(view, routes, fleet, figures), _route_columns(view, routes, fleet, figures)


def _prices(view: View, result: Equilibrium) -> np.ndarray:
    """[classes, stations + 1] What a kWh costs a driver. The last is the price elsewhere."""
    assert view.case is not None
    outside = fleets.by_fleet(view, "elsewhere_price")[..., None]
    inside = (result.prices[..., view.case.station_owners()] + station_markups(view))[..., None, :]
    return np.concatenate([inside + 0 * outside, outside], axis=-1)


def _fleet_of(view: View, routes: Routes) -> np.ndarray:
    """[routes] The position among `fleets`."""
    plain = {fleet.electric: k for k, fleet in enumerate(fleets.fleets(view))}  # the last of each fuel
    found = np.where(routes.station >= 0, plain[True], plain[False])
    return (
        found
        if routes.driver_class is None
        else np.where(routes.driver_class < 0, found, routes.driver_class)
    )


def _route_figures(view: View, routes: Routes, fleet: np.ndarray) -> Columns:
    """[routes] The time, and the cost as the driver weighs it: in $ if prices are known, else in minutes."""
    case, roads, traffic, count = view.case, view.roads, view.traffic, len(routes.flow)
    assert traffic is not None
    owner = np.repeat(np.arange(count), np.diff(routes.starts))
    when = (np.asarray(routes.period),) if view.periods else ()

    def along(per_link: np.ndarray) -> np.ndarray:
        places = (*(period[owner] for period in when), routes.links)
        return np.bincount(owner, np.broadcast_to(per_link, traffic.link_flows.shape)[places], count)

    def at_station(per_station: np.ndarray) -> np.ndarray:
        return np.insert(per_station, per_station.shape[-1], 0.0, axis=-1)[*when, routes.station]

    time = along(traffic.link_times)
    if case and case.stations:
        time = time + at_station(station_columns(view)["time_min"] + traffic.queue_min)
    counted = time + along(roads.fixed_time * roads.minutes_per_unit)
    if not (case and isinstance(traffic, Equilibrium)):
        return {"time_min": time, "cost_min": counted}
    weight = np.where(_electric(view, fleet), case.time_weights()[routes.pair], 1.0)
    cost = weight * fleets.own_or_common(view, "value_of_time")[*when, fleet] / 60 * counted
    kwh = fleets.own_or_common(view, "charge_kwh")[*when, fleet]
    cost += kwh * _prices(view, traffic)[*when, fleet, routes.station]
    if view.optimum:
        cost += along(view.optimum["link_toll"]) + at_station(view.optimum["station_toll"])
    else:
        cost += along(view.given("link_toll"))
    if when and routes.own_period is not None:
        hourly = fleets.by_fleet(view, "shift_cost")[routes.own_period, fleet]
        cost += hourly * view.hours * np.abs(when[0] - routes.own_period)
    return {"time_min": time, "cost_usd": cost}


def _electric(view: View, fleet: np.ndarray) -> np.ndarray:
    return np.array([given.electric for given in fleets.fleets(view)])[fleet]


def _pair_columns(view: View, routes: Routes, fleet: np.ndarray, figures: Columns) -> Columns:
    network, trips, electric = view.roads.network, view.roads.trips, _electric(view, fleet)
    shape = (len(view.periods), len(trips.flow)) if view.periods else (len(trips.flow),)
    cells = routes.pair + len(trips.flow) * (np.asarray(routes.period) if view.periods else 0)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, np.prod(shape)).reshape(shape)

    columns = {
        "origin": node_labels(network, trips.origin),
        "destination": node_labels(network, trips.destination),
    }
    fuels = {"gasoline_": ~electric, "ev_": electric} if view.case else {"": ~electric}
    for prefix, chosen in fuels.items():
        flow = routes.flow * chosen
        columns[f"{prefix}flow_veh_per_h"] = total = summed(flow)
        columns |= {prefix + name: ratio(summed(flow * values), total) for name, values in figures.items()}
    return columns


def _route_columns(view: View, routes: Routes, fleet: np.ndarray, figures: Columns) -> Columns:
    network, trips, case = view.roads.network, view.roads.trips, view.case
    periods = {"period": routes.period, "own_period": routes.own_period} if view.periods else {}
    columns = {name: as_text(view.periods)[rows] for name, rows in periods.items() if rows is not None}
    origins = node_labels(network, trips.origin)[routes.pair]
    columns |= {"origin": origins, "destination": node_labels(network, trips.destination)[routes.pair]}
    if case:
        classes = fleets.fleets(view)
        columns["class"] = (names_of(classes) if case.classes else as_text(["gasoline", "ev"]))[fleet]
        away = np.array([given.charges for given in classes])[fleet] & (routes.station < 0)
        columns["station"] = as_text([*names_of(case.stations), ELSEWHERE, ""])[routes.station - away]
    steps = as_text([f" > {head}" for head in node_labels(network, network.head)])[routes.links].tolist()
    spans = zip(origins.tolist(), pairwise(routes.starts.tolist()), strict=True)
    nodes = as_text([str(origin) + "".join(steps[start:end]) for origin, (start, end) in spans])
    return columns | {"flow_veh_per_h": routes.flow} | figures | {"nodes": nodes}
