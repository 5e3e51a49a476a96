"""The loop that turns a rule into Newton steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.numerics.lanes import choose
from jaxeq.solvers.newton.iterate import Equations, Iterate, Rule
from jaxeq.solvers.problem import RUNNING, Problem, Solution

_STEP_ACCURACY = 0.05  # of an iterative linear solve


def run(problem: Problem, rule: Rule, first: Iterate) -> Solution:
    """Evaluate the conditions, judge, factor, solve and advance, until every lane has ended."""

    def unfinished(now: Iterate) -> Array:
        return jnp.any(now.status == RUNNING)

    def iterate(now: Iterate) -> Iterate:
        now = rule.judge(now._replace(point=problem.point(now.point.x)))
        return jax.lax.cond(unfinished(now), take_step, lambda now: now, now)

    def take_step(now: Iterate) -> Iterate:
        running = now.status == RUNNING
        advanced = rule.advance(now, *_direction(problem, rule, now))
        moves = running & jnp.isfinite(jnp.sum(advanced[0], axis=0))
        x, slack, multiplier = choose(moves, advanced, (now.point.x, now.slack, now.multiplier))
        return now._replace(
            point=now.point._replace(x=x),
            slack=slack,
            multiplier=multiplier,
            status=jnp.where(running & ~moves, np.int32(Status.STALLED), now.status),
            steps=now.steps + running,
            age=now.age + 1,
        )

    last = jax.lax.while_loop(unfinished, iterate, first)
    return Solution(last.point, last.status, last.steps)


class _Direction(NamedTuple):
    solves: Scalar  # done so far
    equations: Equations
    step: Array


def _direction(problem: Problem, rule: Rule, now: Iterate) -> tuple[Equations, Array]:
    """Factor once, and solve for the predictor and any corrector. A loop, so that it compiles once."""
    diagonal, equations = rule.predictor(now)
    # A negative multiplier makes its cone concave. With that curvature mirrored, steps lead to no saddle.
    convex = jnp.where(problem.enforced_cones, jnp.abs(now.point.x), now.point.x)
    solve, running = problem.factor(convex, diagonal), now.status == RUNNING

    def solve_next(last: _Direction) -> _Direction:
        step = solve(jnp.where(running[None], last.equations.rhs, 0.0), _STEP_ACCURACY)
        again = last.solves + 1 < rule.solves
        equations = jax.lax.cond(again, rule.corrector, lambda _, same, __: same, now, last.equations, step)
        return _Direction(last.solves + 1, equations, step)

    first = _Direction(0, equations, equations.rhs)
    last = jax.lax.while_loop(lambda last: last.solves < rule.solves, solve_next, first)
    return last.equations, last.step
