"""What only the whole network can tell, whatever the route set: the true gap, and who can charge where."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.graph import Costs, Gates, RoadGraph
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.numerics.arrays import Array, pick, pytree, static
from jaxeq.numerics.kernels import call, in_lanes, use_kernels


class Gaps(NamedTuple):
    """[lanes] Both are relative to the cost of travel."""

    wardrop: Array  # what drivers pay above their shortest routes
    missing: Array  # what the set's best routes cost above the shortest, for the worse of the two fuels


@pytree
class WholeNetwork:
    """The graph in fixed shapes. A source is an origin together with a time weight."""

    incoming: Array  # [degree, vertices] links; the number of links for none
    tail: Array  # [degree, vertices] of those links
    gates: Gates
    source_vertex: Array  # [sources]
    source_home: Array  # [sources] the vertex at which one arrives back there
    source_weight: Array  # [sources]
    target: Array  # [fuels, pairs] destination · sources + source
    trips: Array  # [fuels, pairs, 1] times α
    reach: Array  # [patterns, stations] the stations that some pairs can use
    reach_trips: Array  # [patterns, 1] those pairs' trips
    weighted: bool = static()

    @property
    def has_evs(self) -> bool:
        """Whether every pair's EVs could charge, without which there must be none."""
        return len(self.target) > 1

    def least_weight(self, traffic: Traffic, p: RoadParameters) -> Array:
        """The least α."""
        return jnp.min(self.source_weight)[None]

    def gaps(self, traffic: Traffic, x: RoadVariables, p: RoadParameters, prices: Array) -> Gaps:
        """Compare the routes in use, and the best in the set, with the network's shortest."""
        costs, paid, best = _bills(traffic, x, p, prices)
        shortest = self._shortest_natively(costs) if use_kernels() else self._shortest(costs)
        scales = jnp.stack(traffic.fuel_scales(p))
        return Gaps(
            wardrop=relative_excess(jnp.sum(scales * paid, 0), jnp.sum(scales * shortest, 0)),
            missing=jnp.max(jnp.where(scales > 0, relative_excess(best, shortest), 0.0), 0),
        )

    def _shortest_natively(self, costs: Costs) -> Array:
        """`_shortest`, through native/src/least_costs.h."""
        degree, vertices = self.tail.shape
        fuels, pairs = self.target.shape
        links, lanes = costs.link_time.shape
        sizes = [lanes, vertices, links, len(self.source_vertex), len(self.gates.entry), fuels, degree, pairs]
        network = [self.incoming, self.tail, self.source_vertex, self.source_home, *self.gates]
        network += [self.target, self.trips, self.source_weight]
        return call(
            "least_costs", [*sizes, len(costs.station_time)], network + in_lanes(lanes, *costs), (2, lanes)
        )[0]

    def _shortest(self, costs: Costs) -> Array:
        """[2, lanes] Σ trips · least cost for each fuel, by Bellman-Ford before and after charging."""
        vertices, sources, lanes = self.tail.shape[1], len(self.source_vertex), costs.link_time.shape[-1]
        at_source = np.arange(vertices)[:, None, None] == self.source_vertex[None, :, None]
        weight = self.source_weight[None, :, None] if self.weighted else 1.0
        link_cost = costs.link_time[:, None] + costs.link_money[:, None] / weight
        link_cost = jnp.pad(link_cost, ((0, 1), (0, 0), (0, 0)))

        def leave_again(distance: Array) -> Array:
            at_home = pick(distance.reshape(-1, lanes), self.source_home * sources + np.arange(sources))
            return jnp.where(at_source, jnp.minimum(distance, at_home[None]), distance)

        def spread(start: Array, fuel: tuple[Array, Array]) -> tuple[Array, Array]:
            distance = bellman_ford(self.incoming, self.tail, link_cost, start, leave_again)
            target, trips = fuel
            total = jnp.sum(trips * pick(distance.reshape(-1, lanes), target), 0)
            charging = costs.station_time[:, None] + costs.station_money[:, None] / weight
            charged = (
                pick(distance, self.gates.entry)
                + pick(link_cost, self.gates.link)
                + pick(charging, self.gates.station)
            )
            return jnp.full_like(distance, np.inf).at[self.gates.exit].min(charged), total

        start: Array = jnp.where(at_source, jnp.zeros((1, 1, lanes)), np.inf)
        totals = jax.lax.scan(spread, start, (self.target, self.trips))[1]
        return jnp.pad(totals, ((0, 2 - len(totals)), (0, 0)))

    def least_payment(self, traffic: Traffic, x: RoadVariables, p: RoadParameters, prices: Array) -> Array:
        """[lanes] A lower bound on Σ prices · loads over all flows within the stations' capacities.

        For any surcharges κ ≥ 0 it is at least Σ demand · min (price + κ) − Σ κ · capacity. Two are tried:
        the queues of the iterate, and `levelling`.
        """
        if not self.has_evs:
            return jnp.zeros_like(p.ev_share)
        price = pick(prices, traffic.supplier) * p.charge_kwh[None]
        surcharge = jnp.stack([traffic.queue(x, p), levelling(traffic, x, p, price)], axis=1)
        cheapest = jnp.min(
            jnp.where(self.reach[:, :, None, None], (price[:, None] + surcharge)[None], np.inf), axis=1
        )
        paid = traffic.fuel_scales(p)[1][None] * jnp.sum(self.reach_trips[:, :, None] * cheapest, 0)
        return jnp.max(paid - jnp.sum(surcharge * p.station_capacity[:, None], 0), 0) / 1e3


def levelling(traffic: Traffic, x: RoadVariables, p: RoadParameters, bill: Array) -> Array:
    """[stations, lanes] The surcharge that lifts each station's bill to the least of one that is not full."""
    dearest = jnp.max(bill + traffic.queue(x, p), 0)
    level = jnp.min(jnp.where(x.station_flow < 0.99 * p.station_capacity, bill, dearest[None]), 0)
    return jnp.maximum(level[None] - bill, 0)


def bellman_ford(
    incoming: Array,
    tails: Array,
    link_cost: Array,
    start: Array,
    also: Callable[[Array], Array] = lambda d: d,
) -> Array:
    """[vertices, sources, lanes] The least costs. `link_cost` has a last row for no link.

    `also` lowers the costs in any way that is no link's.
    """
    costs = jnp.where((incoming < len(link_cost) - 1)[:, :, None, None], pick(link_cost, incoming), np.inf)

    def relax(state: Any) -> Any:
        count, distance, _ = state
        nearer = also(distance)
        for tail, cost in zip(tails, costs, strict=True):
            nearer = jnp.minimum(nearer, pick(distance, tail) + cost)
        return count + 1, nearer, jnp.any(nearer < distance)

    return jax.lax.while_loop(lambda s: s[2] & (s[0] < len(start)), relax, (0, start, True))[1]


def gap_in_set(traffic: Traffic, x: RoadVariables, p: RoadParameters, prices: Array) -> Array:
    """[lanes] The relative gap to the set's own best routes, for the worse of the fuels in use."""
    _, paid, best = _bills(traffic, x, p, prices)
    return jnp.max(jnp.where(jnp.stack(traffic.fuel_scales(p)) > 0, relative_excess(paid, best), 0.0), 0)


def _bills(
    traffic: Traffic, x: RoadVariables, p: RoadParameters, prices: Array
) -> tuple[Costs, Array, Array]:
    """The costs, and [fuels, lanes] what the trip table pays as driven and on the set's best routes."""
    choices = traffic.choices
    costs = traffic.costs_at(x, p, prices)
    route_costs = traffic.route_costs(costs)
    on_base = jnp.concatenate([choices.base_links, choices.base_stations], axis=1)[:, :, 0]
    time = jnp.concatenate([costs.link_time, costs.station_time])
    money = jnp.concatenate([costs.link_money, costs.station_money])
    base = on_base[::2] @ time + on_base[:2] @ money
    by_fuel = (
        choices.trips
        * choices.time_weight
        * jnp.concatenate([1 - choices.electric, choices.electric], axis=1)
    ).T
    return (
        costs,
        base + by_fuel @ choices.by_group(x.share * route_costs),
        base + by_fuel @ choices.least(route_costs),
    )


def relative_excess(cost: Array, least: Array) -> Array:
    """Of a cost over the least."""
    return (cost - least) / jnp.maximum(jnp.abs(cost), 1e-300)


def incoming_links(graph: RoadGraph) -> tuple[np.ndarray, np.ndarray]:
    """[degree, vertices] The links into each vertex, or the number of links for none, and their tails."""
    links = len(graph.tail)
    order = np.argsort(graph.head, kind="stable")
    rank = np.arange(links) - np.searchsorted(graph.head[order], graph.head[order])
    incoming = np.full((rank.max() + 1, graph.vertices), links, np.int32)
    incoming[rank, graph.head[order]] = order
    return incoming, np.append(graph.tail, 0)[incoming].astype(np.int32)


def build_whole_network(graph: RoadGraph) -> WholeNetwork:
    """The graph, for compiled code."""
    weights, weight = np.unique(graph.time_weight, return_inverse=True)
    sources, example, source = np.unique(
        graph.origin * len(weights) + weight, return_index=True, return_inverse=True
    )
    reach, pattern = graph.reach_patterns
    padding = -len(reach) % 8
    return WholeNetwork(
        *incoming_links(graph),
        gates=graph.gates,
        source_vertex=graph.origin[example],
        source_home=graph.home[example],
        source_weight=graph.time_weight[example],
        target=(graph.destination * len(sources) + source).reshape(-1, graph.pairs),
        trips=(graph.trips * graph.time_weight).reshape(-1, graph.pairs, 1),
        reach=np.pad(reach, ((0, padding), (0, 0)), mode="edge"),
        reach_trips=np.pad(np.bincount(pattern, graph.trips[: graph.pairs]), (0, padding))[:, None],
        weighted=len(weights) > 1,
    )
