"""The market's optimality conditions: problem (13) over the branch flow model (2).

A line's power is measured where it arrives, which gives the same cone as (2d) and keeps a line's own
unknowns together. Powers are in MW and prices in $/kWh, so the Lagrangian is in thousands of dollars.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeq.games.grid.tree import Tree
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import GridParameters
from jaxeq.games.plant.devices import Plant, PlantVariables
from jaxeq.numerics.arrays import Array, filled, pick, pytree, static
from jaxeq.numerics.sparse import sum_into

_LOWEST_SQUARED_VOLTAGE = 1e-4  # Keeps a wandering iterate from dividing by zero.


class GridVariables(NamedTuple):
    """The market's unknowns, each [items, lanes]. The same shape holds the condition paired with each."""

    # by line, and the bus that it feeds
    active: Array  # P
    reactive: Array  # Q
    squared_current: Array  # ℓ
    squared_voltage: Array  # v
    bus_price: Array  # multiplier of active_balance (2a)
    reactive_price: Array  # multiplier of reactive_balance (2b)
    voltage_price: Array  # multiplier of voltage_drop (2c)
    cone_price: Array  # multiplier of cone (2d)
    # by slack bus
    imported: Array
    exported: Array
    root_price: Array  # multiplier of its active_balance
    # by prosumer
    elastic: Array  # d
    curtailed: Array
    shared: Array  # q
    injected: Array  # reactive power
    price: Array  # λ, multiplier of prosumer_balance (13b)
    plant: PlantVariables | None = None


@pytree
class Market:
    """The feeder with its prosumers and substation: what no override changes."""

    tree: Tree
    plant: Plant | None
    horizon: Horizon = static()
    real_flows: bool = static()  # whether to go on to the AC equations where the cone is loose
    bus: Array  # [prosumers] in the tree's order
    suppliers: Array  # [suppliers] the prosumers that own a station, and then any others that own plant
    min_elastic_mw: Array  # [prosumers, 1]
    curtailable: Array  # [prosumers, 1]
    reactive_mvar: Array  # [prosumers, 1]
    max_buy_mw: Array  # [prosumers, 1]
    max_sell_mw: Array  # [prosumers, 1]
    max_import_mw: Array  # [roots, 1]
    max_export_mw: Array  # [roots, 1]
    variable_units: GridVariables  # typical sizes, [items, 1]
    condition_units: GridVariables

    def by_bus(self, x: GridVariables) -> tuple[Array, Array, Array]:
        """[buses, lanes] The active price, reactive price and squared voltage, slack buses included."""
        held = jnp.broadcast_to(self.tree.min_squared_voltage[: self.tree.roots], x.root_price.shape)
        return (
            jnp.concatenate([x.root_price, x.bus_price]),
            jnp.concatenate([jnp.zeros_like(held), x.reactive_price]),
            jnp.concatenate([held, x.squared_voltage]),
        )

    def currents(self, x: GridVariables) -> tuple[Array, Array, Array]:
        """[lines, lanes] P / v, Q / v and 1 / v."""
        inverse = 1 / jnp.maximum(x.squared_voltage, _LOWEST_SQUARED_VOLTAGE)
        return x.active * inverse, x.reactive * inverse, inverse

    def loads(self, p: GridParameters) -> tuple[Array, Array]:
        """[buses, lanes] The feeder's own active and reactive loads."""
        scale = pick(p.load_scale, self.tree.source_bus)
        return scale * self.tree.load_mw, scale * self.tree.load_mvar

    def conditions(self, x: GridVariables, p: GridParameters, charging_mw: Array) -> GridVariables:
        """A quantity is paired with its marginal cost, and a price with the surplus of what it prices."""
        tree, n, buses = self.tree, self.tree.roots, len(self.tree.ratio)
        r, reactance, z2 = tree.resistance, tree.reactance, tree.squared_impedance
        price, reactive_price, voltage = self.by_bus(x)
        price_above, reactive_price_above = pick(price, tree.parent), pick(reactive_price, tree.parent)
        along, across, _ = self.currents(x)
        load_mw, load_mvar = self.loads(p)

        sent_mw = sum_into(buses, tree.parent, x.active + r * x.squared_current)
        sent_mvar = sum_into(buses, tree.parent, x.reactive + reactance * x.squared_current)
        drawn_mw = load_mw + tree.conductance * voltage + sent_mw + sum_into(buses, self.bus, x.shared)
        drawn_mvar = (
            load_mvar - tree.susceptance * voltage + sent_mvar - sum_into(buses, self.bus, x.injected)
        )
        voltage_cost = tree.conductance * price - tree.susceptance * reactive_price
        voltage_cost -= sum_into(buses, tree.parent, x.voltage_price)
        drop = 2 * (r * x.active + reactance * x.reactive) + z2 * x.squared_current
        plant, own_mw = None, charging_mw
        if self.plant and x.plant and p.plant:
            plant = self.plant.conditions(x.plant, p.plant, pick(x.price, self.plant.owner))
            own_mw = own_mw + sum_into(len(self.bus), self.plant.owner, self.plant.load_mw(x.plant))
        return GridVariables(
            active=price_above - x.bus_price + 2 * (r * x.voltage_price + x.cone_price * along),
            reactive=reactive_price_above
            - x.reactive_price
            + 2 * (reactance * x.voltage_price + x.cone_price * across),
            squared_current=r * price_above
            + reactance * reactive_price_above
            + z2 * x.voltage_price
            - x.cone_price,
            squared_voltage=voltage_cost[n:] + x.voltage_price - x.cone_price * (along**2 + across**2),
            bus_price=x.active - drawn_mw[n:],
            reactive_price=x.reactive - drawn_mvar[n:],
            voltage_price=pick(voltage, tree.parent) - drop - x.squared_voltage,
            cone_price=x.squared_current - x.active * along - x.reactive * across,
            imported=p.import_price[None] - x.root_price,
            exported=x.root_price - p.export_price[None],
            root_price=x.imported - x.exported - drawn_mw[:n],
            elastic=x.price - p.utility + p.utility_slope * x.elastic,
            curtailed=x.price,
            shared=pick(price, self.bus) - x.price,
            injected=-pick(reactive_price, self.bus),
            price=p.renewable_mw - x.curtailed + x.shared - x.elastic - p.fixed_mw - own_mw,
            plant=plant,
        )

    def admits(self, p: GridParameters) -> Array:
        """[lanes] Whether the parameters keep the problem convex and its bounds in order."""
        prosumers = (p.renewable_mw >= 0) & (p.utility_slope >= 0) & (p.max_elastic_mw >= self.min_elastic_mw)
        one_way = jnp.all((self.max_import_mw == 0) | (self.max_export_mw == 0))
        return (
            jnp.all(prosumers, axis=0)
            & jnp.all(p.load_scale >= 0, axis=0)
            & (one_way | (p.export_price <= p.import_price))
            & (self.plant.admits(p.plant) if self.plant and p.plant else True)
        )

    def bounds(self, p: GridParameters) -> tuple[GridVariables, GridVariables]:
        """The limits (2e) to (2h) and (13c). Each leaf broadcasts against its variable."""
        tree, n = self.tree, self.tree.roots
        plant = self.plant.bounds(p.plant) if self.plant and p.plant else (None, None)
        lower = filled(
            GridVariables,
            -np.inf,
            squared_voltage=tree.min_squared_voltage[n:],
            cone_price=0.0,
            imported=0.0,
            exported=0.0,
            elastic=self.min_elastic_mw,
            curtailed=0.0,
            shared=-self.max_sell_mw,
            injected=-self.reactive_mvar,
            plant=plant[0],
        )
        upper = filled(
            GridVariables,
            np.inf,
            squared_current=tree.max_squared_current,
            squared_voltage=tree.max_squared_voltage[n:],
            imported=self.max_import_mw,
            exported=self.max_export_mw,
            elastic=p.max_elastic_mw,
            curtailed=self.curtailable * p.renewable_mw,
            shared=self.max_buy_mw,
            injected=self.reactive_mvar,
            plant=plant[1],
        )
        return lower, upper

    def guess(self, p: GridParameters) -> GridVariables:
        """A flat start: no flow, and one price everywhere."""
        units = self.variable_units
        return filled(
            GridVariables,
            0.0,
            squared_current=units.squared_current,
            squared_voltage=1 / self.tree.ratio[self.tree.roots :],
            bus_price=units.bus_price,
            cone_price=units.cone_price,
            root_price=units.root_price,
            price=units.price,
            plant=self.plant and p.plant and self.plant.guess(p.plant),
        )

    def filled(self, value: float, **others: float) -> GridVariables:
        """One number for all of its variables but the named ones."""
        return filled(GridVariables, value, plant=self.plant and filled(PlantVariables, value), **others)
