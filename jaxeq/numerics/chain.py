"""Sparse linear systems that tie each period to its neighbours, solved as one band matrix a scenario.

The time and memory of a solve grow in proportion to the number of periods.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.numerics.arrays import Array, Scalar, pick
from jaxeq.numerics.kernels import call, use_kernels
from jaxeq.numerics.lanes import pack
from jaxeq.numerics.sparse import sum_into

T = TypeVar("T")

ChainSolve = Callable[[Array, bool], Array]
"""([unknowns, lanes] right-hand side, whether transposed) → solution"""

_PIVOT_SHARE = 0.1  # The pivot is the first entry with this share of the largest, which saves fill.


class Chain:
    """A matrix being gathered. Every period has the same unknowns, and an equation for each."""

    def __init__(self, periods: int, lanes: int) -> None:
        self.periods, self.lanes, self.size, self.inner = periods, lanes, 0, 0
        self._units: list[Array] = []
        self._places: list[np.ndarray] = []
        self._values: list[Array] = []

    def unknowns(self, count: int, unit: Scalar) -> np.ndarray:
        """The positions of more unknowns, whose typical size is a number or [count, 1]."""
        self._units.append(jnp.broadcast_to(unit, (count, 1)))
        self.size += count
        return np.arange(self.size - count, self.size)

    def mark_inner(self) -> None:
        """Have the unknowns so far eliminated first, within each period.

        They may meet each other only in their own period, and their block must be invertible.
        """
        self.inner = self.size

    def add(self, rows: Any, columns: Any, values: Scalar, later: Any = 0) -> None:
        """Add to each period's equations `rows` a multiple of the unknowns `columns`, `later` periods on.

        The three broadcast, and `values` has the lanes besides. What falls outside the day is dropped.
        """
        places = np.stack(np.broadcast_arrays(rows, columns, later), axis=-1)
        if places.size:
            self._places.append(places.reshape(-1, 3))
            self._values.append(
                jnp.broadcast_to(values, (*places.shape[:-1], self.lanes)).reshape(-1, self.lanes)
            )

    def factor(self) -> Callable[[T, bool], T]:
        """Gaussian elimination with pivoting, after scaling. A solve can be transposed by `jax.vjp` too.

        It takes a record of arrays, for the unknowns in their order. Any beyond those count as zero.
        """
        places, unit = np.concatenate(self._places).astype(np.int32), jnp.concatenate(self._units)
        row, column, _ = places.T
        values = jnp.concatenate(self._values) * pick(unit, column)
        scale = 1 / sum_into(self.size, row, jnp.abs(values))
        values = values * pick(scale, row)
        solve = _by_kernel(self, places, values) if use_kernels() else _by_scan(self, places, values)

        def solve_blocks(blocks: T, transpose: bool) -> T:
            rows, unpack = pack(blocks)
            inward, outward = (unit, scale) if transpose else (scale, unit)
            rhs = jnp.pad(rows, ((0, self.size - len(rows)), (0, 0)))
            return unpack((outward * solve(inward * rhs, transpose))[: len(rows)])

        return solve_blocks


def _by_kernel(chain: Chain, places: np.ndarray, values: Array) -> ChainSolve:
    """native/src/kernels.h describes the arguments."""
    inner, outer, scenarios = chain.inner, chain.size - chain.inner, chain.lanes // chain.periods
    is_inner = places[:, :2].min(axis=1) < inner
    row, column, later = places[is_inner].T
    offset = np.where(row < inner, column + later * outer, row - later * outer) - inner
    border = np.unique(offset[np.maximum(row, column) >= inner])
    cells = [np.where(end < inner, end, inner + np.searchsorted(border, offset)) for end in (row, column)]

    row, column, later = places[~is_inner].T
    reach = column + later * outer - row
    below, above = _band(np.concatenate([reach, border, np.subtract.outer(border, border).ravel()]))
    sizes = [scenarios, chain.periods, inner, outer, len(border), below, above]
    of_period = outer * (2 * below + above + 5) + inner * (3 * inner + 4 + 2 * len(border))
    (factors,) = call(
        "factor_chain",
        [*sizes, len(offset), len(row)],
        [border + below, *cells, row - inner, reach + below, np.argsort(~is_inner, kind="stable"), values],
        (scenarios, chain.periods * of_period),
    )

    @partial(jax.custom_vjp, nondiff_argnums=(2,))
    def solve(factors: Array, rhs: Array, transpose: bool) -> Array:
        return call("solve_chain", [*sizes, transpose], [border + below, factors, rhs], rhs.shape)[0]

    solve.defvjp(
        lambda factors, rhs, transpose: (solve(factors, rhs, transpose), factors),
        lambda transpose, factors, cotangent: (None, solve(factors, cotangent, not transpose)),
    )
    return partial(solve, factors)


def _band(reach: np.ndarray) -> tuple[int, int]:
    return -int(reach.min(initial=0)), int(reach.max(initial=0))


def _by_scan(chain: Chain, places: np.ndarray, values: Array) -> ChainSolve:
    """A window of rows slides down the band. Each step takes its pivot row out, and a new row in."""
    periods, size, (row, column, later) = chain.periods, chain.size, places.T
    reach = column + later * size - row
    (below, above), order = _band(reach), periods * size
    width, scenarios = below + above + 1, values.shape[-1] // periods
    rows = sum_into(size * width, row * width + reach + below, values).reshape(
        size, width, periods, scenarios
    )
    columns = np.arange(order)[:, None] + np.arange(width) - below
    inside = ((columns >= 0) & (columns < order))[:, :, None]
    rows = jnp.where(inside, jnp.moveaxis(rows, 2, 0).reshape(order, width, scenarios), 0.0)
    rows = jnp.pad(rows, ((0, below), (0, 0), (0, 0)))
    index = np.arange(below + 1)[:, None]

    def exchanged(window: Array, pivot: Array) -> tuple[Array, Array]:
        chosen = jnp.expand_dims(index == pivot[None], range(1, window.ndim - 1))
        return jnp.sum(jnp.where(chosen, window, 0.0), axis=0), jnp.where(chosen, window[:1], window)[1:]

    def eliminate(window: Array, new: Array) -> Any:
        window = jnp.concatenate([window, new[None]])
        sizes = jnp.abs(window[:, 0])
        pivot = jnp.argmax(sizes >= _PIVOT_SHARE * jnp.max(sizes, 0, keepdims=True), 0)
        upper, rest = exchanged(window, pivot)
        multipliers = rest[:, 0] / upper[:1]
        rest = rest[:, 1:] - multipliers[:, None] * upper[None, 1:]
        return jnp.pad(rest, ((0, 0), (0, 1), (0, 0))), (pivot, multipliers, upper)

    flush = (np.arange(width) + below - index[:-1]) % width  # The first rows start at the first column.
    first = jnp.take_along_axis(rows[:below], flush[:, :, None], axis=1)
    pivots, multipliers, uppers = jax.lax.scan(eliminate, first, rows[below:])[1]

    def down(window: Array, step: Any) -> Any:
        pivot, multipliers, new = step
        value, rest = exchanged(jnp.concatenate([window, new[None]]), pivot)
        return rest - multipliers * value[None], value

    def up(known: Array, step: Any) -> Any:
        upper, value = step
        value = (value - jnp.sum(upper[1:] * known, axis=0)) / upper[0]
        return jnp.concatenate([value[None], known])[:-1], value

    def solve(rhs: Array) -> Array:
        rhs = jnp.moveaxis(rhs.reshape(size, periods, scenarios), 1, 0).reshape(order, scenarios)
        rhs = jnp.pad(rhs, ((0, below), (0, 0)))
        halfway = jax.lax.scan(down, rhs[:below], (pivots, multipliers, rhs[below:]))[1]
        solution = jax.lax.scan(up, jnp.zeros_like(uppers[0, 1:]), (uppers, halfway), reverse=True)[1]
        return jnp.moveaxis(solution.reshape(periods, size, scenarios), 0, 1).reshape(size, -1)

    return lambda rhs, transpose: jax.vjp(solve, rhs)[1](rhs)[0] if transpose else solve(rhs)
