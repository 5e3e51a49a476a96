"""What surrounds every JAX method: check the parameters, solve, examine the answer, attach its derivative."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxeq.engine.readout import read_out
from jaxeq.equilibrium import Result, Status
from jaxeq.games.coupling import CoupledGame
from jaxeq.games.game import Game, P, X
from jaxeq.games.grid.market_game import MarketGame
from jaxeq.games.parameters import Parameters, override
from jaxeq.games.roads.road_game import RoadGame
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.numerics.compiling import host_jit, nestable_jit
from jaxeq.numerics.lanes import across_lanes, choose, largest, pack
from jaxeq.numerics.meshes import on_one_mesh
from jaxeq.solvers.anchors import Anchors
from jaxeq.solvers.implicit import differentiable
from jaxeq.solvers.newton.loop import uses_queue
from jaxeq.solvers.problem import Layout, Method, Point, Problem, Settings, Solution, to_blocks
from jaxeq.solvers.widths import block_width

Start = Point | Anchors | None

SOLUTION = "jaxeq_solution"
"""What `jax.checkpoint` must save, so that a backward pass need not solve again."""

_MISSING = 2  # A route is missing once the set's best cost this many tolerances more than the shortest.


def solve_lanes(
    method: Method,
    game: Game[X, P],
    p: P,
    safe: P,
    start: Start,
    settings: Settings,
    smoothing: Array | None = None,
) -> Result:
    """The result in each lane, pure and differentiable in p. `safe` are parameters known to be valid."""
    p, valid = admit(game, in_lanes(p), in_lanes(safe))
    if smoothing is not None:
        valid &= jnp.isfinite(smoothing) & (smoothing >= 0)
        smoothing = jnp.where(valid, smoothing, 0.0)

    def find(shared: Any, laned: Any) -> tuple[Point, dict[str, Any], Array | None]:
        (method, game, settings, anchors), (p, smoothing, start, valid) = shared, laned
        problem = Problem.of(game, game.horizon.in_lanes(p), smoothing)
        solution = method(problem, start if anchors is None else anchors.start(problem), settings)
        return *examine(problem, solution, settings.tolerance, valid), solution.enforced

    queued = start is not None and smoothing is None and uses_queue(method, game)
    width = partial(block_width, Layout.of(game).size, game.horizon.periods, game.is_tied, queued)
    anchors, start = (start, None) if isinstance(start, Anchors) else (None, start)
    start = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(a), len(valid))), start)
    laned = jax.lax.stop_gradient((game.horizon.by_period(p), smoothing, start, valid))
    found = across_lanes(find, width)((method, game, settings, anchors), laned)
    point, evidence, enforced = jax.tree.map(lambda a: checkpoint_name(a, SOLUTION), found)
    x = differentiable(game, p, smoothing, point, evidence["converged"], enforced)
    return read_out(game, to_blocks(game, x), p, _state=point._replace(x=x), **evidence)


def _solve_one(*arguments: Any) -> Result:
    return _one_scenario(solve_lanes(*arguments))


solve_one = nestable_jit(on_one_mesh(_solve_one))
"""`solve_lanes` for one lane, without the lane axis."""

solve_once = host_jit(_solve_one, optimise=False)
"""The same, for a solve that the host makes only a few times."""


@partial(host_jit, optimise=False)
def conclude(game: Game[X, P], p: P, solution: Solution, tolerance: Scalar) -> Result:
    """The result of a solution that the host has driven, in one lane."""
    problem = Problem.of(game, p)
    point, evidence = examine(problem, solution, tolerance, np.ones(1, bool))
    return _one_scenario(read_out(game, problem.variables(point.x), p, _state=point, **evidence))


def _known(enforced: Array | None, problem: Problem, start: Point, _: Settings) -> Solution:
    return Solution(start, np.zeros(1, np.int32), np.zeros(1, np.int32), enforced=enforced)


def known(enforced: Array | None = None) -> Method:
    """The method whose start, in one lane, is already the solution."""
    return jax.tree_util.Partial(_known, enforced)


def with_price_derivatives(solve: Callable[[Parameters], Any], p: Parameters, wrt: tuple[str, ...]) -> Any:
    """`solve(p)`, with `d_prices_d_<name>` [prosumers, ..., lanes] in its details for each name in `wrt`.

    Lanes do not touch, so one pass serves them all: forward for each number, or backward for each price.
    """
    if not wrt:
        return solve(p)
    values = {name: p.by_name()[name] for name in wrt}

    def prices(values: dict[str, Array]) -> tuple[Array, Any]:
        result = solve(override(p, values))
        return result.prices, result

    periods = 1 if p.profiles is None else p.profiles.values.shape[1]
    numbers, unpack = pack(values)
    if all(value.ndim == 1 for value in values.values()) or len(numbers) < periods * len(p.grid.utility):
        _, jvp, result = jax.linearize(prices, values, has_aux=True)
        moves = jax.vmap(lambda unit: jvp(unpack(unit)), out_axes=-2)(_units(numbers))
        ends = np.cumsum([math.prod(values[name].shape[:-1]) for name in sorted(values)])
        parts = zip(sorted(values), jnp.split(moves, ends[:-1], axis=-2), strict=True)
        slopes = {name: part.reshape(part.shape[:-2] + values[name].shape) for name, part in parts}
    else:
        out, vjp, result = jax.vjp(prices, values, has_aux=True)
        rows = jax.vmap(lambda unit: vjp(unit.reshape(out.shape))[0])(_units(out.reshape(-1, out.shape[-1])))
        slopes = {name: row.reshape(out.shape[:-1] + row.shape[1:]) for name, row in rows.items()}
    return replace(result, details={f"d_prices_d_{name}": slopes[name] for name in wrt})


def _units(rows: Array) -> Array:
    """[rows, rows, lanes] The unit vectors, in every lane."""
    return jnp.eye(len(rows))[:, :, None] * jnp.ones_like(rows)[None]


def in_lanes(p: P) -> P:
    """Any game's parameters, with a lane for each period."""
    return cast(P, p.in_lanes()) if isinstance(p, Parameters) else p


def admit(game: Game[X, P], p: P, safe: P) -> tuple[P, Array]:
    """p with `safe` in the lanes where it is not finite or out of range, and [lanes] where it is valid."""
    finite = [jnp.isfinite(leaf).reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(p)]
    # Without the barrier, XLA spends seconds on folding the constants among these over a whole batch.
    valid = jnp.all(jax.lax.optimization_barrier(jnp.concatenate(finite)), axis=0) & game.admits(p)
    horizon = game.horizon
    always = horizon.always(valid)
    return horizon.in_lanes(choose(always, *horizon.by_period((p, safe)))), always


def examine(
    problem: Problem, solution: Solution, tolerance: Scalar, valid: Array
) -> tuple[Point, dict[str, Any]]:
    """The final point, and the result's fields that judge it."""
    problem, game, status = problem.enforcing(solution.enforced), problem.game, solution.status
    point = jax.tree.map(lambda a: jnp.where(jnp.abs(a) < 1e15, a, 0.0), problem.snap(solution.point))
    evidence = {"iterations": solution.steps, **(solution.extras or {})}
    if isinstance(game, MarketGame | CoupledGame):
        evidence["residual"] = largest(problem.residual(solution.point)[-Layout.of(game.grid).size :])
        evidence.setdefault("relaxation_gap", jnp.zeros(problem.lanes))
    if isinstance(game, RoadGame | CoupledGame):
        gaps = game.roads.network.gaps(
            game.roads.traffic, *game.drivers(problem.variables(point.x), problem.p)
        )
        diverged = (status == Status.STALLED) & (jnp.max(jnp.abs(point.x), axis=0) > 1e3)
        ended = (status == Status.CONVERGED) | diverged  # Prices diverge if only the route set is infeasible.
        status = jnp.where(
            ended & ~game.horizon.always(gaps.missing <= _MISSING * tolerance),
            np.int32(Status.ROUTES_MISSING),
            status,
        )
        evidence["relative_gap"] = game.horizon.worst(jnp.abs(gaps.wardrop))
    status = jnp.where(valid, status, np.int32(Status.INVALID_INPUT))
    return point, {"status": status, "converged": status == Status.CONVERGED, **evidence}


def _one_scenario(result: Result) -> Result:
    """Drop a lane axis of length one."""
    return jax.tree.map(lambda a: a[..., 0], result)
