"""A queue of scenarios on the device, so that no lane waits for a slower one to finish."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.numerics.arrays import Array, pick
from jaxeq.numerics.lanes import pack
from jaxeq.solvers.problem import Problem

State = TypeVar("State")


def in_turns(
    visit: Callable[[Problem, State], State],
    urgency: Callable[[State], Array],
    problem: Problem,
    state: State,
    width: int,
) -> State:
    """Apply `visit` to the most urgent lanes, `width` at a time, until no lane's `urgency` is above zero.

    `visit` must leave any other lane as it is, and must bring each lane to an end. `urgency` may read only
    those leaves of the state that hold one number a lane.
    """

    def unfinished(state: State) -> Array:
        return jnp.any(urgency(state) > 0)

    if width >= problem.lanes:
        return jax.lax.while_loop(unfinished, lambda state: visit(problem, state), state)

    # While it waits, a scenario is a row: its numbers lie together.
    inputs, unpack = pack((problem.game.horizon.by_period(problem.p), problem.smoothing))
    inputs = inputs.T

    def take_turn(rows: State) -> State:
        chosen = jax.lax.top_k(urgency(rows).astype(np.float32), width)[1]
        p, smoothing = unpack(pick(inputs, chosen).T)
        part = replace(problem.at(problem.game.horizon.in_lanes(p)), smoothing=smoothing)
        visited = visit(part, jax.tree.map(lambda a: pick(a, chosen).T, rows))
        return jax.tree.map(
            lambda a, new: a.at[chosen].set(
                new.T, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
            ),
            rows,
            visited,
        )

    return jax.tree.map(
        jnp.transpose, jax.lax.while_loop(unfinished, take_turn, jax.tree.map(jnp.transpose, state))
    )
