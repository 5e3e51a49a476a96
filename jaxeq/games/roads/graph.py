"""The road network as a graph, and its shortest routes, on the host."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxeq.case import Preference, Roads, Station, station_links, time_weights
from jaxeq.equilibrium import Array, Routes
from jaxeq.errors import InputError
from jaxeq.games.parameters import RoadParameters, in_lane
from jaxeq.games.roads.routes import RouteSet


class Gates(NamedTuple):
    """Where an EV passes from the roads before charging to the roads after it."""

    entry: np.ndarray  # [gates] vertex
    exit: np.ndarray  # [gates] vertex
    link: np.ndarray  # [gates] the link driven on the way, or the number of links for none
    station: np.ndarray  # [gates]


class Costs(NamedTuple):
    """What drivers pay, in $: a driver of time weight α minimises time + money / α."""

    link_time: Array  # [links]
    link_money: Array  # [links]
    station_time: Array  # [stations]
    station_money: Array  # [stations]

    def by_lane(self) -> list["Costs"]:
        """The costs in each lane of arrays that end in a lane axis."""
        return [Costs(*lane) for lane in zip(*(np.asarray(cost).T for cost in self), strict=True)]


@dataclass(frozen=True, eq=False)
class RoadGraph:
    """A zone closed to through traffic has two vertices, one to leave by and one to arrive at.

    No route passes through such a zone, but an EV that has charged may drive on through its own origin.

    Drivers come in groups: first the gasoline drivers of each pair, then, if there are stations, the EVs.
    """

    vertices: int
    tail: np.ndarray  # [links] vertex
    head: np.ndarray  # [links] vertex
    gates: Gates
    stations: int
    pairs: int
    origin: np.ndarray  # [groups] vertex
    home: np.ndarray  # [groups] the vertex at which one arrives back at the origin
    destination: np.ndarray  # [groups] vertex
    trips: np.ndarray  # [groups] the pair's whole demand, before scaling and the split by fuel
    time_weight: np.ndarray  # [groups] α

    @property
    def electric(self) -> np.ndarray:
        """[groups] Whether the group drives EVs."""
        return np.arange(len(self.trips)) >= self.pairs

    def without_evs(self) -> "RoadGraph":
        """The graph with the gasoline groups alone."""
        columns = ("origin", "home", "destination", "trips", "time_weight")
        return replace(self, **{name: getattr(self, name)[: self.pairs] for name in columns})

    def demand(self, p: RoadParameters) -> np.ndarray:
        """[groups] veh/h in the first lane."""
        share = float(p.ev_share[0])
        return float(p.demand_scale[0]) * self.trips * np.where(self.electric, share, 1 - share)

    def in_use(self, routes: RouteSet, p: RoadParameters, dated: bool = False) -> Routes:
        """The routes that carry traffic, where each lane is a period."""
        shares = routes.share.reshape(len(routes), -1).T
        flow = (
            shares * np.stack([self.demand(in_lane(p, lane)) for lane in range(len(shares))])[:, routes.group]
        )
        period, used = np.nonzero((shares > 1e-14) & (flow > 0))
        routes = routes.select(used)
        return Routes(
            pair=routes.group % self.pairs,
            station=routes.station,
            flow=flow[period, used],
            starts=routes.starts,
            links=routes.links,
            period=period if dated else None,
        )

    def route_costs(self, routes: RouteSet, costs: Costs) -> np.ndarray:
        """[routes] time + money / α"""
        incidence = routes.incidence(len(self.tail))
        time = incidence @ costs.link_time + np.append(costs.station_time, 0.0)[routes.station]
        money = np.append(costs.station_money, 0.0)[routes.station]
        if costs.link_money.any():
            money += incidence @ costs.link_money
        return time + money / self.time_weight[routes.group]

    def shortest_routes(
        self, costs: Costs, to_beat: np.ndarray | float = np.inf
    ) -> tuple[np.ndarray, RouteSet]:
        """Each group's least cost, and the route itself for the groups where that is below `to_beat`."""
        least, found, forest = np.empty(len(self.trips)), [], None
        to_beat = np.broadcast_to(to_beat, least.shape)
        for weight in np.unique(self.time_weight):
            link_cost = costs.link_time + costs.link_money / weight
            if forest is None or costs.link_money.any():
                forest = Forest(self, link_cost)
            groups = np.flatnonzero(self.time_weight == weight)
            station_cost = costs.station_time + costs.station_money / weight
            gate_cost = np.append(link_cost, 0.0)[self.gates.link] + station_cost[self.gates.station]
            least[groups], gate = self._best_gates(forest, groups, gate_cost)
            better = least[groups] < to_beat[groups]
            found.append(self.trace(forest, groups[better], gate[better]))
        return least, RouteSet.join(found)

    def extend(self, routes: RouteSet, costs: Costs) -> RouteSet:
        """The set, with any shorter routes that the network has at these costs."""
        best = routes.least_by_group(self.route_costs(routes, costs))
        return RouteSet.join([routes, self.shortest_routes(costs, best - 1e-13 * np.abs(best))[1]])

    @cached_property
    def reach_patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """[patterns, stations] The distinct sets of stations that pairs can use, and [pairs] each one's."""
        reach = self.reachable[1]
        bits = np.packbits(np.pad(reach, ((0, 0), (0, 1))), axis=1)
        _, first, pattern = np.unique(
            bits.view(f"V{bits.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        return reach[first], pattern

    @cached_property
    def reachable(self) -> tuple[np.ndarray, np.ndarray]:
        """[pairs] Whether a route joins the pair, and [pairs, stations] whether its EVs can charge there."""
        forest, reach = Forest(self, np.ones(len(self.tail))), np.zeros((self.pairs, self.stations), bool)
        pairs = np.arange(self.pairs)
        for station, cost in zip(self.gates.station, self.driving_costs(forest, pairs), strict=True):
            reach[:, station] |= np.isfinite(cost)
        return np.isfinite(forest.distance(self.origin[pairs], self.destination[pairs])), reach

    def driving_costs(self, forest: "Forest", groups: np.ndarray) -> Iterator[np.ndarray]:
        """For each gate, [groups] the least cost of driving to it and on from it."""
        origin, home, destination = self.origin[groups], self.home[groups], self.destination[groups]
        direct = forest.distance(origin, destination)
        for entry, exit in zip(self.gates.entry, self.gates.exit, strict=True):
            onward = np.minimum(forest.distance(exit, destination), forest.distance(exit, home) + direct)
            yield forest.distance(origin, entry) + onward

    def _best_gates(
        self, forest: "Forest", groups: np.ndarray, gate_cost: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        least, gate = forest.distance(self.origin[groups], self.destination[groups]), np.full(len(groups), -1)
        evs = slice(np.searchsorted(groups, self.pairs), None)
        least[evs] = np.inf
        for i, driving in enumerate(self.driving_costs(forest, groups[evs])):
            cost = driving + gate_cost[i]
            gate[evs][cost < least[evs]] = i
            least[evs] = np.minimum(least[evs], cost)
        return least, gate

    def trace(self, forest: "Forest", groups: np.ndarray, gate: np.ndarray) -> RouteSet:
        """Write out the routes: to the gate, along it, home if that is shorter, and to the destination."""
        origin, home, destination = self.origin[groups], self.home[groups], self.destination[groups]
        entry, exit, link, station = (np.append(column, -1)[gate] for column in self.gates)
        entry, exit = np.where(gate < 0, origin, entry), np.where(gate < 0, origin, exit)
        via_home = forest.distance(exit, home) + forest.distance(origin, destination) < forest.distance(
            exit, destination
        )
        along = np.flatnonzero((gate >= 0) & (link < len(self.tail)))
        legs = [
            forest.paths(origin, entry),
            (along, link[along]),
            forest.paths(exit, np.where(via_home, home, exit)),
            forest.paths(np.where(via_home, origin, exit), destination),
        ]
        owner, links = (np.concatenate(column) for column in zip(*legs, strict=True))
        links = links[np.argsort(owner, kind="stable")]
        starts = np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=len(groups)))])
        return RouteSet.of(groups, station, starts, links)


class Forest:
    """Shortest-path trees from every origin and from every gate's exit."""

    def __init__(self, graph: RoadGraph, cost: np.ndarray) -> None:
        from scipy.sparse import csgraph, csr_array

        n = graph.vertices
        key = graph.tail * n + graph.head
        order = np.lexsort((cost, key))
        self._keys, first = np.unique(key[order], return_index=True)
        self._links = order[first]  # the cheapest of parallel links
        ends = (graph.tail[self._links].astype(np.int32), graph.head[self._links].astype(np.int32))
        matrix = csr_array((np.maximum(cost[self._links], 1e-300), ends), shape=(n, n))
        is_source = np.zeros(n, bool)
        is_source[graph.origin] = is_source[graph.gates.exit] = True
        self._row = np.cumsum(is_source) - 1
        self._distance, self._before = csgraph.dijkstra(
            matrix, indices=np.flatnonzero(is_source), return_predecessors=True
        )

    def distance(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The least cost between vertices."""
        return self._distance[self._row[source], target]

    def paths(self, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each link of each path, the path's position and the link. A path's links are in order."""
        n = self._before.shape[1]
        before = self._before.ravel()
        path, row, at = np.arange(len(source)), self._row[source] * n, target
        steps = [(path[:0], path[:0], path[:0])]
        for _ in range(n):
            previous = before[row + at]
            going = previous >= 0
            path, row = path[going], row[going]
            if not len(path):
                break
            steps.append((path, row, at[going]))
            at = previous[going]
        path, row, at = (np.concatenate(column[::-1]) for column in zip(*steps, strict=True))
        used = np.zeros(len(before), bool)
        used[row + at] = True
        used_at, link = np.flatnonzero(used), np.empty(len(before), np.int32)
        link[used_at] = self._links[
            np.searchsorted(self._keys, before[used_at].astype(int) * n + used_at % n)
        ]
        return path, link[row + at]


def build_graph(
    roads: Roads, stations: tuple[Station, ...], preferences: tuple[Preference, ...]
) -> RoadGraph:
    """The graph of a network."""
    network, trips, weights = roads.network, roads.trips, time_weights(roads.trips, preferences)
    sites = np.array([s.node for s in stations if s.node is not None], int)
    nodes = np.unique(np.concatenate([network.tail, network.head, trips.origin, trips.destination, sites]))
    closed = np.isin(nodes, network.closed_nodes)
    arrival = np.where(closed, len(nodes) + np.cumsum(closed) - 1, np.arange(len(nodes)))
    tail, head = np.searchsorted(nodes, network.tail), arrival[np.searchsorted(nodes, network.head)]

    gates = []
    for i, (station, link) in enumerate(zip(stations, station_links(network, stations), strict=True)):
        if station.node is None:
            gates.append((tail[link], head[link], link, i))
        else:
            node = np.searchsorted(nodes, station.node)
            gates += [(vertex, vertex, len(tail), i) for vertex in sorted({node, arrival[node]})]
    fuels = 2 if stations else 1
    return RoadGraph(
        vertices=len(nodes) + int(closed.sum()),
        tail=tail,
        head=head,
        gates=Gates(*np.array(gates, int).reshape(-1, 4).T),
        stations=len(stations),
        pairs=len(trips.flow),
        origin=np.tile(np.searchsorted(nodes, trips.origin), fuels),
        home=np.tile(arrival[np.searchsorted(nodes, trips.origin)], fuels),
        destination=np.tile(arrival[np.searchsorted(nodes, trips.destination)], fuels),
        trips=np.tile(trips.flow, fuels),
        time_weight=np.concatenate([np.ones(len(weights)), weights][:fuels]),
    )


def refuse_stranded(roads: Roads, stranded: np.ndarray, lack: str, remedy: str) -> None:
    """Raise an error that names the marked pairs and their demand, if there are any."""
    trips, pairs = roads.trips, np.flatnonzero(stranded)
    if len(pairs):
        named = [f"{trips.origin[i]} → {trips.destination[i]} ({trips.flow[i]:g} veh/h)" for i in pairs[:10]]
        more = f" and {len(pairs) - 10} more" if len(pairs) > 10 else ""
        raise InputError(
            f"The trips of {len(pairs)} pair(s), {trips.flow[pairs].sum():g} veh/h in all, have no {lack}: "
            f"{', '.join(named)}{more}. {remedy}"
        )
