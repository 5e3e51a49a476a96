"""The prosumers' game at given charging loads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeq.equilibrium import IDLE_DROP, TIGHT_SHARE
from jaxeq.games.game import Solve
from jaxeq.games.grid.feeder_kernel import factor_market
from jaxeq.games.grid.market import GridVariables, Market
from jaxeq.games.grid.refutation import least_weighted_balance
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import GridParameters
from jaxeq.games.plant.ports import AtPorts, at_suppliers
from jaxeq.numerics.arrays import Array, pick, pytree
from jaxeq.numerics.sparse import sum_into


class Demand(NamedTuple):
    """The market's parameters, with given charging loads."""

    grid: GridParameters
    charging_mw: Array  # [prosumers, lanes]
    sensitivity: Array | None = None  # [prosumers, lanes] MW by which the loads fall for each $/kWh


class ConeSlack(NamedTuple):
    """How far a point is from a power flow."""

    mva: Array  # [lanes] on the loosest line
    tight: Array  # [lanes]
    current: Array  # [lines, lanes] ℓ, without any slack that is mere rounding


@pytree
class MarketGame:
    """Problem (13)."""

    market: Market

    @property
    def grid(self) -> "MarketGame":
        """The game itself, so that code about the feeder serves the coupled game too."""
        return self

    @property
    def is_tied(self) -> bool:
        return self.market.plant is not None and self.market.plant.is_tied

    @property
    def horizon(self) -> Horizon:
        return self.market.horizon

    def dispatch(self, x: GridVariables, p: Demand) -> tuple[GridVariables, Demand]:
        """The market's variables and parameters."""
        return x, p

    def utility(self, x: GridVariables, p: Demand) -> Array:
        """[lanes] $ an hour."""
        return 1e3 * jnp.sum(x.elastic * (p.grid.utility - p.grid.utility_slope * x.elastic / 2), 0)

    def potential(self, x: GridVariables, p: Demand) -> Array:
        """[lanes] In $ an hour, the substation's trade and the plant's costs, less the utility."""
        trade = p.grid.import_price * jnp.sum(x.imported, 0) - p.grid.export_price * jnp.sum(x.exported, 0)
        plant = self.market.plant
        running = plant.cost(x.plant, p.grid.plant) if plant and x.plant and p.grid.plant else 0.0
        return 1e3 * trade + running - self.utility(x, p)

    def turnover(self) -> Array:
        """$ The typical size of that."""
        units = self.market.variable_units
        return 1e3 * jnp.sum(units.imported * units.root_price)

    def cone_slack(self, x: GridVariables, demand: Demand) -> ConeSlack:
        """The slack in (2d), against the load and output of each lane."""
        market, tree, p = self.market, self.market.tree, demand.grid
        along, across, _ = market.currents(x)
        least_current = x.active * along + x.reactive * across
        waste = jnp.sqrt(tree.squared_impedance) * (x.squared_current - least_current)
        # A slack bus gives reactive power for nothing. What a jumper there wastes of it changes nothing else.
        free = (tree.resistance == 0) & (tree.parent < tree.roots)[:, None]
        waste = jnp.where(free & (jnp.abs(tree.reactance) * waste <= IDLE_DROP), 0.0, waste)
        upstream = waste * x.squared_voltage / pick(market.by_bus(x)[2], tree.parent)
        backwards = sum_into(len(waste), tree.line_position, tree.direction) < 0
        slack = jnp.where(backwards, waste, upstream)  # at the line's from end
        own = p.renewable_mw - x.curtailed + p.fixed_mw + x.elastic + demand.charging_mw
        if x.plant:
            own = jnp.concatenate([own, x.plant.charge, x.plant.discharge, x.plant.output])
        total = jnp.sum(own, 0) + sum(jnp.sum(jnp.abs(load), 0) for load in market.loads(p))
        tight_mva = TIGHT_SHARE * jnp.where(total > 0, total, 1.0)
        # With next to no impedance, a current has next to no cost, and the solver does not press it down.
        current = jnp.where(waste > tight_mva[None] / 100, x.squared_current, least_current)
        mva = jax.lax.stop_gradient(jnp.max(slack, 0, initial=0.0))
        return ConeSlack(mva, mva <= tight_mva, current)

    def sizes(self) -> GridVariables:
        return jax.tree.map(len, self.market.variable_units)

    def units(self) -> tuple[GridVariables, GridVariables]:
        return self.market.variable_units, self.market.condition_units

    def importance(self) -> GridVariables:
        return self.market.filled(1.0)

    def cones(self) -> GridVariables:
        return self.market.filled(0.0, cone_price=1.0)

    def admits(self, p: Demand) -> Array:
        return self.market.admits(p.grid)

    def bounds(self, p: Demand) -> tuple[GridVariables, GridVariables]:
        return self.market.bounds(p.grid)

    def conditions(self, x: GridVariables, p: Demand) -> GridVariables:
        loads = p.charging_mw if p.sensitivity is None else p.charging_mw - p.sensitivity * x.price
        return self.market.conditions(x, p.grid, loads)

    def guess(self, p: Demand) -> GridVariables:
        return self.market.guess(p.grid)

    def settle(self, conditions: GridVariables) -> tuple[GridVariables, GridVariables]:
        nothing = self.market.filled(0.0)
        return nothing, nothing

    def factor(self, x: GridVariables, p: Demand, diagonal: GridVariables) -> Solve[GridVariables]:
        slopes, eliminate = factor_market(self.market, x, p.grid, diagonal, p.sensitivity)
        plant = (
            at_suppliers(self.market.plant, diagonal.plant, slopes)
            if self.market.plant and diagonal.plant
            else None
        )

        def solve(rhs: GridVariables, transpose: bool, accuracy: float) -> GridVariables:
            prices, substitute = eliminate(rhs, transpose)
            step, loads = plant(AtPorts(rhs.plant, prices), transpose) if plant else (None, None)
            return substitute(loads)._replace(plant=step)

        return solve

    def price_slopes(self, x: GridVariables, p: Demand, diagonal: GridVariables) -> Array:
        """[suppliers, suppliers, lanes] ∂λ/∂D with the plant held still, in $/kWh per MW."""
        return factor_market(self.market, x, p.grid, diagonal, p.sensitivity).price_slopes

    def refutation(self, x: GridVariables, p: Demand) -> Array:
        if p.sensitivity is not None:  # Such loads can be anything.
            return jnp.zeros_like(p.grid.import_price)
        least, prices = least_weighted_balance(self.market, x, p.grid)
        return least + jnp.sum(prices * p.charging_mw, axis=0)
