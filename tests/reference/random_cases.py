"""Seeded random cases. Sizes come from four classes, by `seed % 4`; topology and numbers are random."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxeq.case import MINUTES_PER_UNIT, Case, Drivers, Grid, Preference, Prosumer, Roads, Station, Substation
from jaxeq.formats import load
from jaxeq.networks import Feeder, RoadNetwork, Trips


class Size(NamedTuple):
    buses: int
    slack_buses: int
    lines: int  # those beyond the forest are open
    prosumers: int
    stations: int
    nodes: int
    links: int
    pairs: int


SIZES = (
    Size(6, 1, 5, 2, 2, 5, 12, 4),
    Size(14, 1, 15, 4, 3, 8, 22, 8),
    Size(24, 2, 24, 6, 5, 11, 32, 12),
    Size(40, 1, 42, 8, 6, 14, 44, 20),
)
FAULTS = ("stations", "voltage", "rating", "supply", "trade")


def random_case(seed, size=None):
    """A coupled case. About one in seven has a limit that cannot be met; its name ends in the cause."""
    rng, size = np.random.default_rng(seed), size or SIZES[seed % 4]
    fault = str(rng.choice(FAULTS)) if rng.random() < 0.14 else None
    roads, core = _roads(rng, size)
    feeder, below, tree = _feeder(rng, size)

    no_evs = fault != "stations" and rng.random() < 0.08
    trips, charge_kwh = roads.trips.flow.sum() * roads.demand_scale, rng.uniform(10, 40)
    evs = 0.0 if no_evs else min(size.prosumers, 20) * rng.uniform(0.15, 0.6) * 1000 / charge_kwh
    drivers = Drivers(value_of_time=rng.uniform(5, 25), charge_kwh=charge_kwh, ev_share=evs / trips)
    owners = rng.integers(size.prosumers, size=size.stations)
    stations, spread = _stations(rng, roads.network, core, owners, evs, fault)
    charging = np.bincount(owners, spread * evs * charge_kwh / 1000, size.prosumers)

    island = rng.random() < 0.2
    homes = _homes(rng, size, feeder, tree)
    own_load = np.bincount(tree, feeder.load_mw)[tree[homes]] / np.bincount(tree[homes])[tree[homes]]
    prosumers = tuple(
        _prosumer(rng, f"P{i + 1}", int(feeder.bus[home]), charging[i], own_load[i] if island else None)
        for i, home in enumerate(homes)
    )
    if fault == "trade":
        prosumers = (
            replace(prosumers[0], fixed_mw=prosumers[0].renewable_mw + 0.4, max_buy_mw=0.2),
            *prosumers[1:],
        )

    # Limits bind if they lie between the net loads with the least and with the most elastic demand.
    firm = np.array([p.fixed_mw - p.renewable_mw for p in prosumers]) + charging
    least = np.maximum(firm + [p.min_elastic_mw for p in prosumers], [-p.max_sell_mw for p in prosumers])
    most = np.minimum(firm + [p.max_elastic_mw for p in prosumers], [p.max_buy_mw for p in prosumers])
    least, most = (feeder.load_mw + np.bincount(homes, net, size.buses) for net in (least, most))
    substation = _substation(rng, island, np.bincount(tree, least).max(), np.bincount(tree, most).max())
    if fault == "supply":
        substation = replace(substation, max_import_mw=0.1)
        feeder = replace(
            feeder, load_mw=feeder.load_mw + 2 * sum(p.renewable_mw for p in prosumers) / size.buses
        )
    return Case(
        name=f"random-{seed}" + (f"-{fault}" if fault else ""),
        drivers=drivers,
        roads=roads,
        grid=_grid(rng, feeder, below, least, most, substation.voltage, fault),
        substation=substation,
        prosumers=prosumers,
        stations=stations,
        preferences=_preferences(rng, roads.trips),
    )


def long_feeder(buses):
    """ieee33-4 on a random feeder whose depth grows with its size, at a constant load and voltage drop."""
    case, rng = load("ieee33-4"), np.random.default_rng(0)
    bus = np.arange(1, buses + 1)
    impedance = rng.uniform(0.02, 0.06, buses - 1) / buses
    feeder = Feeder(
        base_mva=1.0,
        bus=bus,
        slack=bus == 1,
        load_mw=np.full(buses, 3 / buses),
        load_mvar=np.full(buses, 1 / buses),
        from_bus=np.maximum(bus[1:] - rng.integers(1, 20, buses - 1), 1),
        to_bus=bus[1:],
        resistance=impedance,
        reactance=impedance,
    )
    spacing = buses // len(case.prosumers)
    prosumers = [replace(prosumer, bus=spacing * (i + 1)) for i, prosumer in enumerate(case.prosumers)]
    return replace(case, grid=Grid(network=feeder, min_voltage=0.9, max_voltage=1.1), prosumers=prosumers)


def _some(rng, size, cases, entries):
    """A mask that is empty but in a share of `cases`, where it marks a share of `entries`."""
    return (rng.random() < cases) & (rng.random(size) < entries)


def _numbers(rng, count):
    return (
        rng.choice(np.arange(1, max(1000, 2 * count)), count, replace=False)
        if rng.random() < 0.5
        else np.arange(1, count + 1)
    )


def _roads(rng, size):
    """A one-way ring with chords, and zones whose short connectors tempt through traffic. Also the ring."""
    number = rng.permutation(_numbers(rng, size.nodes))
    zones, core = np.split(number, [size.nodes // 4])
    ends = list(zip(core, np.roll(core, -1), strict=True))
    for zone in zones:
        for node in rng.choice(core, 2, replace=False):
            ends += [(zone, node), (node, zone)]
    if rng.random() < 0.3:
        ends += ends[:2]
    chords = [(a, b) for a in core for b in core if a != b and (a, b) not in ends]
    ends += [chords[k] for k in rng.permutation(len(chords))[: size.links - len(ends)]]
    tail, head = rng.permutation(ends).T

    links, unit = size.links, str(rng.choice(["min", "min", "s", "h"]))
    minutes = rng.uniform(2, 12, links) * np.where(np.isin(tail, zones) | np.isin(head, zones), 0.3, 1)
    network = RoadNetwork(
        tail=tail,
        head=head,
        capacity=rng.uniform(400, 1500, links),
        free_flow_time=minutes / MINUTES_PER_UNIT[unit],
        b=np.where(_some(rng, links, 0.3, 0.2), 0.0, rng.uniform(0.1, 0.8, links)),
        power=np.where(_some(rng, links, 0.5, 0.6), rng.choice([0, 1, 1.5, 2, 2.5, 4.25], links), 4.0),
        length=rng.uniform(0.5, 8, links),
        toll=rng.uniform(0, 5, links) * (rng.random(links) < 0.3),
        closed_nodes=np.sort(zones) if rng.random() < 0.4 else zones[:0],
    )
    pairs = [(a, b) for a in number for b in number if a != b]
    origin, destination = rng.permutation(pairs)[: size.pairs].T
    weights = rng.uniform(0.1, 1, 2) * (rng.random(2) < 0.25) / MINUTES_PER_UNIT[unit]
    roads = Roads(
        network=network,
        trips=Trips(origin=origin, destination=destination, flow=rng.uniform(100, 700, size.pairs)),
        time_unit=unit,
        demand_scale=float(rng.choice([1.0, 1.0, 0.7, 1.3])),
        toll_weight=float(weights[0]),
        distance_weight=float(weights[1]),
        link_toll=rng.uniform(0, 2, links) * (rng.random(links) < 0.4) if rng.random() < 0.3 else None,
    )
    return roads, core


def _stations(rng, network, core, owners, evs, fault):
    """Stations, and a split of the EVs that they can serve. All but the last are in every pair's reach."""
    ends = list(zip(network.tail.tolist(), network.head.tolist(), strict=True))
    links = [link for link in ends if ends.count(link) == 1]
    anywhere = rng.random() < 0.5
    spread = rng.uniform(0.5, 1.5, len(owners))
    reached = np.arange(len(owners)) < len(owners) - (anywhere and network.closed_nodes.size > 0)
    spread /= spread[reached].sum() if fault != "stations" else spread.sum()
    room = 0.8 if fault == "stations" else rng.choice([1.15, 1.5, 3.0, 6.0])
    stations = []
    for c, owner in enumerate(owners):
        if reached[c]:
            nodes, sites = core, [link for link in links if np.isin(link, core).all()]
        else:
            nodes, sites = network.closed_nodes, [link for link in links if not np.isin(link, core).all()]
        on_link = rng.random() < 0.5
        station = Station(
            name=f"CS{c + 1}",
            prosumer=f"P{owner + 1}",
            service_min=rng.uniform(15, 25),
            max_wait_min=rng.uniform(2, 15),
            capacity=float(room * spread[c] * (evs or 50.0)),
            link=sites[rng.integers(len(sites))] if on_link else None,
            node=None if on_link else int(rng.choice(nodes)),
        )
        stations.append(station)
    return tuple(stations), spread * reached


def _preferences(rng, trips):
    if rng.random() > 0.25:
        return ()
    pairs = list(zip(trips.origin.tolist(), trips.destination.tolist(), strict=True))
    return (
        Preference(pairs=tuple(pairs[0::3]), time_weight=rng.uniform(0.6, 0.95)),
        Preference(pairs=tuple(pairs[1::3]), time_weight=rng.uniform(1.05, 1.6)),
    )


def _feeder(rng, size):
    """A feeder in shuffled order, [lines, buses] which buses each line feeds, and [buses] each bus's tree."""
    buses, lines, roots = size.buses, size.lines, size.slack_buses
    tree, reach = np.arange(buses) % roots, rng.choice([2, 4, buses])
    ends, below = [], np.zeros((lines, buses))
    for bus in range(roots, buses):
        parent = rng.choice(np.flatnonzero(tree[:bus] == tree[bus])[-reach:])
        below[:, bus] = below[:, parent]
        below[len(ends), bus] = 1
        ends.append((parent, bus))
    ends += [rng.choice(buses, 2, replace=False) for _ in range(lines - len(ends))]
    ends = np.where(_some(rng, (lines, 1), 0.5, 0.4), np.fliplr(ends), ends)
    bus_order, line_order = rng.permutation(buses), rng.permutation(lines)
    number = _numbers(rng, buses)
    from_bus, to_bus = number[np.argsort(bus_order)][ends[line_order]].T
    below, base = below[line_order][:, bus_order], float(rng.choice([1, 10, 100]))

    load = rng.uniform(0.2, 1, buses) * 0.5 * size.prosumers / buses * (rng.random(buses) < 0.85)
    resistance = rng.uniform(0.3, 1, lines)
    feeder = Feeder(
        base_mva=base,
        bus=number,
        slack=bus_order < roots,
        set_voltage=np.where(bus_order < roots, rng.uniform(1.0, 1.03, buses), 1.0),
        load_mw=load,
        load_mvar=load * rng.uniform(0.1, 0.5, buses),
        shunt_mw=rng.uniform(0, 0.02, buses) * _some(rng, buses, 0.3, 0.3),
        shunt_mvar=rng.uniform(-0.03, 0.08, buses) * _some(rng, buses, 0.4, 0.3),
        min_voltage=np.full(buses, 0.85),
        max_voltage=np.full(buses, 1.15),
        from_bus=from_bus,
        to_bus=to_bus,
        resistance=np.where(_some(rng, lines, 0.2, 0.15), 0.0, resistance),
        reactance=resistance * rng.uniform(0.4, 1.5, lines),
        charging=rng.uniform(0, 0.02, lines) / base * _some(rng, lines, 0.3, 0.6),
        rating_mva=np.full(lines, np.inf),
        tap=np.where(_some(rng, lines, 0.3, 2 / lines), rng.uniform(0.985, 1.015, lines), 1.0),
        in_service=line_order < buses - roots,
    )
    return feeder, below, tree[bus_order]


def _homes(rng, size, feeder, tree):
    """[prosumers] Bus positions, with at least one in each tree."""
    trees = np.arange(size.prosumers) % size.slack_buses
    homes = np.array([rng.choice(np.flatnonzero((tree == k) & ~feeder.slack)) for k in trees])
    if rng.random() < 0.2:
        homes[-1] = np.flatnonzero(feeder.slack & (tree == trees[-1]))[0]
    return homes


def _prosumer(rng, name, bus, charging_mw, island_load_mw):
    """Its fixed load is positive and its numbers are generic, so that its price is unique."""
    fixed, least = rng.uniform(0.02, 0.2), rng.uniform(0.02, 0.2) * (rng.random() < 0.3)
    span, firm = rng.uniform(0.5, 2), fixed + least + charging_mw
    renewable, limits, kind = rng.uniform(0.1, 2) * (rng.random() < 0.85), {}, rng.random()
    if island_load_mw is not None:
        renewable = firm + 1.1 * island_load_mw + rng.uniform(0.15, 0.7) * span
    if kind < 0.05:
        renewable, limits = firm + rng.uniform(0.2, 0.8) * span, {"max_buy_mw": 0.0, "max_sell_mw": 0.0}
        span += charging_mw
    elif kind < 0.17:
        limits = {"max_buy_mw": max(firm - renewable + rng.uniform(0.05, 0.4), 0.0)}
    elif kind < 0.29:
        limits = {"max_sell_mw": max(renewable - firm - rng.uniform(0.4, 0.9) * span, 0.0)}
    elif kind < 0.33:
        renewable, limits = firm + span + 0.5, {"max_sell_mw": rng.uniform(0.1, 0.4), "curtailable": True}
    elif kind < 0.43:
        span = 0.0
    return Prosumer(
        name=name,
        bus=bus,
        renewable_mw=float(renewable),
        fixed_mw=fixed,
        min_elastic_mw=least,
        max_elastic_mw=float(least + span),
        utility=rng.uniform(0.3, 0.55),
        utility_slope=rng.uniform(0.02, 0.12) * (rng.random() < 0.5),
        reactive_mvar=rng.uniform(0.05, 0.5) * (rng.random() < 0.7),
        **({"curtailable": rng.random() < 0.25} | limits),
    )


def _substation(rng, island, least_mw, most_mw):
    voltage = rng.uniform(1.0, 1.04) if rng.random() < 0.5 else None
    if island:
        return Substation(voltage=voltage)
    price, exports = rng.uniform(0.25, 0.5), rng.random() < 0.6
    limit = max(least_mw + rng.uniform(0.2, 0.6) * (most_mw - least_mw), 0.0) + 0.1
    return Substation(
        voltage=voltage,
        import_price=price,
        export_price=price * rng.uniform(0.7, 0.98) if exports else None,
        max_import_mw=float(limit) if rng.random() < 0.3 else np.inf,
        max_export_mw=rng.uniform(0.05, 0.4) if exports and rng.random() < 0.5 else np.inf,
    )


def _grid(rng, feeder, below, least, most, voltage, fault):
    """Scale the impedances to a drop of a few percent, and place limits by the lossless flows."""

    def drops(load):
        return (feeder.resistance * (below @ load) + feeder.reactance * (below @ feeder.load_mvar)) @ below

    scale = rng.uniform(0.03, 0.08) / max(np.abs(drops(least)).max(), np.abs(drops(most)).max())
    held = feeder.set_voltage[feeder.slack] if voltage is None else np.array([voltage])
    low, high = scale * drops(least).max(), scale * drops(most).max()
    floor = float(held.min() - low - rng.uniform(0.1, 0.5) * (high - low) - 0.008)
    min_voltage = floor if rng.random() < 0.5 else None
    max_voltage = float(held.max() + rng.uniform(0.003, 0.02)) if rng.random() < 0.25 else None
    if fault == "voltage":
        min_voltage, max_voltage = float(held.max() + 0.08), None

    rating, reactive = feeder.rating_mva.copy(), below @ feeder.load_mvar
    if rng.random() < 0.4:
        flow = np.maximum(below @ least, 0) + rng.uniform(0.2, 0.7, len(rating)) * (below @ (most - least))
        chosen = feeder.in_service & (below @ most > 0) & (rng.random(len(rating)) < 0.4)
        rating[chosen] = (1.1 * np.hypot(flow, reactive) + 0.05)[chosen]
    if fault == "rating":
        rating[np.argmax(below @ least)] = 0.01
    feeder = replace(
        feeder,
        resistance=feeder.resistance * scale * feeder.base_mva,
        reactance=feeder.reactance * scale * feeder.base_mva,
        rating_mva=rating,
    )
    return Grid(network=feeder, min_voltage=min_voltage, max_voltage=max_voltage)
