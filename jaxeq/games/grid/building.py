"""From a case's feeder and prosumers to a `Market`, with the scales of its variables."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxeq.case import Case, Grid, Prosumer, Substation, owners, voltage_limits
from jaxeq.games.grid.market import GridVariables, Market
from jaxeq.games.grid.tree import Tree, build_tree
from jaxeq.games.horizon import Horizon
from jaxeq.games.plant.devices import Plant, PlantVariables
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.profiles import by_period, profile_columns


class Sizes(NamedTuple):
    """Rough magnitudes, which only set the scales. The arrays are by prosumer, but for `load_scale`."""

    import_price: Any
    export_price: Any
    renewable_mw: np.ndarray
    fixed_mw: np.ndarray
    max_elastic_mw: np.ndarray
    utility: np.ndarray
    load_scale: np.ndarray
    charging_mw: np.ndarray
    plant_mw: Any = 0.0


def market_of(case: Case, quoted: np.ndarray | None = None) -> Market:
    """The market of a case. Its scales are those of each prosumer's busiest period.

    The `quoted` prosumers, by default the stations' owners, are its first suppliers.
    """
    columns, horizon = profile_columns(case), Horizon.of(case)

    def peak(name: str) -> np.ndarray:
        return np.abs(by_period(case, name, columns)).max(axis=0)

    quoted = np.unique(case.station_owners()) if quoted is None else quoted
    plant_owners = owners(case.prosumers, case.batteries + case.generators)
    suppliers = np.concatenate([quoted, np.setdiff1d(plant_owners, quoted)]).astype(int)
    plant_mw = np.concatenate([peak("battery_power_mw"), peak("generator_max_mw")])
    sizes = Sizes._make(
        [
            *map(peak, Sizes._fields[:-2]),
            typical_charging_mw(case),
            np.bincount(plant_owners, plant_mw, len(case.prosumers)),
        ]
    )
    market = build_market(case.grid, case.substation, case.prosumers, suppliers, sizes)
    market = replace(market, horizon=horizon)
    return with_plant(market, case) if len(plant_owners) else market


def typical_charging_mw(case: Case) -> np.ndarray:
    """[prosumers] The busiest period's loads, if EVs spread over the stations in proportion to capacity."""
    capacity = np.array([station.capacity for station in case.stations])
    share, scale, kwh = (by_period(case, name) for name in ("ev_share", "demand_scale", "charge_kwh"))
    own = [given.charge_kwh for given in case.classes if given.charge_kwh]
    total = np.max(share * scale * np.max(own or kwh)) * case.roads.trips.flow.sum() / 1e3
    return np.bincount(case.station_owners(), total * capacity / capacity.sum(), len(case.prosumers))


def with_plant(market: Market, case: Case) -> Market:
    """The market with the case's batteries and generators, which are sized like their owners."""
    batteries, generators, hours = case.batteries, case.generators, market.horizon.hours
    members = owners(case.prosumers, batteries + generators)
    owner, port = np.unique(members, return_inverse=True)
    ramped = [k for k, g in enumerate(generators) if g.ramp_mw_per_h < np.inf and market.horizon.periods > 1]

    def column(members: tuple[Any, ...], name: str) -> np.ndarray:
        return np.array([getattr(member, name) or 0.0 for member in members], float)[:, None]

    both = np.stack([market.condition_units.price, market.variable_units.price])[:, members]  # MW, $/kWh
    battery, generator = np.split(both, [len(batteries)], axis=1)
    level, ramp = battery * np.array([hours, 1 / hours])[:, None, None], generator[:, ramped]
    units = [battery, battery, level, battery[::-1], generator, ramp, ramp[::-1]]
    plant = Plant(
        horizon=market.horizon,
        battery_port=tuple(port[: len(batteries)].tolist()),
        generator_port=tuple(port[len(batteries) :].tolist()),
        supplier=tuple(market.suppliers.tolist().index(i) for i in owner),
        cyclic=tuple(battery.initial_share is None for battery in batteries),
        ramped=tuple(ramped),
        owner=owner,
        **{name: column(batteries, name) for name in ("efficiency", "initial_share", "wear_cost")},
        **{name: column(generators, name) for name in ("min_mw", "cost_slope")},
        ramp_mw=hours * column(generators, "ramp_mw_per_h")[ramped],
        variable_units=PlantVariables(*(u[0] for u in units)),
        port_units=(market.variable_units.price[owner], market.condition_units.price[owner]),
    )
    return replace(
        market,
        plant=plant,
        variable_units=market.variable_units._replace(plant=plant.variable_units),
        condition_units=market.condition_units._replace(plant=PlantVariables(*(u[1] for u in units))),
    )


def build_market(
    grid: Grid,
    terms: Substation,
    prosumers: tuple[Prosumer, ...],
    suppliers: np.ndarray,
    sizes: Sizes,
) -> Market:
    """A market of one period, without plant."""
    feeder = grid.network
    tree = build_tree(feeder, *voltage_limits(grid, terms), [prosumers[i].bus for i in suppliers])
    position = dict(zip(feeder.bus.tolist(), tree.bus_position, strict=True))
    bus = np.array([position[prosumer.bus] for prosumer in prosumers], int)

    def column(name: str) -> np.ndarray:
        return np.array([getattr(prosumer, name) for prosumer in prosumers], float)[:, None]

    def trade_limit(price: float | None, limit: float) -> np.ndarray:
        return np.full((tree.roots, 1), 0.0 if price is None else limit)

    limits = ("min_elastic_mw", "curtailable", "reactive_mvar", "max_buy_mw", "max_sell_mw")
    variable_units, condition_units = _units(tree, sizes, column("reactive_mvar")[:, 0], bus)
    return Market(
        tree=tree,
        plant=None,
        horizon=Horizon(),
        real_flows=grid.power_flow == "ac",
        bus=bus,
        suppliers=suppliers,
        max_import_mw=trade_limit(terms.import_price, terms.max_import_mw),
        max_export_mw=trade_limit(terms.export_price, terms.max_export_mw),
        variable_units=variable_units,
        condition_units=condition_units,
        **{name: column(name) for name in limits},
    )


def _sum_over_subtrees(tree: Tree, values: np.ndarray) -> np.ndarray:
    total = values.astype(float)
    for line in range(len(tree.parent) - 1, -1, -1):
        total[tree.parent[line]] += total[tree.roots + line]
    return total


def _units(
    tree: Tree, sizes: Sizes, reactive_mvar: np.ndarray, bus: np.ndarray
) -> tuple[GridVariables, GridVariables]:
    """Typical sizes of the variables and of their conditions, so that one tolerance fits them all."""
    n = tree.roots
    own = sizes.charging_mw + np.max([sizes.renewable_mw, sizes.fixed_mw, reactive_mvar], axis=0)
    scale = sizes.load_scale[tree.source_bus, None]
    local = scale * np.hypot(tree.load_mw, tree.load_mvar) + np.hypot(tree.conductance, tree.susceptance)
    total = float(local.sum() + own.sum()) or 1.0
    own = np.maximum(own + np.minimum(sizes.max_elastic_mw + sizes.plant_mw, total), total / 100)
    np.add.at(local[:, 0], bus, own)
    power = np.maximum(_sum_over_subtrees(tree, local) / 2, total / 1000)

    price = float(np.abs([sizes.import_price, sizes.export_price, *sizes.utility]).max()) or 0.1
    impedance = np.maximum(np.sqrt(tree.squared_impedance), 1e-6 / total)
    distance = np.zeros(len(power))
    for k, parent in enumerate(tree.parent):
        distance[n + k] = distance[parent] + impedance[k, 0]
    voltage_price = price / max(2 * distance.max(), 0.1 / total)

    def pair(quantity: Array, cost: Scalar) -> tuple[Array, ...]:
        return tuple(np.array(a) for a in np.broadcast_arrays(quantity, cost))

    line, root, prosumer = pair(power[n:], price), pair(power[:n], price), pair(own[:, None] / 2, price)
    # A small line's current is sized by the power that it could waste. By its own flow, the cone's barrier
    # would be so thin that it blocked the steps of the whole feeder. A rating must still be resolved.
    wasteful = np.minimum(0.1 * total / len(impedance) / impedance, 1e4 * tree.max_squared_current)
    current = pair(np.maximum(power[n:] ** 2, wasteful), impedance * price)
    voltage = pair(np.full_like(impedance, 0.1), voltage_price)
    # The buses share one voltage price. Were each to get it whole, their barriers would add up, and make it
    # pay to waste power just to keep the voltages away from their limits.
    at_bus = pair(voltage[0], voltage_price / len(impedance))
    units = [
        *[line, line, current, at_bus],
        *[line[::-1], line[::-1], voltage[::-1], current[::-1]],
        *[root, root, root[::-1]],
        *[prosumer, prosumer, prosumer, prosumer, prosumer[::-1]],
    ]
    return GridVariables._make([*(u[0] for u in units), None]), GridVariables._make(
        [*(u[1] for u in units), None]
    )
