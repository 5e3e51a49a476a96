"""Linear solvers for arrays that end in a lane axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.lanes import Array, pytree

_MAX_CONJUGATE_STEPS = 1000


@pytree
class LU:
    """Gaussian elimination with partial pivoting. Rows are never moved: step k only names its pivot row."""

    scale: Array  # [n, lanes] of the rows
    pivot: Array  # [n, lanes] row
    multipliers: Array  # [n, n, lanes] of the pivot row, taken from each other row
    rows: Array  # [n, n, lanes] the pivot row, divided by the pivot
    inverse: Array  # [n, lanes] 1 / pivot

    def solve(self, rhs: Array) -> Array:
        """[n, lanes] → [n, lanes]"""
        if not len(rhs):
            return rhs

        def forward(rest: Array, step: Any) -> tuple[Array, Array]:
            pivot, multipliers = step
            value = _row_of(rest, pivot)
            return rest - multipliers * value[None], value

        def backward(rest: Array, step: Any) -> tuple[Array, Array]:
            k, column = step
            value = jax.lax.dynamic_index_in_dim(rest, k, allow_negative_indices=False)
            return rest - column * value, value[0]

        values = jax.lax.scan(forward, rhs * self.scale, (self.pivot, self.multipliers))[1] * self.inverse
        steps = (np.arange(len(rhs), dtype=np.int32), self.rows.swapaxes(0, 1))
        return jax.lax.scan(backward, values, steps, reverse=True)[1]


def _row_of(array: Array, row: Array) -> Array:
    """array[row[lane], ..., lane]"""
    index = jax.lax.broadcast_to_rank(row, array.ndim)
    return jnp.take_along_axis(array, index, axis=0, mode="promise_in_bounds", wrap_negative_indices=False)[0]


def factor_lu(matrix: Array) -> LU:
    """Factor [n, n, lanes]. The residual of a solve is small against each row, however the rows are scaled."""
    n = len(matrix)
    if not n:
        return LU(*[matrix] * 5)
    scale, index = 1 / jnp.max(jnp.abs(matrix), axis=1), np.arange(n, dtype=np.int32)

    def eliminate(rest: Array, k: Array) -> tuple[Array, tuple[Array, ...]]:
        column = jax.lax.dynamic_index_in_dim(rest, k, axis=1, keepdims=False, allow_negative_indices=False)
        pivot = jax.lax.argmax(jnp.abs(column), 0, np.int32)
        row, inverse = _row_of(rest, pivot), 1 / _row_of(column, pivot)
        multipliers = jnp.where(index[:, None] == pivot[None], 1.0, column * inverse[None])  # Clears the pivot row.
        return rest - multipliers[:, None] * row[None], (pivot, multipliers, row * inverse[None], inverse)

    return LU(scale, *jax.lax.scan(eliminate, matrix * scale[:, None], index)[1])


def conjugate_gradients(
    precondition: Callable[[Array], Array], left_out: Callable[[Array], Array], start: Array, weight: Array, accuracy: Any
) -> Array:
    """Solve (P + N) x = b from start = P⁻¹b, given only P⁻¹ and N, which are symmetric under `weight`.

    P is never applied, so it may hold constraints. The directions are conjugated in the Polak-Ribière way,
    which bears a slightly unsymmetric P. It stops once the residual has fallen by the factor `accuracy`.
    """

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(weight * a * b, axis=0, keepdims=True)

    def ratio(top: Array, bottom: Array, going: Array) -> Array:
        return jnp.where(going & (bottom != 0), top / bottom, 0.0)

    def step(state: Any) -> Any:
        count, x, residual, direction, image, size, goal = state
        proposal = precondition(residual)
        new_size = jnp.abs(dot(residual, proposal))
        goal = jnp.where(count == 0, accuracy**2 * new_size, goal)
        going = new_size > goal
        keep = -ratio(dot(proposal, image), dot(direction, image), going)
        direction, image = proposal + keep * direction, residual + left_out(proposal) + keep * image
        length = ratio(dot(residual, direction), dot(direction, image), going)
        return count + 1, x + length * direction, residual - length * image, direction, image, new_size, goal

    def unfinished(state: Any) -> Array:
        count, *_, size, goal = state
        return (count < _MAX_CONJUGATE_STEPS) & jnp.any(size > goal)

    zero = jnp.zeros_like(start)
    return jax.lax.while_loop(unfinished, step, (0, start, -left_out(start), zero, zero, zero[:1] + 1, zero[:1]))[1]
