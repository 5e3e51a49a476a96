"""The classes of drivers on a road graph, and their cheapest route by way of each stop, on the host.

A group is a class with a pair, in that order. A stop is a station, or last of all none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxeq.case import Case
from jaxeq.driver_classes import DriverClass, with_defaults
from jaxeq.games.horizon import Horizon
from jaxeq.games.roads.classes.terms import Classes, Terms
from jaxeq.games.roads.graph import Costs, Forest, RoadGraph, refuse_stranded
from jaxeq.games.roads.routes import RouteSet
from jaxeq.profiles import by_period

_REACH_SLACK = 1e-9  # relative, as lengths are rounded when they are added up


@dataclass(frozen=True, eq=False)
class Population:
    """The terms and costs that its methods take are those of one period, without a lane axis."""

    graph: RoadGraph
    records: tuple[DriverClass, ...]
    horizon: Horizon
    preference: np.ndarray  # [groups] the pair's time weight, for EVs
    allowed: np.ndarray  # [groups, stops]
    has_evs: bool  # whether every EV could charge, without which there must be none

    @classmethod
    def of(cls, case: Case, graph: RoadGraph) -> "Population":
        """A class that has nowhere to charge is an error."""
        records, pairs = with_defaults(case.classes), np.arange(graph.pairs)
        forest = Forest(graph, case.roads.network.length)
        distance = np.full((graph.pairs, graph.stations), np.inf)
        for entry, station in zip(graph.gates.entry, graph.gates.station, strict=True):
            distance[:, station] = np.minimum(
                distance[:, station], forest.distance(graph.origin[pairs], entry)
            )
        allowed, any_evs, has_evs = [], by_period(case, "ev_share").any(), True
        for record in records:
            near = graph.reachable[1] & (distance <= record.reach * (1 + _REACH_SLACK)) & record.charges
            allowed.append(np.column_stack([near, np.full(graph.pairs, not record.needs_a_station)]))
            if not any_evs and (stranded := allowed[-1].sum(1) == 0).any():
                allowed[-1][stranded, -1], has_evs = True, False
            remedy = "Raise its `reach`, give it an `elsewhere_price`, or add a station on their way."
            refuse_stranded(
                case.roads, allowed[-1].sum(1) == 0, f"station for the class {record.name}", remedy
            )
        preference = np.where([[record.electric] for record in records], case.time_weights(), 1.0)
        return cls(graph, records, Horizon.of(case), preference.ravel(), np.concatenate(allowed), has_evs)

    @cached_property
    def classes(self) -> Classes:
        """The records, for compiled code."""
        return Classes.of(self.records)

    @cached_property
    def kind(self) -> np.ndarray:
        """[groups] The class."""
        return np.repeat(np.arange(len(self.records)), self.graph.pairs)

    @cached_property
    def pair(self) -> np.ndarray:
        """[groups]"""
        return np.tile(np.arange(self.graph.pairs), len(self.records))

    @cached_property
    def window(self) -> np.ndarray:
        """[groups] By how many periods it may shift."""
        return np.array([c.window(self.horizon.hours, self.horizon.periods) for c in self.records])[self.kind]

    def route_costs(self, routes: RouteSet, costs: Costs, terms: Terms) -> np.ndarray:
        """[routes] In $."""
        incidence, weight = routes.incidence(len(self.graph.tail)), self._weights(terms)[routes.group]
        driving = weight * (incidence @ costs.link_time) + incidence @ costs.link_money
        return driving + self._stop_costs(costs, terms)[routes.group, routes.station]

    def by_stop(self, routes: RouteSet, values: np.ndarray) -> np.ndarray:
        """[groups, stops] The least of the routes' values."""
        least = np.full(self.allowed.shape, np.inf)
        np.minimum.at(least, (routes.group, routes.station), values)
        return least

    def shortest(self, costs: Costs, terms: Terms) -> tuple[np.ndarray, Callable[[np.ndarray], RouteSet]]:
        """[groups, stops] The least cost in $, and what gives the routes for a mask of that shape."""
        graph, weights = self.graph, self._weights(terms)
        least, gate, forests = np.full(self.allowed.shape, np.inf), np.full(self.allowed.shape, -1), []
        felt = weights if costs.link_money.any() else np.ones_like(weights)
        for weight in np.unique(felt):
            link_cost, groups = costs.link_time + costs.link_money / weight, np.flatnonzero(felt == weight)
            forest, pairs = Forest(graph, link_cost), self.pair[groups]
            least[groups, -1] = forest.distance(graph.origin[pairs], graph.destination[pairs])
            along = np.append(link_cost, 0.0)[graph.gates.link]
            for i, driving in enumerate(graph.driving_costs(forest, pairs)):
                station = graph.gates.station[i]
                better = driving + along[i] < least[groups, station]
                least[groups[better], station], gate[groups[better], station] = driving[better] + along[i], i
            forests.append((forest, felt == weight))

        def routes(wanted: np.ndarray) -> RouteSet:
            found = []
            for forest, its in forests:
                group, stop = np.nonzero(wanted & self.allowed & its[:, None])
                found.append(replace(graph.trace(forest, self.pair[group], gate[group, stop]), group=group))
            return RouteSet.join(found)

        return np.where(
            self.allowed, weights[:, None] * least + self._stop_costs(costs, terms), np.inf
        ), routes

    def _weights(self, terms: Terms) -> np.ndarray:
        return self.preference * terms.time_weight[self.kind]

    def _stop_costs(self, costs: Costs, terms: Terms) -> np.ndarray:
        at_stations = np.outer(self._weights(terms), costs.station_time)
        at_stations += np.outer(terms.charge_kwh[self.kind], costs.station_money)
        return np.column_stack([at_stations, terms.elsewhere[self.kind]])
