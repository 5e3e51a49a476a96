"""Newton steps from a nearby solution that stop just beyond the next change in which bounds hold.

The unknown is z = x − F, of which x is the part within the bounds and the rest is a bound's multiplier
(Robinson's normal map). While no z crosses a bound the conditions are smooth, and a full step is Newton's.
Otherwise the step is cut short: a full one would take up limits that contradict each other, and be lost.
So the iterates follow the solutions of the problems that lie between the start's and this one.

In a day each period's part of a step is cut short by its own bounds alone, so the steps hardly grow in number
with the periods. With classes the shares would cut every step short, and they move as `Simplices` has it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.lanes import choose, largest
from jaxeq.solvers.newton.queue import in_turns
from jaxeq.solvers.newton.simplices import SHARE_DAMPING, Simplices
from jaxeq.solvers.problem import (
    REGULARISATION,
    RUNNING,
    Point,
    Problem,
    Settings,
    Solution,
    first_of,
    regularisation,
)
from jaxeq.solvers.widths import turn_width

_OVERSHOOT = 0.1  # How far z may go beyond a bound, so that changes close together take one step.
_RETREAT, _LEAST_OVERSHOOT = 0.3, 1e-3  # in a period whose error grows, as it does where the steps cycle
_PATIENCE, _DAY_PATIENCE = 30, 45  # steps
_SUSPECT, _LOST = 300.0, 1e7  # sizes of z: from which to seek a proof of infeasibility, and to give up
_LONG, _LONG_DAY = 5, 10  # steps, after which to seek one anyway


class _Periods(NamedTuple):
    """Each [periods, lanes]."""

    error: Array
    overshoot: Array


class _Walk(NamedTuple):
    z: Array  # [variables, lanes]
    f: Array  # F(x), once the lane has been judged
    status: Array
    steps: Array
    suspect: Array  # whether z may prove infeasibility
    periods: _Periods | None


class _Turn(NamedTuple):
    walk: _Walk
    enough: Array  # the number of running lanes at which the turn ends, so that the queue can refill them
    going: Array


def follow_path(problem: Problem, start: Point | None, settings: Settings) -> Solution:
    """Path steps alone. A lane that they cannot finish ends as stalled."""
    assert start is not None

    def take_turn(problem: Problem, walk: _Walk) -> _Walk:
        def iterate(turn: _Turn) -> _Turn:
            now = _judge(problem, turn.walk, settings)
            running = now.status == RUNNING
            going = jnp.sum(running) > turn.enough
            z = jax.lax.cond(going, lambda: _step(problem, now), lambda: now.z)
            enough = jnp.maximum(turn.enough, jnp.sum(running) // 2)
            return _Turn(now._replace(z=z, steps=now.steps + (running & going)), enough, going)

        return jax.lax.while_loop(
            lambda turn: turn.going, iterate, _Turn(walk, np.array(0), np.array(True))
        ).walk

    def urgency(walk: _Walk) -> Array:
        """Likely proofs go together, as they need no step."""
        return (walk.status == RUNNING) * (1 + (walk.suspect & (walk.steps == 0)))

    shares, zero = Simplices(problem, on_path=True), np.zeros(problem.lanes, np.int32)
    z = start.x - start.f * ~shares.mask if shares.rows else start.x - start.f
    each = np.zeros((problem.layout.periods, problem.lanes))
    periods = _Periods(each + np.inf, each + _OVERSHOOT) if len(each) > 1 else None
    first = _Walk(z, jnp.zeros_like(z), zero + RUNNING, zero, largest(z) > _SUSPECT, periods)
    last = in_turns(
        take_turn,
        urgency,
        problem,
        first,
        turn_width(problem.layout.size, problem.lanes, problem.layout.periods),
    )
    return Solution(Point(problem.clip(last.z), last.f), last.status, last.steps)


def _step(problem: Problem, now: _Walk) -> Array:
    """The next z. A held variable stays put, and its condition's change is its multiplier's."""
    z, x, shares = now.z, problem.clip(now.z), Simplices(problem, on_path=True)
    lower = jnp.where(shares.mask, -np.inf, problem.lower) if shares.rows else problem.lower
    below, above = z <= lower, z >= problem.upper
    held, running = below | above, (now.status == RUNNING)[None]
    damping = SHARE_DAMPING * (np.arange(len(x))[:, None] < shares.shares) + regularisation(x)
    diagonal = shares.diagonal(Point(x, now.f), jnp.where(held, 1 / REGULARISATION, damping))
    step = problem.factor(x, diagonal)(jnp.where(running, x - z - now.f, 0.0), 1e-4)
    change: Array = jnp.where(held, step / REGULARISATION, step)

    # The bound that z meets next on its way, if any.
    rising = change > 0
    ahead = jnp.where(
        rising,
        jnp.where(below, lower, jnp.where(above, np.inf, problem.upper)),
        jnp.where(above, problem.upper, jnp.where(below, -np.inf, lower)),
    )
    room: Array = jnp.where(lower < problem.upper, jnp.abs(ahead - z), np.inf)
    change, room = problem.layout.by_item(change), problem.layout.by_item(room)
    room += now.periods.overshoot.reshape(1, -1) if now.periods else _OVERSHOOT
    change *= 1 / jnp.maximum(largest(change / room), 1.0)[None]
    return jnp.where(running, shares.advance(z, change.reshape(z.shape)), z)


def _judge(problem: Problem, now: _Walk, settings: Settings) -> _Walk:
    """Evaluate the conditions, and decide which lanes have ended."""
    point, running = problem.point(problem.clip(now.z)), now.status == RUNNING
    if (shares := Simplices(problem, on_path=True)).rows:
        settled = choose(running, shares.observe(point), point)
        now, point = now._replace(z=now.z + (settled.x - point.x)), settled
    errors = problem.errors(point)
    error, size = problem.game.horizon.worst(errors), largest(now.z)
    long, patience = (_LONG_DAY, _DAY_PATIENCE) if now.periods else (_LONG, _PATIENCE)
    suspect = running & ((size > _SUSPECT) | (now.steps >= long))
    outcomes = {
        Status.CONVERGED: error <= settings.tolerance,
        Status.INFEASIBLE: suspect
        & jax.lax.cond(jnp.any(suspect), problem.refuted, lambda _: suspect, point.x),
        Status.ITERATION_LIMIT: now.steps >= settings.max_steps,
        Status.STALLED: ~(size < _LOST) | ~jnp.isfinite(error) | (now.steps >= patience),
    }
    return now._replace(
        f=point.f,
        suspect=suspect,
        status=jnp.where(running, first_of(outcomes), now.status),
        periods=now.periods and _retreat(now.periods, errors.reshape(-1, problem.lanes), now.steps),
    )


def _retreat(last: _Periods, error: Array, steps: Array) -> _Periods:
    """Overshoot less in the worst periods, if their error has grown after the first steps."""
    worse = (error > last.error) & (10 * error >= jnp.max(error, 0, keepdims=True)) & (steps >= 4)[None]
    return _Periods(error, jnp.maximum(last.overshoot * jnp.where(worse, _RETREAT, 1.0), _LEAST_OVERSHOOT))
