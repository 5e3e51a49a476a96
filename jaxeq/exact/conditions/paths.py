"""Cheapest routes over the whole network.

A closed node becomes two vertices, one that links only leave and one that they only enter, so no route
passes through it. An EV's route is a path to a station's *site*, the site, and a path onward. That last
path may lead back through the EV's own origin, even a closed one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxeq.errors import InputError
from jaxeq.exact.conditions.road_arrays import Route, Traffic

_REACH_SLACK = 1e-9  # so that a sum's rounding puts no station out of reach


class Graph:
    """The vertices of a case's links, trips and stations."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, case = traffic, traffic.case
        network, trips = case.roads.network, case.roads.trips
        at_nodes = np.array([s.node for s in case.stations if s.node is not None], dtype=int)
        nodes = np.unique(
            np.concatenate([network.tail, network.head, trips.origin, trips.destination, at_nodes])
        )
        closed = np.isin(nodes, network.closed_nodes)
        self.vertices = len(nodes) + int(closed.sum())
        entered = np.where(closed, len(nodes) + np.cumsum(closed) - 1, np.arange(len(nodes)))
        self.tail = np.searchsorted(nodes, network.tail)
        self.head = entered[np.searchsorted(nodes, network.head)]
        self.origin = np.searchsorted(nodes, trips.origin)[traffic.pair]
        self.home = entered[self.origin]  # where one arrives back at the origin
        self.destination = entered[np.searchsorted(nodes, trips.destination)][traffic.pair]

        sites = []
        for c, link in enumerate(traffic.station_link):
            if link >= 0:
                sites.append((c, link, self.tail[link], self.head[link]))
            else:
                left = int(np.searchsorted(nodes, case.stations[c].node or 0))
                sites += [(c, -1, vertex, vertex) for vertex in sorted({left, entered[left]})]
        self.station, self.link, self.entry, self.exit = np.array(sites, dtype=int).reshape(-1, 4).T
        self.in_reach = self._in_reach()  # [groups, stations]

    def _in_reach(self) -> np.ndarray:
        traffic = self.traffic
        reach = traffic.each_class("reach")[traffic.kind, None]
        allowed = np.repeat(traffic.stops[:, None], traffic.stations, axis=1)
        if np.isinf(reach).all():
            return allowed
        trees = Trees.grow(self, traffic.case.roads.network.length.astype(float))
        lengths = self.by_station(trees.between(self.origin[:, None], self.entry))
        return allowed & (lengths <= reach * (1 + _REACH_SLACK))

    def by_station(self, by_site: np.ndarray) -> np.ndarray:
        """[groups, stations] The least over each station's sites."""
        return np.minimum.reduceat(by_site, np.flatnonzero(np.diff(self.station, prepend=-1)), axis=1)


@dataclass(frozen=True)
class Trees:
    """Shortest paths from every origin and every site's exit, under one set of link costs."""

    link_costs: np.ndarray  # [links]
    row: np.ndarray  # [vertices] the row of a source in the next two
    distance: np.ndarray  # [sources, vertices]
    previous: np.ndarray  # [sources, vertices] vertex
    link_between: dict[tuple[int, int], int]  # the cheapest of parallel links

    @classmethod
    def grow(cls, graph: Graph, link_costs: np.ndarray) -> "Trees":
        """Dijkstra's algorithm from each source."""
        if (link_costs < 0).any():
            name = graph.traffic.element_name(int(np.argmin(link_costs)))
            raise InputError(f"The cost of {name} is negative. Raise its toll or its time.")
        order = np.argsort(-link_costs, kind="stable")
        ends = zip(graph.tail[order].tolist(), graph.head[order].tolist(), strict=True)
        link_between = dict(zip(ends, order.tolist(), strict=True))
        best = np.array(list(link_between.values()), dtype=int)
        entries = graph.tail[best].astype(np.int32), graph.head[best].astype(np.int32)
        matrix = sparse.csr_array((link_costs[best], entries), shape=(graph.vertices, graph.vertices))
        sources = np.union1d(graph.origin, graph.exit)
        distance, previous = dijkstra(matrix, indices=sources, return_predecessors=True)
        row = np.searchsorted(sources, np.arange(graph.vertices))
        return cls(link_costs, row, distance, previous, link_between)

    def between(self, sources: np.ndarray | int, targets: np.ndarray | int) -> np.ndarray:
        """The distances from sources to any vertices, broadcast."""
        return self.distance[self.row[sources], targets]

    def path(self, source: int, target: int) -> list[int]:
        """The links from a source to a vertex that it reaches."""
        previous, links = self.previous[self.row[source]], []
        for _ in range(len(previous)):
            if target == source:
                break
            links.append(self.link_between[previous[target], target])
            target = previous[target]
        return links[::-1]


class Search:
    """Every group's cheapest route at given waits, [elements], and prices, [prosumers]."""

    def __init__(self, graph: Graph, waits: np.ndarray, prices: np.ndarray) -> None:
        self.graph, traffic = graph, graph.traffic
        self.waits, self.prices = waits, prices
        self._trees: dict[float, Trees] = {}
        self.direct = np.full(traffic.groups, np.inf)  # [groups] without a stop
        # [2, groups, sites] Through a site, and then straight on or back through the origin.
        self.ways = np.full((2, traffic.groups, len(graph.station)), np.inf)
        per_kwh = (prices[traffic.owner] + traffic.markup)[graph.station]
        for weight in np.unique(traffic.weight):
            trees, alike = self.trees(weight), traffic.weight == weight
            plain, stops = alike & traffic.passes, alike & traffic.stops
            drive = trees.between(graph.origin[plain], graph.destination[plain])
            self.direct[plain] = drive + traffic.elsewhere[plain] / weight
            origin, home, end = (v[stops, None] for v in (graph.origin, graph.home, graph.destination))
            at_site = np.append(trees.link_costs, 0.0)[graph.link] + waits[traffic.links + graph.station]
            charged = (
                trees.between(origin, graph.entry) + at_site + traffic.kwh[stops, None] * per_kwh / weight
            )
            by_home = trees.between(graph.exit, home) + trees.between(origin, end)
            self.ways[0, stops] = charged + trees.between(graph.exit, end)
            self.ways[1, stops] = np.where(home != origin, charged + by_home, np.inf)
        self.ways[:, ~graph.in_reach[:, graph.station]] = np.inf
        self.via = self.ways.min(axis=0)  # [groups, sites]
        self.cost = np.minimum(self.direct, self.via.min(axis=1, initial=np.inf))  # inf without a route

    @classmethod
    def free_flow(cls, graph: Graph) -> "Search":
        """On empty roads, with free charging."""
        traffic = graph.traffic
        return cls(graph, traffic.delay.base, np.zeros(len(traffic.case.prosumers)))

    def trees(self, weight: float) -> Trees:
        """The paths of drivers with this time weight. It matters only where there are tolls."""
        traffic = self.graph.traffic
        key = weight if traffic.toll.any() else 1.0
        if key not in self._trees:
            self._trees[key] = Trees.grow(self.graph, self.waits[: traffic.links] + traffic.toll / key)
        return self._trees[key]

    def by_choice(self) -> np.ndarray:
        """[groups, stations + 1] The cheapest route through each station, and then without a stop, in $."""
        return self.graph.traffic.weight[:, None] * np.column_stack(
            [self.graph.by_station(self.via), self.direct]
        )

    def route(self, group: int, site: int | None = None) -> Route:
        """The group's cheapest route, or its cheapest through one site, which is none for -1."""
        graph, trees = self.graph, self.trees(self.graph.traffic.weight[group])
        origin, destination = graph.origin[group], graph.destination[group]
        if site == -1 or (site is None and self.direct[group] <= self.cost[group]):
            return Route(int(group), -1, tuple(trees.path(origin, destination)))
        site = int(np.argmin(self.via[group])) if site is None else site
        along = [int(graph.link[site])] if graph.link[site] >= 0 else []
        links = trees.path(origin, graph.entry[site]) + along
        start = graph.exit[site]
        if self.ways[1, group, site] < self.ways[0, group, site]:
            links, start = links + trees.path(start, graph.home[group]), origin
        return Route(int(group), int(graph.station[site]), tuple(links + trees.path(start, destination)))

    def through_every_site(self) -> list[Route]:
        """For each group, the cheapest route through each site that it can use, and through none."""
        costs = np.column_stack([self.direct, self.via])
        return [self.route(group, site - 1) for group, site in np.argwhere(np.isfinite(costs))]
