"""The roads as the host sees them, before any route is found."""

from dataclasses import dataclass, replace

import numpy as np

from jaxeq.case import Case, Drivers, Preference, Roads, Station
from jaxeq.games.roads.delay import Delay, link_delay, station_delay
from jaxeq.games.roads.graph import RoadGraph, build_graph, refuse_stranded
from jaxeq.games.roads.path_kernel import Arcs, PathKernel
from jaxeq.native.library import cores, kernels


@dataclass(frozen=True, eq=False)
class RoadModel:
    """The graph, and what takes time on it, in minutes. No override changes any of it."""

    roads: Roads
    graph: RoadGraph
    links: Delay
    stations: Delay
    fixed_min: np.ndarray  # [links, 1] the weighted toll and length
    supplier: np.ndarray  # [stations] numbered from 0

    @classmethod
    def of_case(cls, case: Case) -> "RoadModel":
        """The roads of a case, whose suppliers are in the prosumers' order."""
        supplier = np.unique(case.station_owners(), return_inverse=True)[1]
        # Whether each class can reach a station is checked later.
        drivers = replace(case.drivers, ev_share=0.0) if case.classes else case.drivers
        return cls.of(drivers, case.roads, case.stations, supplier, case.preferences)

    @classmethod
    def of(
        cls,
        drivers: Drivers,
        roads: Roads,
        stations: tuple[Station, ...],
        supplier: np.ndarray,
        preferences: tuple[Preference, ...],
    ) -> "RoadModel":
        """EVs that can reach no station are an error."""
        graph = build_graph(roads, stations, preferences)
        if stations:
            connected, can_charge = np.split(_connected(graph), 2)
            require_routes(roads, connected)
            if drivers.ev_share > 0:
                remedy = "Add a station on their way, or remove these trips."
                refuse_stranded(roads, ~can_charge, "route through a charging station", remedy)
            elif not can_charge.all():
                graph = graph.without_evs()  # No EV drives, and none could.
        fixed_min = roads.fixed_time[:, None] * roads.minutes_per_unit
        return cls(roads, graph, link_delay(roads), station_delay(stations), fixed_min, supplier)

    @property
    def suppliers(self) -> int:
        """How many prosumers own a station."""
        return int(self.supplier.max(initial=-1)) + 1


def _connected(graph: RoadGraph) -> np.ndarray:
    """[groups] Whether the group has a route. The kernel spares the import of SciPy."""
    if kernels() is None:
        return np.concatenate([graph.reachable[0], graph.reachable[1].sum(axis=1) > 0])
    arcs = Arcs(*np.ones((len(Arcs._fields), len(graph.tail) + graph.stations)))
    return PathKernel(graph, graph.trips, arcs, None).search(cores()).least < np.inf


def require_routes(roads: Roads, connected: np.ndarray) -> None:
    """Raise an error unless a route joins each of the [pairs]."""
    refuse_stranded(roads, ~connected, "route", "Add the missing links, or remove these trips.")
