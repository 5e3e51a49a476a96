"""`projected-gradient`: problem (14) by accelerated gradient steps on the route simplices, with jaxopt.

Each share is scaled by a bound on its curvature, so that one step length suits all routes. A round is a
run of FISTA steps. After it the scaling is renewed, the momentum dropped, and each station's queue raised
by its excess flow, as in the method of multipliers. A round that goes uphill is undone, and the step cut.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.games.roads.choices import Choices
from jaxeq.games.roads.road_game import RoadGame, Supply
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.games.roads.whole_network import gap_in_set
from jaxeq.numerics.arrays import Array, pytree, static
from jaxeq.numerics.lanes import choose
from jaxeq.solvers.problem import Point, Problem, Settings, Solution, first_of
from jaxeq.solvers.rounds import Round, run_rounds

STEPS_PER_ROUND = 100
_QUEUE_STIFFNESS = 10.0  # in trip costs per typical station flow


@pytree
class ProjectedGradient:
    """The method, for the roads alone. Its tolerance is the relative gap over the route set."""

    history: int = static()  # rows

    def __call__(self, problem: Problem, start: Point | None, settings: Settings) -> Solution:
        game, p = problem.game, problem.p
        assert isinstance(game, RoadGame)
        traffic = game.traffic

        def play(state: tuple[RoadVariables, Array], _: Array) -> Round:
            last, length = state
            queue = traffic.queue(last, p.roads)
            share, fell = _descend(traffic, last.share, queue, p, length)
            share = choose(fell, share, last.share)
            flow = traffic.flows(share, p.roads)[1]
            raised = _queue(traffic, p, queue, flow)
            station_cost = traffic.station_delay_cost(flow, p.roads) + choose(fell, raised, queue)
            x = last._replace(share=share, station_flow=flow, station_cost=station_cost)
            gap = gap_in_set(traffic, x, p.roads, p.price)
            unsettled = jnp.max(jnp.abs(raised - queue) / traffic.trip_cost, axis=0, initial=0.0)
            outcomes = {
                Status.CONVERGED: jnp.maximum(gap, unsettled) <= settings.tolerance,
                Status.INFEASIBLE: problem.refuted(problem.vector(x)),
                Status.STALLED: length < 1e-9,
            }
            length = jnp.where(fell, jnp.minimum(1.5 * length, 1.0), length / 4)
            return Round((x, length), first_of(outcomes), {"relative_gap": gap})

        first = problem.variables(problem.guess() if start is None else start.x), jnp.ones(problem.lanes)
        (last, _), status, rounds, extras = run_rounds(play, first, settings.max_steps, self.history)
        return Solution(problem.settle(problem.point(problem.vector(last))), status, rounds, extras)


def _stiffness(traffic: Traffic) -> Array:
    return _QUEUE_STIFFNESS * traffic.trip_cost / traffic.station_unit


def _queue(traffic: Traffic, p: Supply, queue: Array, flow: Array) -> Array:
    return jnp.maximum(queue + _stiffness(traffic) * (flow - p.roads.station_capacity), 0)


def _descend(traffic: Traffic, share: Array, queue: Array, p: Supply, length: Array) -> tuple[Array, Array]:
    """One round's shares, and [lanes] whether the objective (14a) fell."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*JAXopt is no longer maintained")
        import jaxopt

    choices, roads, per_minute = traffic.choices, p.roads, p.roads.value_of_time[None] / 60
    demand = choices.by_route(jnp.maximum(traffic.demand(roads), 1e-12 * (choices.trips + 1e-3)))
    link_flows, station_flows = traffic.flows(share, roads)
    link_slope = per_minute * traffic.links.slope(link_flows, roads.link_capacity)
    station_slope = per_minute * traffic.stations.slope(station_flows, roads.station_capacity)
    station_slope += _stiffness(traffic) * (_queue(traffic, p, queue, 1.2 * station_flows) > 0)
    curvature = choices.detours.to_routes(link_slope * choices.detours.to_links(demand, 2), 2)
    curvature += choices.from_stations(station_slope * choices.to_stations(demand))
    curvature += (
        0.1 * choices.by_route(choices.by_group(curvature) / jnp.maximum(choices.size, 1))
        + 1e-4 * traffic.trip_cost
    )
    scale = jnp.sqrt(demand * curvature / length[None])

    def route_costs(share: Array) -> Array:
        link_flows, flows = traffic.flows(share, roads)
        station_cost = traffic.station_delay_cost(flows, roads) + _queue(traffic, p, queue, flows)
        costs = traffic.route_costs(traffic.costs(link_flows, station_cost, roads, p.price))
        return costs - choices.by_route(choices.least(costs))

    solver = jaxopt.ProjectedGradient(
        lambda scaled: (0.0, demand * route_costs(scaled / scale) / scale),  # A fixed step needs no value.
        projection=lambda scaled, _: _project(choices, scaled, 1 / scale),
        value_and_grad=True,
        stepsize=1.0,
        maxiter=STEPS_PER_ROUND,
        tol=-1.0,
        implicit_diff=False,
        unroll=False,
    )
    moved = solver.run(share * scale).params / scale

    # The objective's rise is the integral of the costs along the move, which loses no digits to its size.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    costs = jax.lax.map(lambda node: route_costs(share + (node + 1) / 2 * (moved - share)), nodes)
    rise = jnp.sum(demand * (moved - share) * jnp.tensordot(weights, costs, 1), axis=0)
    return moved, rise <= 1e-15 * traffic.trip_cost * jnp.sum(demand, axis=0)


class _Projection(NamedTuple):
    passes: int
    kept: Array
    nearest: Array
    dropped: Array  # whether the last pass dropped any


def _project(choices: Choices, point: Array, normal: Array) -> Array:
    """The nearest y ≥ 0 with Σ normal · y = 1 by group (Michelot): drop what is negative, and repeat."""

    def drop(state: _Projection) -> _Projection:
        count, kept, _, _ = state
        weight = jnp.where(kept, normal, 0.0)
        level = (choices.by_group(weight * point) - 1) / jnp.maximum(choices.by_group(weight**2), 1e-300)
        nearest = point - normal * choices.by_route(level)
        dropped = jnp.any(kept & (nearest <= 0))
        return _Projection(count + 1, kept & (nearest > 0), jnp.where(kept, nearest, 0.0), dropped)

    start = _Projection(0, jnp.ones(point.shape, bool), point, jnp.bool(True))
    return jax.lax.while_loop(lambda state: state.dropped & (state.passes < len(point)), drop, start).nearest
