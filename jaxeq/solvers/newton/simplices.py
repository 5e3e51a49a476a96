"""How Newton's method treats the route shares of a large network, and of classes on a path.

Among a city's hundred thousand routes some share always meets its bound early in a step, so interior-point
steps are short and active sets never settle. Here each share gets the diagonal excess cost / share instead
(affine scaling): a full step would just empty a dear route, and is pure Newton among equally cheap ones.
A damping in proportion to the gap tames the first steps, and each step is projected back on the simplices.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.numerics.arrays import Array
from jaxeq.solvers.problem import REGULARISATION, Point, Problem

_DAMPING, _PATH_DAMPING = 3.0, 0.1  # A path starts near, and its linear systems are solved exactly.

SHARE_DAMPING = 1e-6
"""On a share's diagonal. With less, rounding pushes flows that are not unique below zero at each step."""


class Simplices:
    """The shares are a problem's first rows. Where none is treated here, all of this does nothing."""

    def __init__(self, problem: Problem, wanted: Array | bool = True, on_path: bool = False) -> None:
        game: Any = problem.game
        self.problem, self.wanted, self.damping = problem, wanted, _PATH_DAMPING if on_path else _DAMPING
        self.traffic: Any = game.roads.traffic if hasattr(game, "roads") else None
        self.shares = len(game.roads.traffic.choices.group) * problem.layout.periods if self.traffic else 0
        large = self.shares and problem.smoothing is None and not game.roads.traffic.choices.is_dense
        self.logit = self.shares if isinstance(self.traffic, Fleet) else 0
        self.rows = self.logit if on_path else self.shares * bool(large)

    @property
    def mask(self) -> Array:
        """[variables, 1] The rows that are treated here."""
        return (np.arange(self.problem.layout.size)[:, None] < self.rows) & self.wanted

    def observe(self, point: Point) -> Point:
        """The point with each group's least cost set, so that a share's condition is its excess cost."""
        if not self.rows:
            return point
        pairs = zip(self.problem.settle(point), point, strict=True)
        return Point(*(jnp.where(self.wanted, new, old) for new, old in pairs))

    def gap(self, point: Point) -> Array:
        """[lanes] The mean excess cost of a trip."""
        if not self.rows:
            return np.zeros(1)
        choices, layout = self.traffic.choices, self.problem.layout
        excess = self._shares(point.x) * layout.by_item(point.f[: self.rows])
        total = self.traffic.horizon.total(jnp.sum(choices.trips * choices.by_group(excess), axis=0))
        return self.wanted * total / layout.periods / jnp.maximum(jnp.sum(choices.trips), 1e-300)

    def diagonal(self, point: Point, otherwise: Array) -> Array:
        """The Newton system's D."""
        if not self.rows:
            return otherwise
        x, unit = jnp.maximum(point.x, 1e-14), self.problem.variable_unit
        damping = self.damping * self.gap(point)[None] / (x + 0.01 / unit)
        return jnp.where(self.mask, point.f / x + damping + REGULARISATION, otherwise)

    def advance(self, x: Array, step: Array) -> Array:
        """x + step, with no share below zero, and each group's adding up to one.

        The step is bent where it would carry a logit choice's share past zero.
        """
        if not self.rows:
            return x + step
        share, change, choices = self._shares(x), self._shares(step), self.traffic.choices
        if self.logit:
            change = self.traffic.bend(share, change, self.problem.p.roads)
        share = jnp.maximum(share + change, 1e-300)
        share = (share / choices.by_route(choices.by_group(share))).reshape(self.rows, -1)
        plain, scaled = x + step, share / self.problem.variable_unit[: self.rows]
        return jnp.concatenate([jnp.where(self.wanted, scaled, plain[: self.rows]), plain[self.rows :]])

    def _shares(self, x: Array) -> Array:
        """[routes, lanes] From a scaled vector."""
        return self.problem.layout.by_item(x[: self.rows] * self.problem.variable_unit[: self.rows])
