"""Linear solvers for arrays that end in a lane axis."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.numerics.arrays import Array, pytree
from jaxeq.numerics.kernels import as_accelerator

T = TypeVar("T")


@pytree
class LU:
    """Gaussian elimination with partial pivoting.

    An accelerator uses its library's batched routines. A CPU loops, as a batched LAPACK call has hung there.
    """

    scale: Array  # [n, lanes] of the rows
    factors: Array  # [lanes, n, n] L below the diagonal, and U
    order: Array  # [lanes, n] of the rows

    def solve(self, rhs: Array) -> Array:
        """[n, lanes] → [n, lanes]"""
        if not len(rhs):
            return rhs
        ordered = jnp.take_along_axis((rhs * self.scale).T, self.order, axis=1, mode="promise_in_bounds")
        return _by_platform(_substitute_in_loops, _substitute_by_library, self.factors, ordered).T


def factor_lu(columns: Array) -> LU:
    """Factor [columns, rows, lanes]. A solve's residual is small against each row, whatever its scale."""
    if not len(columns):
        return LU(*[columns] * 3)
    scale = jax.lax.rsqrt(jnp.sum(columns**2, axis=0))
    return LU(scale, *_by_platform(_factor_in_loops, _factor_by_library, (columns * scale[None]).T))


def _by_platform(in_loops: Callable[..., T], by_library: Callable[..., T], *arguments: Array) -> T:
    if as_accelerator.value:
        return by_library(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=in_loops, default=by_library)


def _factor_by_library(matrix: Array) -> tuple[Array, Array]:
    factors, _, order = jax.lax.linalg.lu(matrix)
    return factors, order


def _substitute_by_library(factors: Array, rhs: Array) -> Array:
    solve = partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
    return solve(solve(rhs[:, :, None], lower=True, unit_diagonal=True), lower=False)[:, :, 0]


def _factor_in_loops(matrix: Array) -> tuple[Array, Array]:
    """The loop moves no row: step k only names its pivot row, and clears it."""
    index = np.arange(matrix.shape[1], dtype=np.int32)

    def eliminate(rest: Array, k: Array) -> Any:
        column = jax.lax.dynamic_index_in_dim(rest, k, keepdims=False, allow_negative_indices=False)
        pivot = jax.lax.argmax(jnp.abs(column), 0, np.int32)
        row = jnp.take_along_axis(rest, pivot[None, None], axis=1, mode="promise_in_bounds")[:, 0]
        multipliers = jnp.where(index[:, None] == pivot[None], 1.0, column / row[k][None])
        return rest - row[:, None] * multipliers[None], (pivot, multipliers, row)

    order, multipliers, rows = jax.lax.scan(eliminate, matrix.T, index)[1]
    lower = jnp.take_along_axis(multipliers, order[None], axis=1, mode="promise_in_bounds").T
    return jnp.where(index[None, :, None] > index[None, None], lower, jnp.moveaxis(rows, 2, 0)), order.T


def _substitute_in_loops(factors: Array, rhs: Array) -> Array:
    index = np.arange(rhs.shape[1], dtype=np.int32)

    def eliminate(rest: Array, step: tuple[Array, Array]) -> Any:
        k, column = step
        value = jax.lax.dynamic_index_in_dim(rest, k, allow_negative_indices=False)
        return rest - column * value, value[0]

    columns = factors.T
    diagonal = columns[index, index]
    halfway = jax.lax.scan(eliminate, rhs.T, (index, columns))[1] / diagonal
    return jax.lax.scan(eliminate, halfway, (index, columns / diagonal[None]), reverse=True)[1].T


class _Conjugate(NamedTuple):
    steps: int
    x: Array
    residual: Array
    direction: Array
    image: Array  # (P + N) direction
    size: Array  # of the residual, squared, in the norm of P⁻¹
    goal: Array


def conjugate_gradients(
    precondition: Callable[[Array], Array],
    left_out: Callable[[Array], Array],
    start: Array,
    dot: Callable[[Array, Array], Array],
    accuracy: float,
) -> Array:
    """Solve (P + N) x = b from start = P⁻¹b, given only P⁻¹ and N, which are symmetric under `dot`.

    P is never applied, so it may hold constraints. The directions are conjugated in the Polak-Ribière way,
    which bears a slightly unsymmetric P. It stops once the residual has fallen by the factor `accuracy`.
    """

    most_steps = 60 * (-np.log10(accuracy)) ** 2.5  # about 100 for a Newton step, and 3,000 for a derivative

    def ratio(top: Array, bottom: Array, going: Array) -> Array:
        return jnp.where(going & (bottom != 0), top / bottom, 0.0)

    def step(state: _Conjugate) -> _Conjugate:
        count, x, residual, direction, image, _, goal = state
        proposal = precondition(residual)
        new_size = jnp.abs(dot(residual, proposal))
        goal = jnp.where(count == 0, accuracy**2 * new_size, goal)
        going = new_size > goal
        keep = -ratio(dot(proposal, image), dot(direction, image), going)
        direction, image = proposal + keep * direction, residual + left_out(proposal) + keep * image
        length = ratio(dot(residual, direction), dot(direction, image), going)
        return _Conjugate(
            count + 1, x + length * direction, residual - length * image, direction, image, new_size, goal
        )

    def unfinished(state: _Conjugate) -> Array:
        return jnp.any(state.size > state.goal) & (state.steps < most_steps)

    zero = jnp.zeros_like(start)
    first = _Conjugate(0, start, -left_out(start), zero, zero, zero[:1] + 1, zero[:1])
    return jax.lax.while_loop(unfinished, step, first).x
