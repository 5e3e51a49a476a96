"""Drivers in classes against the whole network: the gap, and their part in a proof of infeasibility."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.games.roads.classes.population import Population
from jaxeq.games.roads.graph import Costs, Gates
from jaxeq.games.roads.traffic import RoadVariables
from jaxeq.games.roads.whole_network import Gaps, bellman_ford, incoming_links, levelling, relative_excess
from jaxeq.numerics.arrays import Array, pick, pytree, static
from jaxeq.numerics.sparse import sum_into


@pytree
class FleetNetwork:
    """The graph in fixed shapes. A source is an origin or a gate's exit, with a group's way to weigh time."""

    incoming: Array  # [degree, vertices] links; the number of links for none
    tail: Array  # [degree, vertices] of those links
    gates: Gates
    source_vertex: Array  # [sources]
    source_group: Array  # [sources] one of those that weigh time so
    from_origin: Array  # [groups] source
    from_gate: Array  # [groups, gates] source
    home: Array  # [groups] vertex
    destination: Array  # [groups] vertex
    allowed: Array  # [groups, stops, 1]
    window: Array  # [groups, 1]
    has_evs: bool = static()

    @classmethod
    def of(cls, people: Population) -> "FleetNetwork":
        """The graph, for compiled code."""
        graph, pair = people.graph, people.pair
        values = np.column_stack([people.classes.value_of_time[people.kind, 0], people.preference])
        _, example, way = np.unique(values, axis=0, return_index=True, return_inverse=True)
        vertices = np.column_stack([graph.origin[pair], np.tile(graph.gates.exit, (len(pair), 1))])
        sources, source = np.unique(vertices * len(example) + way.reshape(-1, 1), return_inverse=True)
        source = source.reshape(vertices.shape)
        return cls(
            *incoming_links(graph),
            gates=graph.gates,
            source_vertex=sources // len(example),
            source_group=example[sources % len(example)],
            from_origin=source[:, 0],
            from_gate=source[:, 1:],
            home=graph.home[pair],
            destination=graph.destination[pair],
            allowed=people.allowed[:, :, None],
            window=people.window[:, None],
            has_evs=people.has_evs,
        )

    def least_weight(self, fleet: Fleet, p: RoadParameters) -> Array:
        """[lanes] The least α."""
        return jnp.min(_weights(fleet, p), axis=0)

    def gaps(self, fleet: Fleet, x: RoadVariables, p: RoadParameters, prices: Array) -> Gaps:
        """Compare the choices made, and the set's best, with the network's best for every period and stop."""
        slots, terms, parties = fleet.choices, fleet.classes.terms(p), fleet.parties(p)
        costs = fleet.costs_at(x, p, prices)
        mine = parties.at(slots.party)
        spread = pick(terms.spread, slots.kind)
        references = _weights(fleet, p) * slots.references.transposed_times(costs.link_time)
        references += slots.references.transposed_times(costs.link_money)
        paid = fleet.slot_costs(costs, mine) + slots.by_route(references)
        staying = (pick(slots.party_offset, slots.party) == slots.window)[:, None]
        by_stop = self._shortest(fleet, costs, p)
        in_set = (
            jnp.full_like(by_stop, np.inf)
            .at[slots.group, slots.station]
            .min(jnp.where(staying, paid, np.inf))
        )
        shortest, best = (soft_least(jnp.swapaxes(costs, 0, 1), spread) for costs in (by_stop, in_set))
        by_class = (
            sum_into(len(terms.scale), slots.kind, slots.trips * a) for a in (best - shortest, jnp.abs(best))
        )
        missing = jnp.max(next(by_class) / jnp.maximum(next(by_class), 1e-300), axis=0)

        shift_cost = fleet.horizon.hours * pick(terms.shift_cost, slots.kind)
        least = soft_least(self._in_window(fleet, shortest, shift_cost), spread)
        paid += fleet.logit_costs(x.share, mine)
        total = jnp.sum(mine.demand * x.share * paid, 0)
        return Gaps(wardrop=relative_excess(total, jnp.sum(fleet.demand(p) * least, 0)), missing=missing)

    def least_payment(self, fleet: Fleet, x: RoadVariables, p: RoadParameters, prices: Array) -> Array:
        """[lanes] As `WholeNetwork.least_payment`, for a day's sum, with each class's two surcharges."""
        by_class, price = fleet.classes.terms(p).charge_kwh, pick(prices, fleet.supplier)
        kwh = pick(by_class, fleet.choices.kind)

        def bound(surcharge: Array) -> Array:
            bills = kwh[:, None] * price[None] + surcharge[None]
            cheapest = jnp.min(
                jnp.where(self.allowed, jnp.pad(bills, ((0, 0), (0, 1), (0, 0))), np.inf), axis=1
            )
            cheapest = jnp.min(self._in_window(fleet, cheapest, 0.0), axis=0)
            return jnp.sum(fleet.demand(p) * cheapest, 0) - jnp.sum(surcharge * p.station_capacity, 0)

        # Classes that weigh time differently feel a queue as different sums of money.
        queues = _weights(fleet, p)[:: len(kwh) // len(by_class), None] * fleet.queue(x, p)[None]
        lifts = jax.vmap(partial(levelling, fleet, x, p))(by_class[:, None] * price[None])
        bounds = jax.vmap(bound)(jnp.concatenate([queues, lifts]))
        return jnp.max(fleet.horizon.spread(fleet.horizon.total(bounds)), 0) / fleet.horizon.periods / 1e3

    def _in_window(self, fleet: Fleet, costs: Array, each_period: Any) -> Array:
        """[offsets, groups, lanes] The costs in each period that a group may shift to, with the shift's."""
        horizon = fleet.horizon
        return jnp.stack(
            [
                jnp.where(
                    (abs(k) <= self.window) & horizon.has_later(costs.shape[-1], k),
                    horizon.later(costs, k) + abs(k) * each_period,
                    np.inf,
                )
                for k in fleet.offsets
            ]
        )

    def _shortest(self, fleet: Fleet, costs: Costs, p: RoadParameters) -> Array:
        """[groups, stops, lanes] The least costs, by Bellman-Ford from every source."""
        terms, weight, gates = fleet.classes.terms(p), _weights(fleet, p), self.gates
        vertices, sources, lanes = self.tail.shape[1], len(self.source_vertex), weight.shape[-1]
        time, money = (jnp.pad(cost, ((0, 1), (0, 0))) for cost in costs[:2])
        link_cost = time[:, None] * pick(weight, self.source_group)[None] + money[:, None]
        start = jnp.where(
            np.arange(vertices)[:, None, None] == self.source_vertex[None, :, None], 0 * link_cost[:1], np.inf
        )
        table = bellman_ford(self.incoming, self.tail, link_cost, start).reshape(-1, lanes)

        def distance(source: Array, vertex: Array) -> Array:
            return pick(table, vertex * sources + source)

        direct = distance(self.from_origin, self.destination)
        via_home = distance(self.from_gate, self.home[:, None]) + direct[:, None]
        onward = jnp.minimum(distance(self.from_gate, self.destination[:, None]), via_home)
        there = weight[:, None] * (pick(time, gates.link) + pick(costs.station_time, gates.station))[None]
        there += (
            pick(terms.charge_kwh, fleet.choices.kind)[:, None]
            * pick(costs.station_money, gates.station)[None]
        )
        through = (
            distance(self.from_origin[:, None], gates.entry[None])
            + there
            + pick(money, gates.link)[None]
            + onward
        )
        least = jnp.full((*self.allowed.shape[:2], lanes), np.inf).at[:, gates.station].min(through)
        least = least.at[:, -1].set(direct + pick(terms.elsewhere, fleet.choices.kind))
        return jnp.where(self.allowed, least, np.inf)


def soft_least(costs: Array, spread: Array) -> Array:
    """−spread · ln Σ exp(−cost / spread) over the first axis, or the least at a spread of zero.

    It serves NumPy and JAX alike.
    """
    xp: Any = costs.__array_namespace__()
    least = xp.min(costs, axis=0)
    width = xp.maximum(spread, 1e-9)[None]  # far above rounding, by which the least may differ from itself
    return least - spread * xp.log(xp.sum(xp.exp((least[None] - costs) / width), axis=0))


def _weights(fleet: Fleet, p: RoadParameters) -> Array:
    """[groups, lanes] α"""
    return fleet.choices.preference * pick(fleet.classes.terms(p).time_weight, fleet.choices.kind)
