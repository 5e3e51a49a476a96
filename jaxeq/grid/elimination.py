"""The market's Newton system, solved in O(buses) by eliminating the feeder from the leaves up.

With the prices' rows negated the system is symmetric. A subtree answers a change u in its bus's (active
price, reactive price, squared voltage) with a change H u + h in (P, Q, marginal cost of voltage). A line
carries that answer to the parent bus in three stages. Each has two unknowns w, which shift u by Aᵀw and
solve (A H Aᵀ + N₀) w + (A H + G₀) u + A h + ρ₀ = 0. Convexity keeps each 2×2 pivot invertible.

    stage      w                                 A                      N₀
    curvature  k (dS − s dv) − its right side    (1, 0, 0), (0, 1, 0)   −I / k
    drop       voltage price, voltage            (2r, 2x, 0), (0, 0, 1) [[0, 1], [1, 0]]
    cone       cone price, squared current       (a, 0), (0, 0, −|z|²)  [[−D, |s|²|z|² − 1], [·, D]]

Here S = (P, Q), s = S / v, z = (r, x), k = 2 · cone price / v, a = 2s + 2|s|²z, and D is the diagonal
that the solver adds for the bounds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.grid.market import GridVariables, Market
from jaxeq.lanes import Array, pick, pytree, sum_into
from jaxeq.parameters import GridParameters

_AXES = np.eye(3)[:, :, None]
_LEAST_CURVATURE = 1e-10


class _Line(NamedTuple):
    """One line at the current iterate."""

    r: Array
    x: Array
    along: Array  # P / v
    across: Array  # Q / v

    @property
    def s2(self) -> Array:
        return self.along**2 + self.across**2

    @property
    def z2(self) -> Array:
        return self.r**2 + self.x**2

    def shifts(self) -> list[list[list[Any]]]:
        """A of each stage. Zeros and ones stay Python numbers, and so cost nothing."""
        a = [2 * (self.along + self.s2 * self.r), 2 * (self.across + self.s2 * self.x), 0]
        return [[[1, 0, 0], [0, 1, 0]], [[2 * self.r, 2 * self.x, 0], [0, 0, 1]], [a, [0, 0, -self.z2]]]


def _combine(weights: Sequence[Any], rows: Any) -> Array:
    """Σ weights[j] · rows[j], for weights that are the same in all but the lanes."""
    terms = [
        rows[j] if isinstance(weight, int) else jax.lax.broadcast_to_rank(weight, rows[j].ndim) * rows[j]
        for j, weight in enumerate(weights)
        if not isinstance(weight, int) or weight
    ]
    return sum(terms[1:], terms[0])


def _row(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _set_row(array: Array, index: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _carry_answer(answer: Array, line: _Line, softness: Array, cone: Array, limit: Array) -> tuple[Array, Array]:
    """H at the parent's end, and [3 stages, 9, lanes] the pivots: the two rows of N⁻¹G, then N⁻¹."""
    couplings = [
        [-line.along[None] * _AXES[2], -line.across[None] * _AXES[2]],
        [0.0, 0.0],
        [-line.s2[None] * _AXES[2], line.r[None] * _AXES[0] + line.x[None] * _AXES[1]],
    ]
    diagonals = [(-softness, 0.0, -softness), (0.0, 1.0, 0.0), (-cone, line.s2 * line.z2 - 1, limit)]
    pivots = []
    for (a0, a1), (c0, c1), (d00, d01, d11) in zip(line.shifts(), couplings, diagonals, strict=True):
        g0, g1 = _combine(a0, answer), _combine(a1, answer)
        n00, n01, n11 = _combine(a0, g0) + d00, _combine(a1, g0) + d01, _combine(a1, g1) + d11
        inverse = 1 / (n00 * n11 - n01**2)
        i00, i01, i11 = (n11 * inverse)[None], (-n01 * inverse)[None], (n00 * inverse)[None]
        g0, g1 = g0 + c0, g1 + c1
        gain0, gain1 = i00 * g0 + i01 * g1, i01 * g0 + i11 * g1
        answer = answer - g0[:, None] * gain0[None] - g1[:, None] * gain1[None]
        pivots += [gain0, gain1, i00, i01, i11]
    return answer, jnp.concatenate(pivots).reshape(3, 9, -1)


def _carry_offset(offset: Array, line: _Line, pivots: Array, own: Any) -> tuple[Array, Array, Array]:
    """h at the parent's end, each stage's ρ = A h + ρ₀, and its w for an unchanged parent."""
    sides, partial = [], []
    for stage, (a0, a1) in enumerate(line.shifts()):
        pivot = pivots[stage].reshape(9, *[1] * (offset.ndim - 2), -1)
        side0, side1 = _combine(a0, offset) + own[2 * stage], _combine(a1, offset) + own[2 * stage + 1]
        offset = offset - pivot[0:3] * side0[None] - pivot[3:6] * side1[None]
        sides += [side0, side1]
        partial += [-pivot[6] * side0 - pivot[7] * side1, -pivot[7] * side0 - pivot[8] * side1]
    return offset, jnp.stack(sides), jnp.stack(partial)


def _carry_change(change: Array, line: _Line, pivots: Array, partial: Array) -> tuple[Array, Array]:
    """u at the child's end, and [6, lanes] each stage's w."""
    unknowns: list[Array] = []
    for stage, (a0, a1) in reversed(list(enumerate(line.shifts()))):
        w0 = partial[2 * stage] - _combine(list(pivots[stage, 0:3]), change)
        w1 = partial[2 * stage + 1] - _combine(list(pivots[stage, 3:6]), change)
        change = change + _combine(a0, _AXES) * w0[None] + _combine(a1, _AXES) * w1[None]
        unknowns = [w0, w1, *unknowns]
    return change, jnp.stack(unknowns)


@pytree
class MarketSystem:
    """The factors of J + D, for J the Jacobian of `Market.conditions` at fixed charging loads."""

    market: Market
    lines: _Line  # [lines, lanes]
    softness: Array  # [lines, lanes] 1 / k
    pivots: Array  # [lines, 3, 9, lanes]
    root_flexibility: Array  # [roots, lanes] MW per $/kWh
    give: GridVariables  # 1 / D of the prosumers' and the substation's quantities

    @property
    def _own_flexibility(self) -> Array:
        """[prosumers, lanes] MW per $/kWh, behind the prosumer's own balance."""
        return self.give.elastic + self.give.curtailed + self.give.shared

    def solve(self, rhs: GridVariables, transpose: bool = False) -> GridVariables:
        """Solve (J + D) x = rhs, or the transposed system."""
        if transpose:
            return _negate_prices(self.solve(_negate_prices(rhs)))
        market, give, tree, n = self.market, self.give, self.market.tree, self.market.tree.roots
        buses = len(tree.ratio)
        shortfall = rhs.price + give.elastic * rhs.elastic + give.curtailed * rhs.curtailed
        own_give = give.elastic + give.curtailed
        buying = give.shared * (own_give * rhs.shared + shortfall) / self._own_flexibility
        trade = give.imported * rhs.imported - give.exported * rhs.exported
        nothing = jnp.zeros_like(trade)
        offsets = [
            jnp.concatenate([rhs.root_price - trade, rhs.bus_price]) + sum_into(buses, market.bus, buying),
            jnp.concatenate([nothing, rhs.reactive_price]) - sum_into(buses, market.bus, give.injected * rhs.injected),
            jnp.concatenate([nothing, -rhs.squared_voltage - self.lines.along * rhs.active - self.lines.across * rhs.reactive]),
        ]
        own = [
            -rhs.active * self.softness,
            -rhs.reactive * self.softness,
            rhs.voltage_price,
            jnp.zeros_like(rhs.active),
            rhs.cone_price + self.lines.s2 * rhs.voltage_price,
            -rhs.squared_current,
        ]
        change, w = self._sweep(jnp.stack(offsets, axis=1), jnp.stack(own, axis=1))

        bus_price, voltage = pick(change[:, 0], market.bus), change[n:, 2]
        price = (shortfall + give.shared * (bus_price - rhs.shared)) / self._own_flexibility
        return GridVariables(
            active=(w[:, 0] + rhs.active) * self.softness + self.lines.along * voltage,
            reactive=(w[:, 1] + rhs.reactive) * self.softness + self.lines.across * voltage,
            squared_current=w[:, 5],
            squared_voltage=voltage,
            bus_price=change[n:, 0],
            reactive_price=change[n:, 1],
            voltage_price=w[:, 2] + self.lines.s2 * w[:, 4],
            cone_price=w[:, 4],
            imported=give.imported * (rhs.imported + change[:n, 0]),
            exported=give.exported * (rhs.exported - change[:n, 0]),
            root_price=change[:n, 0],
            elastic=give.elastic * (rhs.elastic - price),
            curtailed=give.curtailed * (rhs.curtailed - price),
            shared=buying - give.shared * own_give / self._own_flexibility * bus_price,
            injected=give.injected * (rhs.injected + pick(change[:, 1], market.bus)),
            price=price,
        )

    def _sweep(self, offsets: Array, own: Array) -> tuple[Array, Array]:
        """From h [buses, 3, lanes] and ρ₀ [lines, 6, lanes], up the tree and down again to u and w."""
        tree, n = self.market.tree, self.market.tree.roots
        each_line = (n + np.arange(len(tree.parent), dtype=np.int32), tree.parent, self.lines, self.pivots)

        def up(offsets: Array, item: Any) -> tuple[Array, Array]:
            bus, parent, line, pivots, own = item
            offset, _, partial = _carry_offset(_row(offsets, bus), line, pivots, own)
            return _set_row(offsets, parent, _row(offsets, parent) + offset), partial

        def down(changes: Array, item: Any) -> tuple[Array, Array]:
            bus, parent, line, pivots, partial = item
            change, unknowns = _carry_change(_row(changes, parent), line, pivots, partial)
            return _set_row(changes, bus, change), unknowns

        offsets, partial = jax.lax.scan(up, offsets, (*each_line, own), reverse=True)
        changes = jnp.zeros_like(offsets).at[:n, 0].set(offsets[:n, 0] / self.root_flexibility)
        return jax.lax.scan(down, changes, (*each_line, partial))

    def price_response(self) -> Array:
        """[suppliers, suppliers, lanes] ∂λ/∂D, in $/kWh per MW.

        By symmetry one pass up the trunk suffices: each pivot that two loads both cross adds −ρᵀN⁻¹ρ′.
        """
        market, count = self.market, len(self.market.suppliers)
        flexibility = pick(self._own_flexibility, market.suppliers)
        passed_on = pick(self.give.shared, market.suppliers) / flexibility

        def up(carried: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], None]:
            (offset, response), (crosses, line, pivots) = carried, item
            crossing = jnp.where(crosses[None, :, None], offset, 0.0)
            moved, sides, partial = _carry_offset(crossing, line, pivots, [0.0] * 6)
            response += sum(sides[i, :, None] * partial[i, None] for i in range(6))
            return (jnp.where(crosses[None, :, None], moved, offset), response), None

        trunk = jax.tree.map(lambda a: a[: market.tree.trunk], (self.lines, self.pivots))
        start = (_AXES[0][:, None] * passed_on[None], np.eye(count)[:, :, None] / flexibility[None])
        (offset, response), _ = jax.lax.scan(up, start, (market.supply_lines, *trunk), reverse=True)
        at_root = market.supply_root[:, :, None] * offset[0][None]
        return response + jnp.sum(at_root[:, :, None] * (at_root / self.root_flexibility[:, None])[:, None], 0)


def factor_market(market: Market, x: GridVariables, p: GridParameters, diagonal: GridVariables) -> MarketSystem:
    """Factor J + D at x. D counts only on variables that can have bounds, and must be positive there."""
    tree, n, buses = market.tree, market.tree.roots, len(market.tree.ratio)
    give = GridVariables(*[None] * len(diagonal))._replace(
        imported=1 / diagonal.imported,
        exported=1 / diagonal.exported,
        elastic=1 / (diagonal.elastic + p.utility_slope),
        curtailed=1 / diagonal.curtailed,
        shared=1 / diagonal.shared,
        injected=1 / diagonal.injected,
    )
    along, across, inverse_voltage = market.currents(x)
    lines = _Line(tree.resistance, tree.reactance, along, across)
    least = _LEAST_CURVATURE * market.condition_units.active / market.variable_units.active
    softness = 1 / jnp.maximum(2 * x.cone_price * inverse_voltage, least)

    def at(i: int, j: int, values: Array) -> Array:
        entry = np.zeros((1, 3, 3, 1))
        entry[0, i, j] = entry[0, j, i] = 1
        return entry * values[:, None, None]

    in_series = 1 / (diagonal.shared + 1 / (give.elastic + give.curtailed))
    answers = (
        at(2, 2, jnp.pad(diagonal.squared_voltage, ((n, 0), (0, 0))))
        - at(0, 0, sum_into(buses, market.bus, in_series))
        - at(1, 1, sum_into(buses, market.bus, give.injected))
        + (at(0, 2, tree.conductance) - at(1, 2, tree.susceptance))
    )

    def up(answers: Array, item: Any) -> tuple[Array, Array]:
        bus, parent, *line = item
        answer, pivots = _carry_answer(_row(answers, bus), *line)
        return _set_row(answers, parent, _row(answers, parent) + answer), pivots

    fed = n + np.arange(len(tree.parent), dtype=np.int32)
    each_line = (fed, tree.parent, lines, softness, diagonal.cone_price, diagonal.squared_current)
    answers, pivots = jax.lax.scan(up, answers, each_line, reverse=True)
    return MarketSystem(market, lines, softness, pivots, give.imported + give.exported - answers[:n, 0, 0], give)


def _negate_prices(x: GridVariables) -> GridVariables:
    return x._replace(**{name: -getattr(x, name) for name in x._fields if name.endswith("price")})
