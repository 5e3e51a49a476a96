"""The road side of a case as arrays: delays, groups of drivers, and sets of routes.

Links and then stations form one list of *elements*. Flows are in thousands of vehicles an hour and times
in dollars. A group's costs are divided by its time weight α, so that all groups see the same delays.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxeq.case import Case
from jaxeq.driver_classes import with_defaults
from jaxeq.exact.programs.program import gather

VEHICLES = 1e3
"""Vehicles an hour in one unit of flow. One unit of EVs at 1 kWh each draws 1 MW."""

_EVERY = slice(None)
_ROOMY = 10.0  # times all trips


@dataclass(frozen=True)
class Delay:
    """base + growth · (flow / capacity) ** power on each element: (6) and (7)."""

    base: np.ndarray  # [elements] $
    growth: np.ndarray  # [elements] $; 0 for a constant delay
    power: np.ndarray  # [elements]
    capacity: np.ndarray  # [elements]
    spacing: np.ndarray | None = None  # [elements] if given, interpolate between its multiples

    def at(self, flow: np.ndarray, element: np.ndarray | slice = _EVERY) -> np.ndarray:
        """The delay of these elements at these flows."""
        if self.spacing is None:
            return self._curve(flow, element)
        spacing = self.spacing[element]
        whole, part = np.divmod(flow / spacing, 1.0)
        left, right = self._curve(whole * spacing, element), self._curve((whole + 1) * spacing, element)
        return left + part * (right - left)

    def integral(self, flow: np.ndarray) -> np.ndarray:
        """[elements] Beckmann's integral of the true curve."""
        return flow * (self.base + (self._curve(flow, _EVERY) - self.base) / (self.power + 1))

    def _curve(self, flow: np.ndarray, element: np.ndarray | slice) -> np.ndarray:
        load = np.maximum(flow, 0.0) / self.capacity[element]
        return self.base[element] + self.growth[element] * load ** self.power[element]


def class_demand(case: Case) -> np.ndarray:
    """[classes, pairs] The trips of a single period. A fuel with no class has one, after the others."""
    roads, share = case.roads, case.drivers.ev_share
    shares = [each.share * (share if each.electric else 1 - share) for each in with_defaults(case.classes)]
    return np.outer(shares, roads.trips.flow * roads.demand_scale / VEHICLES)


class Traffic:
    """The road side of a single period. A *group* is the drivers of one class and pair.

    Within a day, `present` says which groups any period has, and `most` how many of each can travel in this
    one. Both are [classes, pairs].
    """

    def __init__(self, case: Case, present: np.ndarray | None = None, most: np.ndarray | None = None) -> None:
        self.case, self.classes = case, with_defaults(case.classes)
        roads, drivers = case.roads, case.drivers
        self.links, self.stations = len(roads.network.tail), len(case.stations)
        self.elements = self.links + self.stations
        self.per_minute = drivers.value_of_time / 60
        self.owner, self.station_link = case.station_owners(), case.station_links()
        self.supplier = gather(self.owner, len(case.prosumers))
        self.station_capacity = np.array([s.capacity for s in case.stations], dtype=float) / VEHICLES
        self.markup = np.array([s.markup for s in case.stations], dtype=float)
        self.toll = np.zeros(self.links) if roads.link_toll is None else np.asarray(roads.link_toll, float)

        self.class_charges = self.each_class("charges") > 0
        self.class_kwh = self.class_charges * self.each_class("charge_kwh", drivers.charge_kwh)
        self.class_elsewhere = self.class_kwh * self.each_class("elsewhere_price")  # $ a vehicle
        demand = class_demand(case)
        self.kind, self.pair = kind, pair = np.nonzero(demand > 0 if present is None else present)
        self.groups, self.demand = len(kind), demand[kind, pair]
        self.most = self.demand if most is None else most[kind, pair]
        self.stops, self.passes = self.class_charges[kind], self.each_class("needs_a_station")[kind] == 0
        self.kwh, self.elsewhere = self.class_kwh[kind], self.class_elsewhere[kind]
        self.weight = self.each_class("value_of_time", drivers.value_of_time)[kind] / drivers.value_of_time
        self.weight *= np.where(self.each_class("electric")[kind] > 0, case.time_weights()[pair], 1.0)
        self.flow_scale = float(self.most.sum()) or 1.0
        self.delay = self._delay()
        # Programs leave out a capacity that all the trips together would come nowhere near.
        reachable = self.station_capacity <= _ROOMY * self.flow_scale
        self.limit = np.append(
            np.full(self.links, np.inf), np.where(reachable, self.station_capacity, np.inf)
        )
        self.flow_unit = np.minimum(self.delay.capacity, _ROOMY * self.flow_scale)  # [elements]

    def each_class(self, name: str, default: float = 0.0) -> np.ndarray:
        """[classes] A field or property of each."""
        values = [getattr(each, name) for each in self.classes]
        return np.array([default if value is None else value for value in values], dtype=float)

    def charging_mw(self, charges: np.ndarray) -> np.ndarray:
        """[prosumers] (12), for `charges` as `RouteSet.charges` gives them."""
        return self.supplier @ (self.class_kwh @ charges[:, :-1])

    def fees(self, charges: np.ndarray) -> float:
        """The markups, and the payments for charging elsewhere, in $1,000."""
        return float(self.class_kwh @ charges[:, :-1] @ self.markup + self.class_elsewhere @ charges[:, -1])

    def _delay(self) -> Delay:
        roads, stations = self.case.roads, self.case.stations
        network, minutes = roads.network, roads.minutes_per_unit
        free = network.free_flow_time * minutes
        base = np.append(free + roads.fixed_time * minutes, [s.service_min for s in stations])
        growth = np.append(free * network.b, [s.max_wait_min for s in stations])
        power = np.append(network.power, np.full(self.stations, 3.0))
        capacity = np.append(network.capacity / VEHICLES, self.station_capacity)
        sized = np.isfinite(capacity) & (capacity > 0)
        return Delay(
            base=self.per_minute * np.where(power == 0, base + growth, base),
            growth=self.per_minute * np.where((power == 0) | ~sized, 0.0, growth),
            power=power,
            capacity=np.where(sized, capacity, self.flow_scale),
        )

    def waits(self, delays: np.ndarray, queues: np.ndarray) -> np.ndarray:
        """[elements] The delays, with each station's queue added."""
        return delays + np.append(np.zeros(self.links), queues)

    def element_name(self, element: int) -> str:
        """The link or station at this position, as its user knows it."""
        if element >= self.links:
            return f"station {self.case.stations[element - self.links].name}"
        network = self.case.roads.network
        ends = f"{network.tail[element]}-{network.head[element]}"
        return f"link {network.link_names[element] if network.link_names else ends}"

    def group_name(self, group: int) -> str:
        """The group at this position."""
        trips, pair = self.case.roads.trips, self.pair[group]
        names = self.case.roads.network.node_names or {}
        origin, destination = (names.get(int(n), n) for n in (trips.origin[pair], trips.destination[pair]))
        return f"{self.class_name(self.kind[group])} from {origin} to {destination}"

    def class_name(self, kind: int) -> str:
        """The drivers of the class at this position."""
        if kind < len(self.case.classes):
            return f"the drivers of class {self.classes[kind].name}"
        return "the EVs" if self.classes[kind].electric else "the gasoline drivers"

    def choice_name(self, choice: int) -> str:
        """A station, or after the last of them, no stop."""
        return self.element_name(self.links + choice) if choice < self.stations else "no station"


class Route(NamedTuple):
    """One way for a group to travel."""

    group: int
    station: int  # -1 for drivers who do not stop
    links: tuple[int, ...]


class RouteSet:
    """Routes, and the matrices that add up their flows."""

    def __init__(self, traffic: Traffic, routes: Iterable[Route]) -> None:
        self.traffic, self.routes = traffic, list(routes)
        self.size = len(self.routes)
        self.group = np.array([route.group for route in self.routes], dtype=int)
        self.station = np.array([route.station for route in self.routes], dtype=int)
        self.weight = traffic.weight[self.group]
        route = np.repeat(np.arange(self.size), [len(route.links) for route in self.routes])
        link = np.array([link for route in self.routes for link in route.links], dtype=int)
        electric = np.flatnonzero(self.station >= 0)
        entries = np.append(link, traffic.links + self.station[electric]), np.append(route, electric)
        self.usage = sparse.csr_array((np.ones(len(entries[0])), entries), (traffic.elements, self.size))
        self.members = gather(self.group, traffic.groups)
        kwh = traffic.kwh[self.group]
        self.load = traffic.supplier @ (self.usage[traffic.links :] * kwh)  # [prosumers, routes] kWh
        markup = kwh * np.append(traffic.markup, 0.0)[self.station]
        charge = np.where(self.station >= 0, markup, traffic.elsewhere[self.group])
        self.toll = traffic.toll @ self.usage[: traffic.links] + charge  # $ that no price changes

    def costs(self, waits: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """[routes] (8) and (9), over α."""
        return waits @ self.usage + (self.toll + prices @ self.load) / self.weight

    def excess(self, costs: np.ndarray) -> np.ndarray:
        """[routes] How much more each route costs than its group's cheapest in this set."""
        return costs - self.least(costs)[self.group]

    def least(self, values: np.ndarray) -> np.ndarray:
        """[groups] The smallest value among each group's routes."""
        least = np.full(self.traffic.groups, np.inf)
        np.minimum.at(least, self.group, values)
        return least

    def charges(self, flows: np.ndarray) -> np.ndarray:
        """[classes, stations + 1] The flow that charges at each station, and then elsewhere."""
        traffic = self.traffic
        charges = np.zeros((len(traffic.classes), traffic.stations + 1))
        np.add.at(charges, (traffic.kind[self.group], self.station), flows * traffic.stops[self.group])
        return charges
