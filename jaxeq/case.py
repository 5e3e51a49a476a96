"""A case: everything that defines one coupled game, in the names and units of the case file."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxeq.networks import Feeder, RoadNetwork, Trips

MINUTES_PER_UNIT = {"s": 1 / 60, "min": 1.0, "h": 60.0}


@dataclass(frozen=True, kw_only=True)
class Drivers:
    """What all drivers share."""

    value_of_time: float  # ω, $/h
    charge_kwh: float  # E_b, drawn once by every EV
    ev_share: float  # of each pair's trips


@dataclass(frozen=True, eq=False, kw_only=True)
class Roads:
    """A road network with its demand."""

    network: RoadNetwork
    trips: Trips
    time_unit: str = "min"
    demand_scale: float = 1.0
    toll_weight: float = 0.0  # time units per unit of the network's toll
    distance_weight: float = 0.0  # time units per unit of the network's length
    link_toll: np.ndarray | None = None  # [links] $, paid by every vehicle; money, so no time weight applies

    @property
    def minutes_per_unit(self) -> float:
        """The length of the network's time unit."""
        return MINUTES_PER_UNIT[self.time_unit]

    @property
    def fixed_time(self) -> np.ndarray:
        """[links] The weighted toll and length, in time units. Drivers count it as time."""
        return self.toll_weight * self.network.toll + self.distance_weight * self.network.length


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """A feeder, with voltage limits that replace its own where given."""

    network: Feeder
    min_voltage: float | None = None  # p.u.
    max_voltage: float | None = None  # p.u.


@dataclass(frozen=True, kw_only=True)
class Substation:
    """The terms at each slack bus. Without a price there is no trade that way."""

    voltage: float | None = None  # p.u.; by default the feeder's set point
    import_price: float | None = None  # $/kWh
    export_price: float | None = None  # $/kWh
    max_import_mw: float = math.inf
    max_export_mw: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Prosumer:
    """A player of the market (3). Its utility is utility · d − utility_slope · d² / 2 for elastic load d."""

    name: str
    bus: int
    renewable_mw: float = 0.0
    curtailable: bool = False
    fixed_mw: float = 0.0  # on top of the bus's own load
    min_elastic_mw: float = 0.0
    max_elastic_mw: float = 0.0
    utility: float = 0.0  # $/kWh
    utility_slope: float = 0.0  # $/kWh per MW
    reactive_mvar: float = 0.0  # a ± range
    max_buy_mw: float = math.inf
    max_sell_mw: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Station:
    """A charging station on a link or at a node, with the delay (7)."""

    name: str
    prosumer: str
    service_min: float
    max_wait_min: float
    capacity: float  # veh/h
    link: tuple[int, int] | None = None
    node: int | None = None


@dataclass(frozen=True, kw_only=True)
class Preference:
    """The EVs of these pairs multiply their time, queueing included, by `time_weight` (α)."""

    pairs: tuple[tuple[int, int], ...]
    time_weight: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """One coupled game."""

    drivers: Drivers
    roads: Roads
    grid: Grid
    substation: Substation = field(default_factory=Substation)
    prosumers: tuple[Prosumer, ...] = ()
    stations: tuple[Station, ...] = ()
    preferences: tuple[Preference, ...] = ()
    name: str = "case"

    def voltage_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """[buses] The lower and upper limits in force, in p.u. At a slack bus both are its set point."""
        grid, feeder = self.grid, self.grid.network
        held = feeder.set_voltage if self.substation.voltage is None else self.substation.voltage
        lower = feeder.min_voltage if grid.min_voltage is None else grid.min_voltage
        upper = feeder.max_voltage if grid.max_voltage is None else grid.max_voltage
        return np.where(feeder.slack, held, lower), np.where(feeder.slack, held, upper)

    def time_weights(self) -> np.ndarray:
        """[pairs] α of each pair's EVs."""
        trips = self.roads.trips
        given = {pair: group.time_weight for group in self.preferences for pair in group.pairs}
        pairs = zip(trips.origin.tolist(), trips.destination.tolist(), strict=True)
        return np.array([given.get(pair, 1.0) for pair in pairs])

    def station_owners(self) -> np.ndarray:
        """[stations] The position of each station's prosumer."""
        position = {prosumer.name: i for i, prosumer in enumerate(self.prosumers)}
        return np.array([position[station.prosumer] for station in self.stations], dtype=int)

    def station_links(self) -> np.ndarray:
        """[stations] The position of each station's link, or -1 for a station at a node."""
        network = self.roads.network
        ends = zip(network.tail.tolist(), network.head.tolist(), strict=True)
        position = {link: a for a, link in enumerate(ends)}
        return np.array([-1 if s.link is None else position[s.link] for s in self.stations], dtype=int)
