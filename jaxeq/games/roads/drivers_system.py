"""The drivers' Newton system, with charging prices that answer the loads.

Each group is eliminated in closed form: its shares change by W (right-hand side − cost change), where W
scales by 1 / D and removes the group's weighted mean. What remains is a small Schur complement. It holds the
stations, their suppliers' prices and, on a small network, a basis of the link flows, and is then the whole
solve. On a large network it sees only the links' diagonal, and preconditions conjugate gradients.

A full station or a rigid feeder makes a cost answer a flow almost infinitely steeply. So those costs are
unknowns themselves, and no flow is multiplied by such a slope.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.games.game import Response
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.choices import DenseDetours, SparseDetours
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.numerics.arrays import Array, Scalar, contract, pick, pytree
from jaxeq.numerics.linear import LU, conjugate_gradients, factor_lu
from jaxeq.numerics.sparse import sum_into


@pytree
class TrafficSystem:
    """The factors of J + D, for J the Jacobian of `Traffic.conditions` with prices that follow the loads."""

    traffic: Traffic
    p: RoadParameters
    demand: Array  # [routes, lanes] of the route's group
    link_slope: Array  # [links, lanes] $ per veh/h
    link_diagonal: Array  # [routes, lanes] what the Schur complement adds to D for links that it leaves out
    inverse: Array  # [routes, lanes] 1 / (D + link_diagonal)
    group_inverse: Array  # [groups, lanes] 1 / Σ inverse
    basis_slope: Array  # [rank, rank, lanes]
    station_flow: Array  # [stations, lanes] per unit of the station's unknown in the Schur complement
    station_cost: Array  # [stations, lanes] likewise
    response: Array  # [suppliers, suppliers, lanes] $ a charge, per veh/h
    schur: LU

    def respond(self, rhs: RoadVariables, prices: Array, transpose: bool) -> tuple[RoadVariables, Array]:
        """The step, and its change in the loads, if the prices also move by `prices` of their own accord.

        On a large network it leaves out what `refine` adds.
        """
        if transpose:
            return jax.vjp(self._solve_schur, rhs, prices)[1]((rhs, prices))
        return self._solve_schur(rhs, prices)

    def refine(
        self, respond: Response, rhs: RoadVariables, given: Any, transpose: bool, accuracy: float
    ) -> Any:
        """The whole solution, with `respond` or a response built on it as the preconditioner."""
        detours, horizon = self.traffic.choices.detours, self.traffic.horizon
        if isinstance(detours, DenseDetours):
            return respond(rhs, given, transpose)

        def congestion(flows: Array) -> Array:
            return detours.to_routes(self.link_slope * detours.to_links(flows))

        sides = jnp.maximum(self.demand, 1e-30), 1.0
        return through_links(
            respond, congestion, self.link_diagonal, sides, horizon, rhs, given, transpose, accuracy
        )

    def _solve_schur(self, rhs: RoadVariables, prices: Array) -> tuple[RoadVariables, Array]:
        traffic, choices = self.traffic, self.traffic.choices
        rank, stations = len(self.basis_slope), len(self.station_flow)
        rows = _link_rows(traffic)

        def shares(reduced_rhs: Array) -> tuple[Array, Array]:
            least_cost = (rhs.least_cost - choices.by_group(self.inverse * reduced_rhs)) * self.group_inverse
            return self.inverse * (reduced_rhs + choices.by_route(least_cost)), least_cost

        # A point on the line slope · flow − cost = right-hand side, near the origin whatever the slope.
        reference = traffic.trip_cost / traffic.station_unit
        flow = rhs.station_flow * self.station_flow / reference
        cost = -rhs.station_flow * self.station_flow
        reduced_rhs = rhs.share - choices.from_stations(cost)
        moved = self.demand * shares(reduced_rhs)[0]
        supplied = sum_into(traffic.suppliers, traffic.supplier, flow)
        payment = prices * self.p.charge_kwh[None] + _apply(self.response, supplied)
        schur = self.schur.solve(
            jnp.concatenate([rows @ moved, rhs.station_cost + choices.to_stations(moved) - flow, payment])
        )

        links, station, payment = jnp.split(schur, [rank, rank + stations])
        reduced_rhs -= rows.T @ _apply(self.basis_slope, links) + choices.from_stations(
            self.station_cost * station
        )
        paid = choices.from_stations(pick(payment, traffic.supplier))
        reduced_rhs -= paid * choices.by_route(1 / choices.time_weight)
        flow, cost = flow + self.station_flow * station, cost + self.station_cost * station
        step = RoadVariables(*shares(reduced_rhs), flow, cost)
        return step, traffic.charging_mw(step, self.p)


def factor_traffic(
    traffic: Traffic, x: RoadVariables, p: RoadParameters, diagonal: RoadVariables, price_response: Array
) -> TrafficSystem:
    """Factor J + D at x. `price_response` is [suppliers, suppliers, lanes] ∂λ/∂D, in $/kWh per MW."""
    choices, detours, lanes = traffic.choices, traffic.choices.detours, x.share.shape[-1]
    group_demand, (link_slope, station_slope) = traffic.demand(p), traffic.slopes(x, p)
    demand = choices.by_route(group_demand)
    if isinstance(detours, SparseDetours):
        link_diagonal = damp_links(choices, detours.to_routes(link_slope, power=2), demand, diagonal.share)
        basis_slope: Array = jnp.zeros((0, 0, lanes))
    else:
        first, second = (pick(detours.basis.T, rows) for rows in np.triu_indices(len(detours.rows)))
        link_diagonal = jnp.zeros_like(demand)
        basis_slope = _symmetric((first * second) @ link_slope, len(detours.rows))
    inverse = 1 / (diagonal.share + link_diagonal)
    group_inverse = 1 / (choices.by_group(inverse) + (choices.size == 0))

    slope = station_slope + diagonal.station_flow
    station_flow = 1 / (1 + slope * traffic.station_unit / traffic.trip_cost)
    station_cost = slope * station_flow
    response = price_response * (p.charge_kwh**2 / 1e3)[None, None]

    rank, suppliers = len(basis_slope), traffic.suppliers
    flow_response = partial(_flow_response, traffic, inverse, group_inverse)
    to_time = flow_response(group_demand)
    to_money = flow_response(group_demand / choices.time_weight) if traffic.weighted else to_time
    # By columns: what a unit of each unknown does to the flows, and then to the suppliers' prices.
    to_flows = [
        jnp.einsum("kib,kjb->ijb", basis_slope, to_time[:rank]),
        to_time[rank:] * station_cost[:, None],
        sum_into(suppliers, traffic.supplier, to_money[rank:]),
    ]
    to_prices = jnp.pad(
        -pick(response, traffic.supplier) * station_flow[:, None], ((rank, suppliers), (0, 0), (0, 0))
    )
    own = jnp.pad(station_flow, ((rank, suppliers), (0, 0)), constant_values=1.0)
    columns = jnp.concatenate([jnp.concatenate(to_flows), to_prices], axis=1)
    schur = factor_lu(columns + np.eye(len(own))[:, :, None] * own[:, None])
    return TrafficSystem(
        traffic,
        p,
        demand,
        link_slope,
        link_diagonal,
        inverse,
        group_inverse,
        basis_slope,
        station_flow,
        station_cost,
        response,
        schur,
    )


def damp_links(choices: Any, slope: Array, demand: Array, diagonal: Array) -> Array:
    """[routes, lanes] What stands in for the links in the preconditioner, from each detour's slope."""
    alike = choices.detours.alike
    # Routes that take the same detour and are free to move, move together and congest each other.
    free = demand / (1 + diagonal / (slope * alike(demand) + 1e-100))
    own = slope * jnp.maximum(alike(free), demand)
    return jnp.maximum(own, 1e-3 * choices.by_route(choices.by_group(own)))


def through_links(
    respond: Response,
    congestion: Callable[[Array], Array],
    link_diagonal: Array,
    sides: tuple[Scalar, Scalar],
    horizon: Horizon,
    rhs: RoadVariables,
    given: Any,
    transpose: bool,
    accuracy: float,
) -> tuple[RoadVariables, Any]:
    """Conjugate gradients on the shares, where `respond` has `link_diagonal` in place of the links.

    The links' true term is α · congestion(demand · shares), and `sides` holds the demand and α.
    """
    before, after = sides[::-1] if transpose else sides

    def left_out(share: Array) -> Array:
        return after * congestion(before * share) - link_diagonal * share

    def dot(a: Array, b: Array) -> Array:
        return horizon.spread(horizon.total(jnp.sum(before / after * a * b, axis=0, keepdims=True)))

    no_rhs, nothing = jax.tree.map(jnp.zeros_like, (rhs, given))
    share = conjugate_gradients(
        precondition=lambda residual: respond(no_rhs._replace(share=residual), nothing, transpose)[0].share,
        left_out=left_out,
        start=respond(rhs, given, transpose)[0].share,
        dot=dot,
        accuracy=accuracy,
    )
    step, loads = respond(rhs._replace(share=rhs.share - left_out(share)), given, transpose)
    return step._replace(share=share), loads


def _link_rows(traffic: Traffic) -> Array:
    detours = traffic.choices.detours
    return detours.rows if isinstance(detours, DenseDetours) else np.zeros((0, len(traffic.choices.group)))


def _flow_response(traffic: Traffic, inverse: Array, group_inverse: Array, group_demand: Array) -> Array:
    """[schur, schur, lanes] C · demand · W · Cᵀ, for C the link basis and then the stations."""
    choices, detours, stations = traffic.choices, traffic.choices.detours, len(traffic.supplier)
    if isinstance(detours, DenseDetours):
        # W sums over swaps, with the weight inverse · inverse′ / Σ inverse each.
        first, second = detours.swaps
        weight = pick(inverse * choices.by_route(group_demand * group_inverse), first) * pick(inverse, second)
        return _symmetric(detours.swap_products @ weight, len(detours.rows) + stations)
    means = jnp.zeros((len(choices.trips), stations + 1, inverse.shape[-1]))
    means = means.at[choices.group, choices.station].add(inverse)[:, :-1]
    own = np.eye(stations)[:, :, None] * choices.to_stations(choices.by_route(group_demand) * inverse)[None]
    return own - jnp.einsum("gib,gjb->ijb", means, means * (group_demand * group_inverse)[:, None])


def _symmetric(triangle: Array, size: int) -> Array:
    """[size, size, lanes] from the upper triangle, row by row."""
    first, second = np.triu_indices(size)
    entry = np.zeros((size, size), np.int32)
    entry[first, second] = entry[second, first] = np.arange(len(first))
    return pick(triangle, entry)


def _apply(symmetric: Array, vector: Array) -> Array:
    return contract(symmetric, vector[:, None])
