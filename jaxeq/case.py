"""A case: everything that defines one coupled game, in the names and units of the case file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxeq import checks
from jaxeq.assets import Battery, Generator
from jaxeq.checks import FINITE, LIMIT, NON_NEGATIVE, POSITIVE, SHARE, WHOLE, FieldError, Items
from jaxeq.driver_classes import DriverClass, check_shares, with_defaults
from jaxeq.networks import Feeder, RoadNetwork, Trips
from jaxeq.overrides import GROUPS, TRADE_PRICES, allowed_range, field_of, lacks
from jaxeq.overrides import OVERRIDES as OVERRIDES
from jaxeq.periods import Periods
from jaxeq.profiles import by_period, check_profiles, find_columns, profile_columns, refuse_outright

MINUTES_PER_UNIT = {"s": 1 / 60, "min": 1.0, "h": 60.0}

_ADDED = {"added": True}  # A field that format 1 lacked counts in a sweep's digest only once it is set.


class _Unstated(float):
    """A default of 0 that gives way to the network's own figure, as a stated 0 does not."""


_UNSTATED = _Unstated()


@dataclass(frozen=True, kw_only=True)
class Drivers:
    """What all drivers share."""

    value_of_time: float  # ω, $/h
    charge_kwh: float  # E_b, drawn once by every EV
    ev_share: float  # of each pair's trips

    def __post_init__(self) -> None:
        checks.numbers(self, POSITIVE, "value_of_time")
        checks.numbers(self, NON_NEGATIVE, "charge_kwh")
        checks.numbers(self, SHARE, "ev_share")


@dataclass(frozen=True, eq=False, kw_only=True)
class Roads:
    """A road network with its demand."""

    network: RoadNetwork
    trips: Trips
    time_unit: str = "min"
    demand_scale: float = 1.0
    toll_weight: float = _UNSTATED  # time units per unit of toll; by default the network's, or 0
    distance_weight: float = _UNSTATED  # likewise, per unit of length
    link_toll: np.ndarray | None = None  # [links] $, paid by every vehicle; money, so no time weight applies

    def __post_init__(self) -> None:
        checks.instance("network", self.network, RoadNetwork)
        checks.instance("trips", self.trips, Trips)
        if str(self.time_unit) not in MINUTES_PER_UNIT:
            raise FieldError(
                f'`time_unit` must be "s", "min" or "h", not {self.time_unit!r:.60}.', "time_unit"
            )
        for name in ("toll_weight", "distance_weight"):
            if getattr(self, name) is _UNSTATED:
                checks.settle(self, **{name: getattr(self.network, name) or 0.0})
        checks.numbers(self, NON_NEGATIVE, "demand_scale", "toll_weight", "distance_weight")
        tail, head = self.network.tail, self.network.head
        if self.link_toll is not None:
            Items("link", len(tail), (tail, head)).store(self, NON_NEGATIVE, "link_toll")
        ends = np.concatenate([self.trips.origin, self.trips.destination])
        if stray := np.unique(ends[~np.isin(ends, [tail, head])]).tolist():
            raise FieldError(
                f"trips start or end at node {checks.listing(stray)}, which no link touches. "
                "Check that the trips belong to this network.",
                "trips",
            )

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
    power_flow: str = field(default="ac", metadata=_ADDED)  # or "cone", for the relaxation alone

    def __post_init__(self) -> None:
        checks.instance("network", self.network, Feeder)
        if str(self.power_flow) not in ("ac", "cone"):
            raise FieldError(
                f'`power_flow` must be "ac" or "cone", not {self.power_flow!r:.60}.', "power_flow"
            )
        checks.numbers(self, NON_NEGATIVE, "min_voltage", "max_voltage", optional=True)
        feeder = self.network
        lower = np.broadcast_to(
            feeder.min_voltage if self.min_voltage is None else self.min_voltage, feeder.bus.shape
        )
        upper = np.broadcast_to(
            feeder.max_voltage if self.max_voltage is None else self.max_voltage, feeder.bus.shape
        )
        Items("bus", len(feeder.bus), (feeder.bus,)).require(
            feeder.slack | ((lower <= upper) & (lower < 2) & (upper > 0)),
            "min_voltage",
            lambda i: (
                f"no voltage can lie between {lower[i]:g} and {upper[i]:g} p.u. "
                "Set `min_voltage` below `max_voltage`, as in 0.9 and 1.1."
            ),
        )


@dataclass(frozen=True, kw_only=True)
class Substation:
    """The terms at each slack bus. Without a price there is no trade that way."""

    voltage: float | None = None  # p.u.; by default the feeder's set point
    import_price: float | None = None  # $/kWh
    export_price: float | None = None  # $/kWh
    max_import_mw: float = math.inf
    max_export_mw: float = math.inf

    def __post_init__(self) -> None:
        checks.numbers(self, checks.VOLTAGE, "voltage", optional=True)
        checks.numbers(self, FINITE, "import_price", "export_price", optional=True)
        checks.numbers(self, LIMIT, "max_import_mw", "max_export_mw")
        checks.in_order(self, "export_price", "import_price")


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

    def __post_init__(self) -> None:
        checks.settle(
            self, name=checks.text("name", self.name), bus=int(checks.number("bus", self.bus, WHOLE))
        )
        checks.flag(self, "curtailable")
        checks.numbers(self, NON_NEGATIVE, "renewable_mw", "fixed_mw", "min_elastic_mw", "max_elastic_mw")
        checks.numbers(self, NON_NEGATIVE, "utility_slope", "reactive_mvar")
        checks.numbers(self, FINITE, "utility")
        checks.numbers(self, LIMIT, "max_buy_mw", "max_sell_mw")
        checks.in_order(self, "min_elastic_mw", "max_elastic_mw")


@dataclass(frozen=True, kw_only=True)
class Station:
    """A charging station on a link or at a node, with the delay (7).

    At a zone closed to through traffic, it serves only the trips that start or end there.
    """

    name: str
    prosumer: str
    service_min: float
    max_wait_min: float
    capacity: float  # veh/h
    link: tuple[int, int] | None = None
    node: int | None = None
    markup: float = field(default=0.0, metadata=_ADDED)  # $/kWh that drivers pay above the prosumer's price

    def __post_init__(self) -> None:
        checks.names(self, "name", "prosumer")
        checks.numbers(self, FINITE, "markup")
        checks.numbers(self, NON_NEGATIVE, "service_min", "max_wait_min")
        checks.numbers(self, POSITIVE, "capacity")
        if (self.link is None) == (self.node is None):
            raise FieldError("a station needs either `link = [from, to]` or `node`, and not both.", "node")
        if self.link is None:
            checks.settle(self, node=int(checks.number("node", self.node, WHOLE)))
        else:
            checks.settle(self, link=checks.node_pair("link", self.link))


@dataclass(frozen=True, kw_only=True)
class Preference:
    """The EVs of these pairs multiply their time, queueing included, by `time_weight` (α)."""

    pairs: tuple[tuple[int, int], ...]
    time_weight: float

    def __post_init__(self) -> None:
        pairs = checks.sequence("pairs", self.pairs)
        checks.settle(self, pairs=tuple(checks.node_pair("pairs", pair) for pair in pairs))
        checks.numbers(self, POSITIVE, "time_weight")


LISTS = {
    "prosumers": Prosumer,
    "stations": Station,
    "preferences": Preference,
    "batteries": Battery,
    "generators": Generator,
    "classes": DriverClass,
}
"""The lists of a case, and what each holds."""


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
    periods: Periods | None = None
    batteries: tuple[Battery, ...] = field(default=(), metadata=_ADDED)
    generators: tuple[Generator, ...] = field(default=(), metadata=_ADDED)
    classes: tuple[DriverClass, ...] = field(default=(), metadata=_ADDED)

    def __post_init__(self) -> None:
        for part, kind in (
            ("drivers", Drivers),
            ("roads", Roads),
            ("grid", Grid),
            ("substation", Substation),
        ):
            checks.instance(part, getattr(self, part), kind)
        for group, member in LISTS.items():
            checks.settle(self, **{group: checks.sequence(group, getattr(self, group))})
            for item in getattr(self, group):
                checks.instance(group, item, member)
        for group in GROUPS.values():
            checks.unique_names(group, getattr(self, group))
        check_shares(self.classes)
        _prosumers_have_buses(self)
        _owners_exist(self)
        _ties_have_periods(self)
        _stations_have_sites(self)
        _preferences_have_trips(self)

    def with_overrides(self, **overrides: Any) -> "Case":
        """A copy with the overrides of `model.solve` written in. One number stands for every item.

        `demand_scale` replaces the case's own, and `load_scale` multiplies the feeder's loads.
        """
        for name in overrides.keys() - {*OVERRIDES, "profiles"}:
            raise FieldError(f"unknown override `{name}`. {checks.suggest(name, OVERRIDES)}", name)
        profiles, parts = overrides.pop("profiles", None), dict[str, Any]()
        refuse_outright(self, overrides)
        for name, value in overrides.items():
            if name not in TRADE_PRICES:
                parts |= _overridden_part(self, parts, name, value)
        prices = {name: value for name, value in overrides.items() if name in TRADE_PRICES}
        parts["substation"] = replace(self.substation, **prices)  # Each bounds the other.
        if profiles is not None:
            new = find_columns(self, profiles)
            assert self.periods is not None
            columns = {name: new.get(k, old) for k, (name, old) in enumerate(self.periods.profiles.items())}
            parts["periods"] = replace(self.periods, profiles=columns)
        return replace(self, **parts)

    def voltage_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """[buses] The lower and upper limits in force, in p.u. At a slack bus both are its set point."""
        return voltage_limits(self.grid, self.substation)

    def time_weights(self) -> np.ndarray:
        """[pairs] α of each pair's EVs."""
        return time_weights(self.roads.trips, self.preferences)

    def station_owners(self) -> np.ndarray:
        """[stations] The position of each station's prosumer."""
        return owners(self.prosumers, self.stations)

    def station_links(self) -> np.ndarray:
        """[stations] The position of each station's link, or -1 for a station at a node."""
        return station_links(self.roads.network, self.stations)


def owners(prosumers: Sequence[Prosumer], members: Sequence[Station | Battery | Generator]) -> np.ndarray:
    """[members] The position of each one's prosumer."""
    position = {prosumer.name: i for i, prosumer in enumerate(prosumers)}
    return np.array([position[member.prosumer] for member in members], dtype=int)


def in_period(case: Case, period: int) -> Case:
    """One period as a case of its own, without what ties it to the others: batteries and shifts."""
    columns = profile_columns(case)
    values = {column.override: by_period(case, column.override, columns)[period] for column in columns}
    classes = tuple(replace(given, max_shift_hours=0.0) for given in case.classes)
    values.pop("battery_power_mw", None)
    return replace(case, periods=None, batteries=(), classes=classes).with_overrides(**values)


def voltage_limits(grid: Grid, substation: Substation) -> tuple[np.ndarray, np.ndarray]:
    """`Case.voltage_limits`, for a party that holds no whole case."""
    feeder = grid.network
    held = feeder.set_voltage if substation.voltage is None else substation.voltage
    lower = feeder.min_voltage if grid.min_voltage is None else grid.min_voltage
    upper = feeder.max_voltage if grid.max_voltage is None else grid.max_voltage
    return np.where(feeder.slack, held, lower), np.where(feeder.slack, held, upper)


def time_weights(trips: Trips, preferences: tuple[Preference, ...]) -> np.ndarray:
    """`Case.time_weights`, for a party that holds no whole case."""
    given = {pair: group.time_weight for group in preferences for pair in group.pairs}
    pairs = zip(trips.origin.tolist(), trips.destination.tolist(), strict=True)
    return np.array([given.get(pair, 1.0) for pair in pairs])


def station_links(network: RoadNetwork, stations: tuple[Station, ...]) -> np.ndarray:
    """`Case.station_links`, for a party that holds no whole case."""
    ends = zip(network.tail.tolist(), network.head.tolist(), strict=True)
    position = {link: a for a, link in enumerate(ends)}
    return np.array([-1 if s.link is None else position[s.link] for s in stations], dtype=int)


def _overridden_part(case: Case, changed: dict[str, Any], name: str, value: Any) -> dict[str, Any]:
    """The field of the case that this override changes, with its new content, after those `changed`."""
    roads, feeder = changed.get("roads", case.roads), case.grid.network
    if fault := lacks(case, name):
        raise FieldError(f"`{name}` cannot be overridden, as {fault}", name)
    if name in ("demand_scale", "link_toll"):
        return {"roads": replace(roads, **{name: value})}
    if name == "link_capacity":
        return {"roads": replace(roads, network=replace(roads.network, capacity=value))}
    if name == "load_scale":
        scale = Items("bus", len(feeder.bus), (feeder.bus,)).floats(name, value, NON_NEGATIVE)
        feeder = replace(feeder, load_mw=scale * feeder.load_mw, load_mvar=scale * feeder.load_mvar)
        return {"grid": replace(case.grid, network=feeder)}
    if (kind := OVERRIDES[name]) is None:
        return {"drivers": replace(changed.get("drivers", case.drivers), **{name: value})}
    members, key = changed.get(GROUPS[kind], getattr(case, GROUPS[kind])), field_of(name)
    items = Items(kind, len(members), (np.array([member.name for member in members]),))
    pairs = zip(members, items.floats(name, value, allowed_range(name)), strict=True)
    return {GROUPS[kind]: [m if getattr(m, key) is None else replace(m, **{key: v}) for m, v in pairs]}


def _owners_exist(case: Case) -> None:
    """Refuse a station, battery or generator without its prosumer."""
    known = {prosumer.name for prosumer in case.prosumers}
    for kind in ("station", "battery", "generator"):
        for row, member in enumerate(getattr(case, GROUPS[kind])):
            if member.prosumer not in known:
                remedy = checks.suggest(member.prosumer, known)
                message = f"{kind} {member.name}: there is no prosumer `{member.prosumer}`. {remedy}"
                raise FieldError(message, "prosumer", GROUPS[kind], row)


def _ties_have_periods(case: Case) -> None:
    """Refuse batteries and shifts without periods, and profiles that do not suit the case."""
    if case.periods is not None:
        checks.instance("periods", case.periods, Periods)
        return check_profiles(case)
    if case.batteries:
        message = f"battery {case.batteries[0].name} has no other period to store for. Add [periods]."
        raise FieldError(message, "", "batteries", 0)
    for row, given in enumerate(case.classes):
        if given.max_shift_hours > 0:
            message = (
                f"class {given.name} has no period to shift to. Add [periods], or remove `max_shift_hours`."
            )
            raise FieldError(message, "max_shift_hours", "classes", row)
    return None


def _prosumers_have_buses(case: Case) -> None:
    """Refuse a prosumer at a bus that the feeder lacks."""
    bus = case.grid.network.bus
    for row, prosumer in enumerate(case.prosumers):
        if prosumer.bus not in bus:
            remedy = f"Choose one of its buses, which run from {bus.min()} to {bus.max()}."
            message = f"prosumer {prosumer.name}: the feeder has no bus {prosumer.bus}. {remedy}"
            raise FieldError(message, "bus", "prosumers", row)


def _stations_have_sites(case: Case) -> None:
    """Refuse a station without its link or node, and EVs without a station."""
    needed = any(given.needs_a_station for given in with_defaults(case.classes))
    if needed and not case.stations and by_period(case, "ev_share").any():
        raise FieldError(
            "EVs have nowhere to charge. Add a station, or set `ev_share` to 0.", "ev_share", "drivers"
        )
    for row, station in enumerate(case.stations):
        if fault := _site_fault(case.roads.network, station):
            raise FieldError(
                f"station {station.name}: {fault}", "link" if station.link else "node", "stations", row
            )


def _site_fault(network: RoadNetwork, station: Station) -> str | None:
    if station.link is None:
        known = station.node in network.tail or station.node in network.head
        return None if known else f"no link touches node {station.node}. Choose a node of the road network."
    tail, head = station.link
    onward = network.head[network.tail == tail].tolist()
    if head not in onward:
        choice = (
            f"From node {tail}, links lead to {checks.listing(onward)}."
            if onward
            else f"None leaves node {tail}."
        )
        return f"there is no link from {tail} to {head}. {choice}"
    if onward.count(head) > 1:
        return (
            f"{onward.count(head)} parallel links lead from {tail} to {head}. "
            "Put the station at a `node`, or split its link with a new node."
        )
    return None


def _preferences_have_trips(case: Case) -> None:
    """Refuse a pair that has no trips, or two time weights."""
    trips, seen = case.roads.trips, set()
    known = (
        set(zip(trips.origin.tolist(), trips.destination.tolist(), strict=True))
        if case.preferences
        else set()
    )
    for row, group in enumerate(case.preferences):
        for pair in group.pairs:
            if pair in seen or pair not in known:
                fault = "already has a time weight" if pair in seen else "has no trips"
                message = f"the pair {list(pair)} {fault}. Remove it from `pairs`."
                raise FieldError(message, "pairs", "preferences", row)
            seen.add(pair)
