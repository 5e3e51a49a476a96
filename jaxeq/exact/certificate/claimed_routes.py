"""Read a result's routes, and check that each is a way that its drivers may go."""

import numpy as np
from numpy.typing import ArrayLike

from jaxeq.equilibrium import Routes
from jaxeq.exact.certificate.claim import Malformed, no_flow, numbers
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.paths import Graph
from jaxeq.exact.conditions.road_arrays import VEHICLES, Route, RouteSet
from jaxeq.exact.conditions.road_checks import Journeys


def read_routes(day: Day, given: Routes) -> list[Journeys]:
    """Each period's journeys."""
    traffic, count = day.traffics[0], np.size(given.flow)
    flows = numbers("routes.flow", given.flow, (count,))
    station = _positions("routes.station", given.station, count, -1, traffic.stations)
    links = _positions("routes.links", given.links, np.size(given.links), 0, traffic.links)
    starts = _positions("routes.starts", given.starts, count + 1, 0, len(links) + 1)
    period = _positions(
        "routes.period", given.period if day.daily else np.zeros(count), count, 0, day.periods
    )
    own = period if given.own_period is None else given.own_period
    own = _positions("routes.own_period", own, count, 0, day.periods)
    group, rounding = _groups(day, given, station), max(map(no_flow, day.traffics))
    if (flows < -rounding).any():
        raise Malformed("routes.flow has a negative entry")
    for k in np.flatnonzero((group < 0) & (flows > rounding))[:1].tolist():
        raise Malformed(f"route {k} carries drivers that the case does not have")

    journeys, checked = [], set[Route]()
    for t, graph in enumerate(day.graphs):
        kept, routes = np.flatnonzero((flows > 0) & (group >= 0) & (period == t)), []
        for k in kept.tolist():
            driven = links[starts[k] : starts[k + 1]]
            routes.append(route := Route(int(group[k]), int(station[k]), tuple(driven.tolist())))
            if abs(t - own[k]) > day.window[route.group]:
                raise Malformed(f"route {k} shifts {traffic.group_name(route.group)} further than they may")
            if route not in checked:
                _check_stop(graph, k, route)
                _check_way(graph, k, route.group, route.station, driven)
                checked.add(route)
        journeys.append(Journeys(RouteSet(graph.traffic, routes), flows[kept] / VEHICLES, own[kept]))
    return journeys


def _groups(day: Day, given: Routes, station: np.ndarray) -> np.ndarray:
    """[routes] The group of each, or -1. Of the fuels that state no class, only EVs stop."""
    traffic, count, stated = day.traffics[0], len(station), len(day.case.classes)
    pairs = len(day.case.roads.trips.flow)
    pair = _positions("routes.pair", given.pair, count, 0, pairs)
    kind = given.driver_class if stated else np.full(count, -1)
    kind = _positions("routes.driver_class", kind, count, -1, stated)
    plain = {each.electric: k for k, each in enumerate(traffic.classes) if k >= stated}
    kind = np.where(kind >= 0, kind, np.where(station >= 0, plain.get(True, -1), plain.get(False, -1)))
    table = np.full((len(traffic.classes) + 1, pairs), -1)
    table[traffic.kind, traffic.pair] = np.arange(traffic.groups)
    return table[kind, pair]


def _check_stop(graph: Graph, k: int, route: Route) -> None:
    traffic = graph.traffic
    if not (
        graph.in_reach[route.group, route.station] if route.station >= 0 else traffic.passes[route.group]
    ):
        choice = traffic.choice_name(route.station % (traffic.stations + 1))
        raise Malformed(
            f"route {k} stops at {choice}, which is no choice for {traffic.group_name(route.group)}"
        )


def _positions(name: str, value: ArrayLike | None, size: int, first: int, end: int) -> np.ndarray:
    array = numbers(name, value, (size,))
    if ((array < first) | (array >= end) | (array % 1 != 0)).any():
        raise Malformed(f"{name} has an entry that is no position in this case")
    return array.astype(int)


def _check_way(graph: Graph, k: int, group: int, station: int, links: np.ndarray) -> None:
    origin = graph.origin[group]
    reached = np.append(origin, graph.head[links])
    left = np.append(graph.tail[links], graph.destination[group])
    charged = np.zeros(len(reached), dtype=bool)  # at each vertex, whether the station has been passed
    if station >= 0:
        link, stops = graph.traffic.station_link[station], graph.entry[graph.station == station]
        here = np.append(False, links == link) if link >= 0 else (reached[:, None] == stops).any(axis=1)
        charged = np.logical_or.accumulate(here)
    through_home = charged & (reached == graph.home[group]) & (left == origin)
    if ((reached != left) & ~through_home).any():
        raise Malformed(f"route {k} is no open way for {graph.traffic.group_name(group)}")
    if station >= 0 and not charged[-1]:
        raise Malformed(f"route {k} does not pass its station")
