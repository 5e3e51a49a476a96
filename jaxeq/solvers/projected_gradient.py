"""`projected-gradient`: problem (14) by accelerated gradient steps on the route simplices, with jaxopt.

Each share is scaled by a bound on its curvature, so that one step length suits all routes. A round is a
run of FISTA steps. After it the scaling is renewed, the momentum dropped, and each station's queue raised
by its excess flow, as in the method of multipliers.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

from jaxeq.equilibrium import Status
from jaxeq.games import RoadGame, Supply
from jaxeq.lanes import Array, pytree, static
from jaxeq.roads.choices import Choices
from jaxeq.roads.network import gap_in_set
from jaxeq.roads.traffic import RoadVariables, Traffic
from jaxeq.solvers.problem import Point, Problem, Settings, Solution, first_of
from jaxeq.solvers.rounds import Round, run_rounds

STEPS_PER_ROUND = 40
_QUEUE_STIFFNESS = 1.0  # in trip costs per typical station flow


@pytree
class ProjectedGradient:
    """The method, for the roads alone. Its tolerance is the relative gap over the route set."""

    history: int = static()  # rows

    def __call__(self, problem: Problem, start: Point | None, settings: Settings) -> Solution:
        game, p = problem.game, problem.p
        assert isinstance(game, RoadGame)
        traffic = game.traffic

        def descend(*laned: Any) -> Array:
            """jaxopt has one step length, so each lane gets its own call."""
            return _descend(traffic, *jax.tree.map(lambda a: a[..., None], laned))[:, 0]

        def play(last: RoadVariables, _: Array) -> Round:
            queue = jnp.maximum(last.station_cost - traffic.station_delay_cost(last.station_flow, p.roads), 0)
            share = jax.vmap(descend, in_axes=-1, out_axes=-1)(last.share, queue, p)
            flow = traffic.flows(share, p.roads)[1]
            raised = _queue(traffic, p, queue, flow)
            x = last._replace(
                share=share,
                station_flow=flow,
                station_cost=traffic.station_delay_cost(flow, p.roads) + raised,
            )
            gap = gap_in_set(traffic, x, p.roads, p.price)
            unsettled = jnp.max(jnp.abs(raised - queue) / traffic.trip_cost, axis=0, initial=0.0)
            outcomes = {
                Status.CONVERGED: jnp.maximum(gap, unsettled) <= settings.tolerance,
                Status.INFEASIBLE: problem.refuted(problem.vector(x)),
                Status.STALLED: ~jnp.isfinite(gap),
            }
            return Round(x, first_of(outcomes), {"relative_gap": gap})

        first = problem.variables(problem.guess() if start is None else start.x)
        last, status, rounds, extras = run_rounds(play, first, settings.max_steps, self.history)
        return Solution(problem.settle(problem.point(problem.vector(last))), status, rounds, extras)


def _stiffness(traffic: Traffic) -> Array:
    return _QUEUE_STIFFNESS * traffic.trip_cost / traffic.station_unit


def _queue(traffic: Traffic, p: Supply, queue: Array, flow: Array) -> Array:
    return jnp.maximum(queue + _stiffness(traffic) * (flow - p.roads.station_capacity), 0)


def _descend(traffic: Traffic, share: Array, queue: Array, p: Supply) -> Array:
    """One round in one lane."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*JAXopt is no longer maintained")
        import jaxopt

    choices, roads, per_minute = traffic.choices, p.roads, p.roads.value_of_time[None] / 60
    demand = choices.by_route(jnp.maximum(traffic.demand(roads), 1e-12 * (choices.trips + 1e-3)))
    link_flows, station_flows = traffic.flows(share, roads)
    link_slope = per_minute * traffic.links.slope(link_flows, roads.link_capacity)
    station_slope = per_minute * traffic.stations.slope(station_flows, roads.station_capacity)
    station_slope += _stiffness(traffic) * (_queue(traffic, p, queue, 1.1 * station_flows) > 0)
    curvature = choices.detours.to_routes(link_slope * choices.detours.to_links(demand, 2), 2)
    curvature += choices.from_stations(station_slope * choices.to_stations(demand))
    curvature += (
        0.1 * choices.by_route(choices.by_group(curvature) / jnp.maximum(choices.size, 1))
        + 1e-4 * traffic.trip_cost
    )
    scale = jnp.sqrt(demand * curvature)

    def route_costs(share: Array) -> Array:
        link_flows, flows = traffic.flows(share, roads)
        station_cost = traffic.station_delay_cost(flows, roads) + _queue(traffic, p, queue, flows)
        costs = traffic.route_costs(traffic.costs(link_flows, station_cost, roads, p.price))
        return costs - choices.by_route(choices.least(costs))

    at_start = route_costs(share)

    def objective(scaled: Array) -> tuple[Array, Array]:
        """The rise in (14a) since the round began, by Simpson's rule, which loses no digits to its size."""
        now = scaled / scale
        costs, halfway = jax.vmap(route_costs)(jnp.stack([now, (now + share) / 2]))
        return jnp.sum(demand * (now - share) * (at_start + 4 * halfway + costs)) / 6, demand * costs / scale

    solver = jaxopt.ProjectedGradient(
        objective,
        projection=lambda scaled, _: _project(choices, scaled, 1 / scale),
        value_and_grad=True,
        maxiter=STEPS_PER_ROUND,
        maxls=40,
        tol=0.0,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(share * scale).params / scale


def _project(choices: Choices, point: Array, normal: Array) -> Array:
    """The nearest y ≥ 0 with Σ normal · y = 1 in each group (Michelot): drop what falls below zero, and repeat."""

    def drop(state: Any) -> Any:
        count, kept, _, _ = state
        weight = jnp.where(kept, normal, 0.0)
        level = (choices.by_group(weight * point) - 1) / jnp.maximum(choices.by_group(weight**2), 1e-300)
        nearest = point - normal * choices.by_route(level)
        return count + 1, kept & (nearest > 0), jnp.where(kept, nearest, 0.0), jnp.any(kept & (nearest <= 0))

    start = (0, jnp.ones(point.shape, bool), point, True)
    return jax.lax.while_loop(lambda state: state[3] & (state[0] < len(point)), drop, start)[2]
