"""How Newton's method treats the route shares of a large network.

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

_DAMPING = 3.0

SHARE_DAMPING = 1e-6
"""On a share's diagonal. With less, rounding pushes flows that are not unique below zero at each step."""


class Simplices:
    """The shares are a problem's first rows. On a small or smoothed problem all of this does nothing."""

    def __init__(self, problem: Problem, wanted: Array | bool = True) -> None:
        game: Any = problem.game
        self.problem, self.wanted = problem, wanted
        choices: Any = game.roads.traffic.choices if hasattr(game, "roads") else None
        self.shares = 0 if choices is None else len(choices.group) * problem.layout.periods
        self.logit = self.shares if choices is not None and isinstance(game.roads.traffic, Fleet) else 0
        self.rows = self.shares if self.shares and problem.smoothing is None and not choices.is_dense else 0
        self.choices = choices if self.rows else None

    @property
    def mask(self) -> Array:
        """[variables, 1] The rows that are treated here."""
        return (jnp.arange(self.problem.layout.size)[:, None] < self.rows) & self.wanted

    def observe(self, point: Point) -> Point:
        """The point with each group's least cost set, so that a share's condition is its excess cost."""
        if self.choices is None:
            return point
        return Point(
            *(
                jnp.where(self.wanted, new, old)
                for new, old in zip(self.problem.settle(point), point, strict=True)
            )
        )

    def gap(self, point: Point) -> Array:
        """[lanes] The mean excess cost of a trip."""
        if self.choices is None:
            return np.zeros(1)
        trips = self.choices.by_route(self.choices.trips)
        layout = self.problem.layout
        excess = jnp.sum(trips * layout.by_item(point.x[: self.rows] * point.f[: self.rows]), axis=0)
        mean = self.problem.game.horizon.total(excess) / layout.periods
        return self.wanted * mean / jnp.maximum(jnp.sum(self.choices.trips), 1e-300)

    def diagonal(self, point: Point, otherwise: Array) -> Array:
        """The Newton system's D."""
        if self.choices is None:
            return otherwise
        share = jnp.maximum(point.x, 1e-14)
        scaled = point.f / share + _DAMPING * self.gap(point)[None] / (share + 0.01) + REGULARISATION
        return jnp.where(self.mask, scaled, otherwise)

    def bend(self, x: Array, step: Array) -> Array:
        """The step, bent where it would carry a logit choice's share past zero."""
        if not (self.logit and self.rows):
            return step
        problem, rows = self.problem, self.logit
        game: Any = problem.game
        share, change = (problem.layout.by_item(a[:rows]) for a in (x, step))
        bent = game.roads.traffic.bend(share, change, problem.p.roads)
        return jnp.concatenate([jnp.where(self.wanted, bent.reshape(rows, -1), step[:rows]), step[rows:]])

    def project(self, x: Array) -> Array:
        """x with no share below zero, and each group's adding up to one."""
        if self.choices is None:
            return x
        share = self.problem.layout.by_item(jnp.maximum(x[: self.rows], 1e-300))
        share = (share / self.choices.by_route(self.choices.by_group(share))).reshape(self.rows, -1)
        return jnp.asarray(x).at[: self.rows].set(jnp.where(self.wanted, share, x[: self.rows]))
