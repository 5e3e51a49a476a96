"""The coupled game: the only place where roads and market meet."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeq.games.game import Solve
from jaxeq.games.grid.feeder_kernel import factor_market
from jaxeq.games.grid.market import GridVariables
from jaxeq.games.grid.market_game import Demand, MarketGame
from jaxeq.games.grid.refutation import least_weighted_balance
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import Parameters, RoadParameters
from jaxeq.games.plant.ports import AtPorts, lent_sensitivity, with_plant
from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.games.roads.classes.fleet_system import FleetSolve, factor_fleet
from jaxeq.games.roads.drivers_kernel import factor_drivers
from jaxeq.games.roads.road_game import RoadGame
from jaxeq.games.roads.traffic import RoadVariables
from jaxeq.numerics.arrays import Array, pick, pytree
from jaxeq.numerics.sparse import sum_into


class Variables(NamedTuple):
    """The coupled game's unknowns."""

    roads: RoadVariables
    grid: GridVariables


@pytree
class CoupledGame:
    """(13) and (14), joined by (12): charging is the market's load, and its prices steer the drivers."""

    roads: RoadGame
    grid: MarketGame

    @property
    def is_tied(self) -> bool:
        return self.roads.is_tied or self.grid.is_tied

    @property
    def horizon(self) -> Horizon:
        return self.grid.horizon

    def with_roads(self, roads: RoadGame) -> "CoupledGame":
        """The game on another route set."""
        return CoupledGame(roads, self.grid)

    def drivers(self, x: Variables, p: Parameters) -> tuple[RoadVariables, RoadParameters, Array]:
        """The drivers' variables and parameters, and the [suppliers, lanes] prices that they pay."""
        return x.roads, p.roads, self.to_suppliers(x.grid.price)

    def with_drivers(self, x: Variables, drivers: RoadVariables) -> Variables:
        """x with the drivers' variables replaced."""
        return x._replace(roads=drivers)

    def dispatch(self, x: Variables, p: Parameters) -> tuple[GridVariables, Demand]:
        """The market's variables and parameters."""
        return x.grid, Demand(p.grid, self.charging_mw(x, p))

    def potential(self, x: Variables, p: Parameters) -> Array:
        """[lanes] In $ an hour, what the equilibrium minimises if all drivers weigh time alike."""
        traffic = self.roads.traffic
        time = (
            p.roads.value_of_time / 60 * traffic.beckmann_min(*traffic.flows(x.roads.share, p.roads), p.roads)
        )
        drivers = time + traffic.fees(x.roads, p.roads) + traffic.dispersion(x.roads, p.roads)
        return drivers + self.grid.potential(*self.dispatch(x, p))

    def charging_mw(self, x: Variables, p: Parameters) -> Array:
        """[prosumers, lanes] The loads (12)."""
        return self.to_prosumers(self.roads.traffic.charging_mw(x.roads, p.roads))

    @property
    def suppliers(self) -> Array:
        """[suppliers] The prosumers that own a station."""
        return self.grid.market.suppliers[: self.roads.traffic.suppliers]

    def to_prosumers(self, values: Array) -> Array:
        """[suppliers, lanes] → [prosumers, lanes]"""
        return sum_into(len(self.grid.market.bus), self.suppliers, values)

    def to_suppliers(self, values: Array) -> Array:
        """[prosumers, lanes] → [suppliers, lanes]"""
        return pick(values, self.suppliers)

    def sizes(self) -> Variables:
        return Variables(self.roads.sizes(), self.grid.sizes())

    def units(self) -> tuple[Variables, Variables]:
        variables, conditions = map(Variables, self.roads.units(), self.grid.units())
        return variables, conditions

    def importance(self) -> Variables:
        return Variables(self.roads.importance(), self.grid.importance())

    def cones(self) -> Variables:
        return Variables(self.roads.cones(), self.grid.cones())

    def admits(self, p: Parameters) -> Array:
        return self.roads.roads_admit(p.roads) & self.grid.market.admits(p.grid)

    def bounds(self, p: Parameters) -> tuple[Variables, Variables]:
        lower, upper = map(Variables, self.roads.traffic.bounds(p.roads), self.grid.market.bounds(p.grid))
        return lower, upper

    def conditions(self, x: Variables, p: Parameters) -> Variables:
        return Variables(
            self.roads.traffic.conditions(*self.drivers(x, p)),
            self.grid.market.conditions(x.grid, p.grid, self.charging_mw(x, p)),
        )

    def guess(self, p: Parameters) -> Variables:
        return Variables(self.roads.traffic.guess(p.roads), self.grid.market.guess(p.grid))

    def settle(self, conditions: Variables) -> tuple[Variables, Variables]:
        in_x, in_conditions = map(
            Variables, self.roads.settle(conditions.roads), self.grid.settle(conditions.grid)
        )
        return in_x, in_conditions

    def factor(self, x: Variables, p: Parameters, diagonal: Variables) -> Solve[Variables]:
        """The feeder is eliminated first, and the drivers meet it as prices that answer their loads."""
        market, lent = self.grid.market, None
        if market.plant and not isinstance(self.roads.traffic, Fleet):
            lent = sum_into(len(market.bus), market.plant.owner, lent_sensitivity(market.plant))
        slopes, eliminate = factor_market(market, x.grid, p.grid, diagonal.grid, lent)
        respond = self._factor_loads(x.roads, p.roads, diagonal, slopes)

        def solve(rhs: Variables, transpose: bool, accuracy: float) -> Variables:
            prices, substitute = eliminate(rhs.grid, transpose)
            step, (plant, loads) = respond(rhs.roads, AtPorts(rhs.grid.plant, prices), transpose, accuracy)
            return Variables(step, substitute(loads)._replace(plant=plant))

        return solve

    def _factor_loads(
        self, x: RoadVariables, p: RoadParameters, diagonal: Variables, slopes: Array
    ) -> FleetSolve:
        """The drivers and any plant, where their loads move the prices by these slopes."""
        market, traffic, plant = self.grid.market, self.roads.traffic, diagonal.grid.plant
        if isinstance(traffic, Fleet):
            return factor_fleet(
                traffic,
                x,
                p,
                diagonal.roads,
                slopes,
                (market.plant, plant) if market.plant and plant else None,
            )
        count = traffic.suppliers
        drivers, refine = factor_drivers(traffic, x, p, diagonal.roads, slopes[:count, :count])

        def alone(rhs: RoadVariables, given: AtPorts, transpose: bool) -> tuple[RoadVariables, AtPorts]:
            step, loads = drivers(rhs, given.ports, transpose)
            return step, AtPorts(None, loads)

        nothing = jax.tree.map(jnp.zeros_like, x)
        return partial(
            refine,
            with_plant(market.plant, plant, slopes, nothing, count, drivers)
            if market.plant and plant
            else alone,
        )

    def refutation(self, x: Variables, p: Parameters) -> Array:
        least, prices = least_weighted_balance(self.grid.market, x.grid, p.grid)
        roads, prices = self.roads, self.to_suppliers(prices)
        return least + roads.network.least_payment(roads.traffic, x.roads, p.roads, prices)
