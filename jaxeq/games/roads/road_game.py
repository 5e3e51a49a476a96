"""The drivers' game at given charging prices."""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np

from jaxeq.games.game import Game, P_contra, Solve, X
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.plant.ports import AtPorts
from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.games.roads.classes.fleet_system import factor_fleet
from jaxeq.games.roads.drivers_kernel import factor_drivers
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.numerics.arrays import Array, filled, pytree


class Supply(NamedTuple):
    """The roads' parameters, with charging prices that rise with the load: price + slope · MW."""

    roads: RoadParameters
    price: Array  # [suppliers, lanes] $/kWh
    slope: Array  # [suppliers, lanes] $/kWh per MW


@pytree
class RoadGame:
    """Problem (14)."""

    traffic: Traffic
    network: Any  # a `WholeNetwork`, or for a `Fleet` a `FleetNetwork`

    @property
    def roads(self) -> "RoadGame":
        """The game itself, so that code about routes serves the coupled game too."""
        return self

    @property
    def is_tied(self) -> bool:
        return isinstance(self.traffic, Fleet) and self.traffic.choices.window > 0

    @property
    def horizon(self) -> Horizon:
        return self.traffic.horizon

    def with_roads(self, roads: "RoadGame") -> "RoadGame":
        """The game on another route set."""
        return roads

    def drivers(self, x: RoadVariables, p: Supply) -> tuple[RoadVariables, RoadParameters, Array]:
        """The drivers' variables and parameters, and the [suppliers, lanes] prices that they pay."""
        return x, p.roads, p.price + p.slope * self.traffic.charging_mw(x, p.roads)

    def with_drivers(self, x: RoadVariables, drivers: RoadVariables) -> RoadVariables:
        """x with the drivers' variables replaced."""
        return drivers

    def sizes(self) -> RoadVariables:
        choices, stations = self.traffic.choices, len(self.traffic.supplier)
        return RoadVariables._make([len(choices.group), len(choices.trips), stations, stations])

    def units(self) -> tuple[RoadVariables, RoadVariables]:
        return self.traffic.units()

    def importance(self) -> RoadVariables:
        return self.traffic.importance()

    def cones(self) -> RoadVariables:
        return filled(RoadVariables, 0.0)

    def admits(self, p: Supply) -> Array:
        return self.roads_admit(p.roads)

    def roads_admit(self, p: RoadParameters) -> Array:
        """[lanes] Also that no subsidy makes a link pay, which would leave no shortest route."""
        traffic = self.traffic
        least = (
            (self.network.least_weight(traffic, p) * p.value_of_time)[None]
            / 60
            * (traffic.links.free + traffic.fixed_min)
        )
        links = ((p.link_capacity > 0) | (traffic.links.extra == 0)) & (least + p.link_toll >= 0)
        share = (p.ev_share >= 0) & (p.ev_share <= self.network.has_evs)
        drivers = (
            (p.value_of_time > 0) & (p.charge_kwh >= 0) & (p.demand_scale >= 0) & share & traffic.admits(p)
        )
        return drivers & jnp.all(links, axis=0) & jnp.all(p.station_capacity > 0, axis=0)

    def bounds(self, p: Supply) -> tuple[RoadVariables, RoadVariables]:
        return self.traffic.bounds(p.roads)

    def conditions(self, x: RoadVariables, p: Supply) -> RoadVariables:
        return self.traffic.conditions(*self.drivers(x, p))

    def guess(self, p: Supply) -> RoadVariables:
        return self.traffic.guess(p.roads)

    def settle(self, conditions: RoadVariables) -> tuple[RoadVariables, RoadVariables]:
        return self.traffic.settle(conditions)

    def factor(self, x: RoadVariables, p: Supply, diagonal: RoadVariables) -> Solve[RoadVariables]:
        response = np.eye(len(p.slope))[:, :, None] * p.slope[None]
        unmoved = jnp.zeros_like(p.price)
        if isinstance(self.traffic, Fleet):
            solve = factor_fleet(self.traffic, x, p.roads, diagonal, response)
            return lambda rhs, transpose, accuracy: solve(rhs, AtPorts(None, unmoved), transpose, accuracy)[0]
        respond, refine = factor_drivers(self.traffic, x, p.roads, diagonal, response)
        return lambda rhs, transpose, accuracy: refine(respond, rhs, unmoved, transpose, accuracy)[0]

    def refutation(self, x: RoadVariables, p: Supply) -> Array:
        return self.network.least_payment(self.traffic, x, p.roads, jnp.zeros_like(p.price))


class GameWithRoads(Game[X, P_contra], Protocol):
    """A game that has drivers in it, and so a route set that can grow."""

    @property
    def roads(self) -> RoadGame:
        """The drivers' part."""

    def with_roads(self, roads: RoadGame) -> Self:
        """The game on another route set."""

    def drivers(self, x: X, p: P_contra) -> tuple[RoadVariables, RoadParameters, Array]:
        """The drivers' variables and parameters, and the [suppliers, lanes] prices that they pay."""

    def with_drivers(self, x: X, drivers: RoadVariables) -> X:
        """x with the drivers' variables replaced."""
