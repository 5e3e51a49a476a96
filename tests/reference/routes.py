"""Cheapest routes for the reference model, by SciPy's Dijkstra."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra


class Route(NamedTuple):
    pair: int
    station: int  # -1 for gasoline drivers
    links: tuple[int, ...]


class Graph:
    """The road graph, with each closed node split into a vertex to leave and a vertex to arrive at."""

    def __init__(self, case):
        network, trips = case.roads.network, case.roads.trips
        nodes = np.union1d(network.tail, network.head)
        self.size = 2 * len(nodes)

        def leaving(node):
            return np.searchsorted(nodes, node)

        def arriving(node):
            return leaving(node) + len(nodes) * np.isin(node, network.closed_nodes)

        self.tail, self.head = leaving(network.tail), arriving(network.head)
        self.origin, self.destination = leaving(trips.origin), arriving(trips.destination)
        self.home = arriving(trips.origin)  # After charging, an EV may drive on through its own origin.
        self.gates = []  # (station, vertex before, vertex after, links between)
        for c, (station, a) in enumerate(zip(case.stations, case.station_links().tolist(), strict=True)):
            if a >= 0:
                self.gates.append((c, self.tail[a], self.head[a], (a,)))
            else:
                self.gates += [
                    (c, v, v, ()) for v in {int(leaving(station.node)), int(arriving(station.node))}
                ]


class Search:
    """Shortest paths from every origin and every station, at one set of link costs."""

    def __init__(self, graph, link_costs):
        self.graph, self.link_costs = graph, link_costs
        dearest_first = np.argsort(-link_costs)
        ends = zip(graph.tail[dearest_first].tolist(), graph.head[dearest_first].tolist(), strict=True)
        self.link = dict(zip(ends, dearest_first.tolist(), strict=True))  # the cheapest of parallel links
        kept = list(self.link.values())
        matrix = sparse.csr_matrix(
            (link_costs[kept], (graph.tail[kept], graph.head[kept])), (graph.size,) * 2
        )
        sources = np.unique([*graph.origin, *(gate[2] for gate in graph.gates)])
        self.row = np.zeros(graph.size, dtype=int)
        self.row[sources] = np.arange(len(sources))
        self.distance, previous = dijkstra(matrix, indices=sources, return_predecessors=True)
        self.previous = previous.tolist()

    def direct_costs(self):
        """[pairs] The least cost without charging."""
        return self.distance[self.row[self.graph.origin], self.graph.destination]

    def gate_costs(self, station_costs):
        """[pairs, gates] The least cost with one charge at each gate; inf where it is out of reach."""
        origin, destination = self.row[self.graph.origin], self.graph.destination
        via_home = self.distance[:, self.graph.home] + self.direct_costs()
        return np.column_stack(
            [
                self.distance[origin, before]
                + self.link_costs[list(links)].sum()
                + station_costs[c]
                + np.minimum(self.distance[self.row[after], destination], via_home[self.row[after]])
                for c, before, after, links in self.graph.gates
            ]
        )

    def route(self, pair, gate=None):
        """The cheapest route of a pair, through a gate if one is given."""
        origin, destination = self.graph.origin[pair], self.graph.destination[pair]
        if gate is None:
            return Route(int(pair), -1, self._path(origin, destination))
        c, before, after, links = self.graph.gates[gate]
        home, onward = self.graph.home[pair], self.distance[self.row[after]]
        links = self._path(origin, before) + links
        if onward[home] + self.distance[self.row[origin], destination] < onward[destination]:
            links, after = links + self._path(after, home), origin
        return Route(int(pair), c, links + self._path(after, destination))

    def _path(self, start, end):
        previous, links = self.previous[self.row[start]], []
        for _ in range(self.graph.size):
            if end == start:
                break
            links.append(self.link[previous[end], end])
            end = previous[end]
        return tuple(reversed(links))


def cheapest_routes(case, time_costs, station_time_costs, station_bills, *, every_station=False):
    """Yield (route, cost in $) for each class of each pair, given $ of time by link and by station."""
    graph, share, weights = Graph(case), case.drivers.ev_share, case.time_weights()
    tolls = 0.0 if case.roads.link_toll is None else case.roads.link_toll
    if share < 1:
        search = Search(graph, time_costs + tolls)
        for pair, cost in enumerate(search.direct_costs()):
            yield search.route(pair), cost
    for weight in np.unique(weights) if share > 0 else ():
        search = Search(graph, weight * time_costs + tolls)
        costs = search.gate_costs(weight * station_time_costs + station_bills)
        for pair in np.flatnonzero(weights == weight):
            for gate in np.flatnonzero(np.isfinite(costs[pair])) if every_station else [costs[pair].argmin()]:
                yield search.route(pair, gate), costs[pair, gate]
