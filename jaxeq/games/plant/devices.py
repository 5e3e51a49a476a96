"""The optimality conditions of batteries and generators, each at its owner's price."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import PlantParameters
from jaxeq.numerics.arrays import Array, filled, pick, pytree, static
from jaxeq.numerics.chain import Chain
from jaxeq.numerics.sparse import sum_into


class PlantVariables(NamedTuple):
    """Each [items, lanes]. The same shape holds the condition paired with each."""

    # by battery
    charge: Array
    discharge: Array
    stored: Array  # MWh at the period's end
    energy_price: Array  # multiplier of the level's balance
    # by generator
    output: Array
    # by generator whose ramp is limited
    ramp: Array  # the rise in output since the period before
    ramp_price: Array


@pytree
class Plant:
    """What no override changes. A port is a prosumer that owns a battery or a generator."""

    horizon: Horizon = static()
    battery_port: tuple[int, ...] = static()
    generator_port: tuple[int, ...] = static()
    supplier: tuple[int, ...] = static()  # of each port, among the market's
    cyclic: tuple[bool, ...] = static()  # by battery
    ramped: tuple[int, ...] = static()  # the generators whose ramp is limited
    owner: Array  # [ports]
    efficiency: Array  # [batteries, 1]
    initial_share: Array  # [batteries, 1] 0 where cyclic
    wear_cost: Array  # [batteries, 1]
    min_mw: Array  # [generators, 1]
    cost_slope: Array  # [generators, 1]
    ramp_mw: Array  # [ramped, 1] in one period
    variable_units: PlantVariables  # typical sizes, [items, 1]
    port_units: tuple[Array, Array]  # of prices and of loads

    @property
    def is_tied(self) -> bool:
        """Whether it ties one period to another."""
        return bool(self.battery_port or self.ramped)

    def load_mw(self, x: PlantVariables) -> Array:
        """[ports, lanes] What is charged, less what is discharged and generated."""
        port = np.array(self.battery_port + self.generator_port)
        return sum_into(len(self.supplier), port, jnp.concatenate([x.charge - x.discharge, -x.output]))

    def cost(self, x: PlantVariables, p: PlantParameters) -> Array:
        """[lanes] $ an hour, of wear and generation."""
        generation = x.output * (p.generator_cost + self.cost_slope * x.output / 2)
        return 1e3 * (jnp.sum(self.wear_cost * x.discharge, 0) + jnp.sum(generation, 0))

    def conditions(self, x: PlantVariables, p: PlantParameters, prices: Array) -> PlantVariables:
        """At the [ports, lanes] prices."""
        horizon, lanes, ramped = self.horizon, prices.shape[-1], np.array(self.ramped, int)
        cyclic = np.array(self.cyclic, bool)[:, None]
        has_last, has_next = horizon.has_later(lanes, -1), horizon.has_later(lanes, 1)
        start = self.initial_share * p.battery_energy_mwh
        last_level = jnp.where(cyclic | has_last, horizon.later(x.stored, -1), start)
        next_value = (cyclic | has_next) * horizon.later(x.energy_price, 1)
        output = pick(x.output, ramped)
        ramping = x.ramp_price - has_next * horizon.later(x.ramp_price, 1)
        battery_price, generator_price = (
            pick(prices, np.array(port, int)) for port in (self.battery_port, self.generator_port)
        )
        marginal = p.generator_cost + self.cost_slope * x.output + sum_into(len(x.output), ramped, ramping)
        gained = self.efficiency * x.charge - x.discharge / self.efficiency
        return PlantVariables(
            charge=battery_price - self.efficiency * x.energy_price,
            discharge=self.wear_cost - battery_price + x.energy_price / self.efficiency,
            stored=(x.energy_price - next_value) / horizon.hours,
            energy_price=(last_level - x.stored) / horizon.hours + gained,
            output=marginal - generator_price,
            ramp=-x.ramp_price,
            ramp_price=x.ramp - output + has_last * horizon.later(output, -1),
        )

    def bounds(self, p: PlantParameters) -> tuple[PlantVariables, PlantVariables]:
        """A battery that is not cyclic ends as full as it began, and the first period has no ramp."""
        lanes = p.generator_cost.shape[-1]
        final = ~self.horizon.has_later(lanes, 1) * self.initial_share * p.battery_energy_mwh
        ramp = jnp.where(self.horizon.has_later(lanes, -1), self.ramp_mw, np.inf)
        lower = filled(
            PlantVariables, -np.inf, charge=0.0, discharge=0.0, stored=final, output=self.min_mw, ramp=-ramp
        )
        upper = filled(
            PlantVariables,
            np.inf,
            charge=p.battery_power_mw,
            discharge=p.battery_power_mw,
            stored=p.battery_energy_mwh,
            output=p.generator_max_mw,
            ramp=ramp,
        )
        return lower, upper

    def admits(self, p: PlantParameters) -> Array:
        """[lanes] Whether the bounds are in order."""
        batteries = (p.battery_energy_mwh >= 0) & (p.battery_power_mw >= 0)
        return jnp.all(batteries, 0) & jnp.all(p.generator_max_mw >= self.min_mw, 0)

    def guess(self, p: PlantParameters) -> PlantVariables:
        """Idle, and with batteries half full."""
        units = self.variable_units
        level = jnp.minimum(p.battery_energy_mwh / 2, units.stored)
        level = jnp.where(
            np.array(self.cyclic, bool)[:, None], level, self.initial_share * p.battery_energy_mwh
        )
        return filled(PlantVariables, 0.0, stored=level, energy_price=units.energy_price)

    def least_weighted_balance(self, x: PlantVariables, p: PlantParameters, prices: Array) -> Array:
        """[lanes] The plant's terms in a proof of infeasibility, with these weights on its ports' loads."""
        has_last = self.horizon.has_later(prices.shape[-1], -1)
        nothing = PlantVariables(*map(jnp.zeros_like, x))
        weights = nothing._replace(energy_price=x.energy_price, ramp_price=has_last * x.ramp_price)
        slopes = self.conditions(weights, p._replace(generator_cost=0 * p.generator_cost), prices)
        slopes = slopes._replace(discharge=slopes.discharge - self.wear_cost)
        terms = [-x.energy_price * slopes.energy_price]
        for name in ("charge", "discharge", "stored", "output", "ramp"):
            slope, lower, upper = (getattr(part, name) for part in (slopes, *self.bounds(p)))
            terms.append(jnp.where(slope == 0, 0.0, slope * jnp.where(slope > 0, lower, upper)))
        return jnp.sum(jnp.concatenate(terms), axis=0)

    def enter(self, chain: Chain, diagonal: PlantVariables, price: np.ndarray) -> None:
        """Add the variables and J + D to a Newton system, which has the ports' prices at these positions."""
        units = self.variable_units
        at = PlantVariables(*(chain.unknowns(len(unit), unit) for unit in units))
        hourly, ramped = 1 / self.horizon.hours, at.output[np.array(self.ramped, int)]
        for position, values in zip(
            at, diagonal._replace(output=diagonal.output + self.cost_slope), strict=True
        ):
            chain.add(position, position, values)
        for quantity, multiplier, weight, later in (
            (at.charge, at.energy_price, self.efficiency, 0),
            (at.discharge, at.energy_price, -1 / self.efficiency, 0),
            (at.stored, at.energy_price, -hourly, 0),
            (at.stored, at.energy_price, hourly, 1),
            (at.ramp, at.ramp_price, 1.0, 0),
            (ramped, at.ramp_price, -1.0, 0),
            (ramped, at.ramp_price, 1.0, 1),
        ):
            chain.add(multiplier, quantity, weight, -later)
            chain.add(quantity, multiplier, -weight, later)

        # A cyclic battery's ends meet through copies that each period hands on, which keeps the band narrow.
        cyclic = np.flatnonzero(self.cyclic)
        for source, user, unit, later in (
            (at.stored, at.energy_price, units.stored, 1),
            (at.energy_price, at.stored, units.energy_price, -1),
        ):
            copy = chain.unknowns(len(cyclic), pick(unit, cyclic))
            here, there = (~self.horizon.has_later(chain.lanes, way) for way in (later, -later))
            chain.add(copy, copy, 1.0)
            chain.add(copy, copy, -1.0, later)
            chain.add(copy, source[cyclic], -1.0 * here)
            chain.add(user[cyclic], copy, later * hourly * there)

        batteries, generators = (
            price[np.array(port, int)] for port in (self.battery_port, self.generator_port)
        )
        for quantity, port, sign in (
            (at.charge, batteries, 1.0),
            (at.discharge, batteries, -1.0),
            (at.output, generators, -1.0),
        ):
            chain.add(quantity, port, sign)
            chain.add(port, quantity, -sign)
