"""The derivative of a solution, from the equilibrium conditions alone.

A solution x of R(x, p) = 0 moves by dx = −(∂R/∂x)⁻¹ (∂R/∂p) dp, whichever method found it and in however
many steps. With R the residual of `Problem`, ∂R/∂x = diag(a) + diag(b) F′(x), where a marks the variables
that a bound holds and b the rest. That is the Newton system, so its elimination serves here too.

Route flows are not unique, nor is the split between two identical prosumers, so the matrix is singular in
them. A term of 1e-9 on the diagonal picks the smallest such change, and barely moves what is unique.

The solve is refined against the Jacobian that JAX itself derives from the conditions. Where it stays
inaccurate, or the scenario had no solution, the derivative is NaN. But a zero right-hand side always gives
zero, so a scenario that the loss masks out adds nothing to a gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxeq.games.game import Game, P, X
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.numerics.lanes import across_lanes
from jaxeq.solvers.newton.simplices import Simplices
from jaxeq.solvers.problem import REGULARISATION, Point, Problem, regularisation
from jaxeq.solvers.widths import block_width

ACCURACY = 1e-6
"""The largest residual of the derivative's linear system, relative to its right-hand side."""

_TIES = 10
_PASS_ACCURACY = 1e-5  # of each refinement's iterative solve, on top of its preconditioner's gain
_MAX_REFINEMENTS = 4
_GOAL = 1e-8  # A direct solve is cheap, and is refined once unless its residual is below this.


@jax.custom_jvp
def differentiable(
    game: Game[X, P], p: P, smoothing: Array | None, found: Point, solved: Array, enforced: Array | None
) -> Array:
    """found.x, as a function of p and the smoothing.

    `solved` marks the lanes where it is a solution, and `enforced` those where the cones are equations.
    """
    return found.x


@differentiable.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    game, p, smoothing, found, solved, enforced = primals
    x = differentiable(*primals)
    found = Point(x, found.f)

    def residual(p: Any, smoothing: Array | None) -> Array:
        problem = Problem.of(game, p, smoothing).enforcing(enforced)
        return problem.residual(Point(x, _as_found(found.f, problem.point(x).f)))

    def jacobian(direction: Array) -> Array:
        return _linearise(Problem.of(game, p, smoothing).enforcing(enforced), found)[0](direction)

    def solve(transpose: bool, _: Any, rhs: Array) -> Array:
        known = jax.lax.stop_gradient((game.horizon.by_period(p), smoothing, found))
        return across_lanes(
            partial(_solve, transpose), partial(block_width, len(x), game.horizon.periods, True, False)
        )(game, (*known, solved, enforced, rhs))

    moved = jax.jvp(residual, (p, smoothing), tangents[1:3])[1]
    return x, jax.lax.custom_linear_solve(jacobian, -moved, partial(solve, False), partial(solve, True))


@jax.custom_jvp
def _as_found(found: Array, evaluated: Array) -> Array:
    """The solver's own conditions, with the derivative of the same conditions evaluated again.

    Each evaluation rounds in its own way. At a tie the system's two sides could then disagree on whether a
    bound holds, and it would have no solution.
    """
    return found


_as_found.defjvp(lambda primals, tangents: (_as_found(*primals), tangents[1]))


def _linearise(problem: Problem, found: Point) -> tuple[Callable[[Array], Array], Array, Array]:
    """∂R/∂x as a function, and its diagonal factors a and b."""
    point, along = jax.linearize(problem.point, found.x)
    by_x, by_f = problem.slopes(Point(found.x, _as_found(found.f, point.f)))
    bounded = jnp.isfinite(problem.lower) | jnp.isfinite(problem.upper)
    by_x += _TIES * by_f * bounded * jax.lax.stop_gradient(regularisation(found.x))
    return lambda direction: by_x * direction + by_f * along(direction).f, by_x, by_f


class _Refinement(NamedTuple):
    passes: Scalar
    solution: Array
    residual: Array  # zero in the lanes that are done
    accurate: Array  # [lanes]


def _solve(transpose: bool, game: Game, laned: Any) -> Array:
    p, smoothing, found, solved, enforced, rhs = laned
    problem, x = Problem.of(game, game.horizon.in_lanes(p), smoothing).enforcing(enforced), found.x
    forward, by_x, by_f = _linearise(problem, found)
    row_scale = 1 / (by_f + REGULARISATION)
    solve = problem.factor(x, jnp.maximum(by_x * row_scale, regularisation(x)))
    size = jnp.max(jnp.abs(rhs), axis=0)
    goal = ACCURACY if Simplices(problem).rows else min(_GOAL, ACCURACY)

    def refine(state: _Refinement) -> _Refinement:
        count, solution, residual, _ = state
        if transpose:
            solution += row_scale * solve(residual, _PASS_ACCURACY, transpose=True)
            residual = rhs - jax.vjp(forward, x)[1](solution)[0]
        else:
            solution += solve(row_scale * residual, _PASS_ACCURACY)
            residual = rhs - forward(solution)
        allowed = jnp.where(count == 0, goal, ACCURACY) * size
        accurate = jnp.all(jnp.abs(residual) * problem.importance <= allowed[None], axis=0)
        return _Refinement(
            count + 1, solution, jnp.where((solved & ~accurate)[None], residual, 0.0), accurate
        )

    def unfinished(state: _Refinement) -> Array:
        return (state.passes < _MAX_REFINEMENTS) & jnp.any(solved & (size > 0) & ~state.accurate)

    start = _Refinement(0, jnp.zeros_like(rhs), jnp.where(solved[None], rhs, 0.0), jnp.zeros_like(solved))
    _, solution, _, accurate = jax.lax.while_loop(unfinished, refine, start)
    return jnp.where(
        jnp.all(rhs == 0, axis=0)[None], 0.0, jnp.where((solved & accurate)[None], solution, jnp.nan)
    )
