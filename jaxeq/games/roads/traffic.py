"""The drivers' conditions: Wardrop's (10) and (11), with the stations' capacities (7).

A route's flow is its share of its group's demand, so that zero demand is an ordinary point. A group's
costs are divided by its time weight α, which leaves time + money / α, in $.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.choices import Choices
from jaxeq.games.roads.delay import Delay
from jaxeq.games.roads.graph import Costs
from jaxeq.numerics.arrays import Array, Scalar, filled, pick, pytree, static
from jaxeq.numerics.sparse import sum_into


class RoadVariables(NamedTuple):
    """The drivers' unknowns, each [items, lanes]. The same shape holds the condition paired with each."""

    share: Array  # [routes] of its group's demand
    least_cost: Array  # [groups] u, multiplier of demand (14e, f), less the reference route's links
    station_flow: Array  # [stations] veh/h
    station_cost: Array  # [stations] $ of time spent there, queueing included


@pytree
class Traffic:
    """The roads, stations and routes: what no override changes."""

    choices: Choices
    links: Delay
    stations: Delay
    fixed_min: Array  # [links, 1] the weighted toll and length
    supplier: Array  # [stations]
    minutes_per_unit: Array  # of the network's own times
    suppliers: int = static()
    horizon: Horizon = static()
    weighted: bool = static()  # whether any α differs from 1
    trip_cost: Array  # typical, in $
    station_unit: Array  # [stations, 1] a typical flow

    def fuel_scales(self, p: RoadParameters) -> tuple[Array, Array]:
        """[lanes] The gasoline and the electric demand for each trip in the table."""
        return p.demand_scale * (1 - p.ev_share), p.demand_scale * p.ev_share

    def demand(self, p: RoadParameters) -> Array:
        """[groups, lanes] veh/h"""
        gasoline, electric = self.fuel_scales(p)
        return self.choices.trips * jnp.where(self.choices.electric > 0, electric[None], gasoline[None])

    def flows(self, share: Array, p: RoadParameters) -> tuple[Array, Array]:
        """The flows (5) on links and at stations."""
        choices, (gasoline, electric) = self.choices, self.fuel_scales(p)
        routes = choices.by_route(self.demand(p)) * share
        base = choices.base_links[0] * gasoline[None] + choices.base_links[1] * electric[None]
        at_stations = choices.base_stations[1] * electric[None] + choices.to_stations(routes)
        return base + choices.detours.to_links(routes), at_stations

    def charging_mw(self, x: RoadVariables, p: RoadParameters) -> Array:
        """[suppliers, lanes] The loads (12)."""
        return sum_into(self.suppliers, self.supplier, x.station_flow) * p.charge_kwh[None] / 1e3

    def station_delay_cost(self, station_flow: Array, p: RoadParameters) -> Array:
        """[stations, lanes] $ of time at each station, short of queueing."""
        return p.value_of_time[None] / 60 * self.stations.time(station_flow, p.station_capacity)

    def queue(self, x: RoadVariables, p: RoadParameters) -> Array:
        """[stations, lanes] $ of time beyond that, which rations a full station."""
        return jnp.maximum(x.station_cost - self.station_delay_cost(x.station_flow, p), 0)

    def costs(self, link_flows: Array, station_cost: Array, p: RoadParameters, prices: Array) -> Costs:
        """The terms of (8) and (9), at the suppliers' prices."""
        minutes = self.links.time(link_flows, p.link_capacity) + self.fixed_min
        payment = (pick(prices, self.supplier) + p.station_markup) * p.charge_kwh[None]
        return Costs(p.value_of_time[None] / 60 * minutes, p.link_toll, station_cost, payment)

    def costs_at(self, x: RoadVariables, p: RoadParameters, prices: Array) -> Costs:
        """`costs` at a point."""
        return self.costs(self.flows(x.share, p)[0], x.station_cost, p, prices)

    def beckmann_min(self, link_flows: Array, station_flows: Array, p: RoadParameters) -> Array:
        """[lanes] The integral of every delay up to its flow, in vehicle-minutes."""
        on_links = self.links.integral(link_flows, p.link_capacity) + self.fixed_min * link_flows
        return jnp.sum(on_links, 0) + jnp.sum(self.stations.integral(station_flows, p.station_capacity), 0)

    def fees(self, x: RoadVariables, p: RoadParameters) -> Array:
        """[lanes] $ an hour of what drivers pay besides the prosumers' prices."""
        link_flows, station_flows = self.flows(x.share, p)
        return jnp.sum(p.link_toll * link_flows, 0) + p.charge_kwh * jnp.sum(
            p.station_markup * station_flows, 0
        )

    def dispersion(self, x: RoadVariables, p: RoadParameters) -> Scalar:
        """[lanes] $ an hour that a spread over choices adds to the potential."""
        return 0.0

    def admits(self, p: RoadParameters) -> Array | bool:
        """[lanes] Whether the parameters of any classes are within their ranges."""
        return True

    def route_costs(self, costs: Costs) -> Array:
        """[routes, lanes] time + money / α, less the reference route's links."""
        choices = self.choices

        def along(links: Array, stations: Array) -> Array:
            return choices.detours.to_routes(links) + choices.from_stations(stations)

        if not self.weighted:
            return along(costs.link_time + costs.link_money, costs.station_time + costs.station_money)
        money = along(costs.link_money, costs.station_money) * choices.by_route(1 / choices.time_weight)
        return along(costs.link_time, costs.station_time) + money

    def conditions(self, x: RoadVariables, p: RoadParameters, prices: Array) -> RoadVariables:
        """A route is used only at the least cost, and a station's cost exceeds its delay only when full."""
        choices = self.choices
        link_flows, station_flows = self.flows(x.share, p)
        costs = self.route_costs(self.costs(link_flows, x.station_cost, p, prices))
        return RoadVariables(
            share=costs - choices.by_route(x.least_cost),
            least_cost=jnp.where(choices.size > 0, choices.by_group(x.share) - 1, x.least_cost),
            station_flow=self.station_delay_cost(x.station_flow, p) - x.station_cost,
            station_cost=x.station_flow - station_flows,
        )

    def slopes(self, x: RoadVariables, p: RoadParameters) -> tuple[Array, Array]:
        """[links, lanes] and [stations, lanes] How each cost rises with its own flow, in $ per veh/h."""
        per_minute = p.value_of_time[None] / 60
        return (
            per_minute * self.links.slope(self.flows(x.share, p)[0], p.link_capacity),
            per_minute * self.stations.slope(x.station_flow, p.station_capacity),
        )

    def bounds(self, p: RoadParameters) -> tuple[RoadVariables, RoadVariables]:
        """(14c), (14d) and the capacity in (7). Each leaf broadcasts against its variable."""
        lower = filled(RoadVariables, -np.inf, share=0.0)
        return lower, filled(RoadVariables, np.inf, station_flow=p.station_capacity)

    def units(self) -> tuple[RoadVariables, RoadVariables]:
        """Typical sizes of the variables and of their conditions."""
        cost, flow = self.trip_cost, self.station_unit
        return RoadVariables._make([1.0, cost, flow, cost]), RoadVariables._make([cost, 1.0, cost, flow])

    def importance(self) -> RoadVariables:
        """The weight of each condition in the error. A pair with fewer trips than most counts for less."""
        trips = self.choices.trips
        weight = jnp.minimum(1, trips * jnp.sum(trips > 0) / jnp.maximum(jnp.sum(trips), 1e-300))
        return filled(RoadVariables, 1.0, share=self.choices.by_route(weight), least_cost=1.0 * (trips > 0))

    def guess(self, p: RoadParameters) -> RoadVariables:
        """Drivers spread evenly over their routes, and stations at most half full."""
        share = 1 / self.choices.by_route(self.choices.size) * jnp.ones_like(p.ev_share)[None]
        flow = jnp.minimum(self.flows(share, p)[1], p.station_capacity / 2)
        return RoadVariables._make([share, 0.0, flow, self.station_delay_cost(flow, p)])

    def settle(self, conditions: RoadVariables) -> tuple[RoadVariables, RoadVariables]:
        """The shifts in x and F that move each group's least cost to that of its cheapest route."""
        shift = self.choices.least(conditions.share)
        in_conditions = filled(RoadVariables, 0.0, share=-self.choices.by_route(shift))
        return filled(RoadVariables, 0.0, least_cost=shift), in_conditions
