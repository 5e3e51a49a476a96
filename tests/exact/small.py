"""A case small enough to work out by hand, and ways to vary it."""

from dataclasses import replace

import numpy as np

from jaxeq import Battery, DriverClass, Generator, Periods
from jaxeq.case import Case, Drivers, Grid, Prosumer, Roads, Station, Substation
from jaxeq.networks import Feeder, RoadNetwork, Trips


def roads(ends, minutes, trips, closed=(), b=0.15, **extra):
    (tail, head), links = np.array(ends).T, len(ends)
    network = RoadNetwork(
        tail=tail,
        head=head,
        capacity=np.full(links, 500.0),
        free_flow_time=np.array(minutes, dtype=float),
        b=np.full(links, b),
        power=np.full(links, 4.0),
        length=np.zeros(links),
        toll=np.zeros(links),
        closed_nodes=np.array(closed, dtype=int),
    )
    origin, destination = np.array(list(trips)).T
    flow = np.array(list(trips.values()), dtype=float)
    return Roads(network=network, trips=Trips(origin=origin, destination=destination, flow=flow), **extra)


def chain(buses=3, impedance=0.01, **changes):
    """A feeder on a base of 1 MVA, with 0.1 MW at each bus but the first."""
    lines, load = buses - 1, np.append(0.0, np.full(buses - 1, 0.1))
    fields = {
        "base_mva": 1.0,
        "bus": np.arange(1, buses + 1),
        "slack": np.arange(buses) == 0,
        "set_voltage": np.ones(buses),
        "load_mw": load,
        "load_mvar": load / 2,
        "shunt_mw": np.zeros(buses),
        "shunt_mvar": np.zeros(buses),
        "min_voltage": np.full(buses, 0.9),
        "max_voltage": np.full(buses, 1.1),
        "from_bus": np.arange(1, buses),
        "to_bus": np.arange(2, buses + 1),
        "resistance": np.full(lines, impedance),
        "reactance": np.full(lines, impedance),
        "charging": np.zeros(lines),
        "rating_mva": np.full(lines, np.inf),
        "tap": np.ones(lines),
        "in_service": np.ones(lines, dtype=bool),
    }
    return Grid(network=Feeder(**(fields | changes)))


def station(name, prosumer, capacity=100.0, max_wait_min=5.0, **place):
    return Station(
        name=name, prosumer=prosumer, service_min=20.0, max_wait_min=max_wait_min, capacity=capacity, **place
    )


def small_case(**changes):
    """Two ways from 1 to 4, each with a station. The 50 EVs draw 1 MW."""
    fields = {
        "drivers": Drivers(value_of_time=12.0, charge_kwh=20.0, ev_share=0.05),
        "roads": roads([(1, 2), (2, 4), (1, 3), (3, 4)], [5, 5, 5, 6], {(1, 4): 1000}),
        "grid": chain(),
        "substation": Substation(import_price=0.3),
        "prosumers": (
            Prosumer(name="A", bus=2, renewable_mw=0.2, max_elastic_mw=2.0, utility=0.4, utility_slope=0.1),
            Prosumer(name="B", bus=3, fixed_mw=0.1),
        ),
        "stations": (station("North", "A", link=(1, 2)), station("South", "B", node=3)),
    }
    return Case(**(fields | changes))


def small_day(**changes):
    """Three periods of half an hour. Power is dear in the middle one, when most drivers travel."""
    profiles = {"period": ["night", "peak", "late"], "import_price": [0.2, 0.45, 0.3]}
    fields = {
        "periods": Periods(profiles=profiles | {"demand_scale_factor": [0.5, 1.2, 0.8]}, hours=0.5),
        "batteries": [
            Battery(name="Cell", prosumer="B", energy_mwh=0.2, power_mw=0.5, efficiency=0.9, wear_cost=0.01)
        ],
        "generators": [
            Generator(name="Gas", prosumer="A", max_mw=1.0, cost=0.25, cost_slope=0.2, ramp_mw_per_h=0.6)
        ],
    }
    return small_case(**(fields | changes))


def small_classes(**changes):
    """`small_day` with a markup, and every kind of class. Only North is within a reach of 1."""
    case = small_day()
    own = {"elsewhere_price": 0.55, "choice_spread": 1.0, "max_shift_hours": 0.5, "shift_cost": 2.0}
    fields = {
        "roads": replace(case.roads, network=replace(case.roads.network, length=np.full(4, 2.0))),
        "stations": (replace(case.stations[0], markup=0.03), case.stations[1]),
        "classes": [
            DriverClass(name="open", electric=True, share=0.4, **own),
            DriverClass(name="thrifty", electric=True, share=0.3, max_shift_hours=0.5, shift_cost=1.0),
            DriverClass(name="low", electric=True, share=0.2, charge_kwh=30.0, reach=1.0),
            DriverClass(name="full", electric=True, share=0.1, charge_kwh=0.0, value_of_time=20.0),
        ],
    }
    return replace(case, **(fields | changes))


def with_member(case, group, position, **changes):
    members = list(getattr(case, group))
    members[position] = replace(members[position], **changes)
    return replace(case, **{group: members})


def with_prosumer(case, position, **changes):
    return with_member(case, "prosumers", position, **changes)
