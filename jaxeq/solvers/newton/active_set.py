"""Active-set steps: guess which bounds hold, and take full Newton steps on the other conditions."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxeq.equilibrium import Status
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.solvers.newton.iterate import Equations, Iterate
from jaxeq.solvers.newton.simplices import SHARE_DAMPING, Simplices
from jaxeq.solvers.problem import REGULARISATION, Point, Problem, Settings, regularisation

_LOST = 1e3  # the error from which these steps do not recover


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Semismooth Newton steps. The first keeps the bounds that held at the start, as a prediction."""

    problem: Problem
    start_f: Array
    settings: Settings
    patience: Scalar
    simplices: Simplices

    solves = 1

    def judge(self, now: Iterate) -> Iterate:
        """Decide which lanes have ended."""
        now = now._replace(point=self.simplices.observe(now.point))
        error = self.problem.error(now.point)
        converged, give_up = error <= self.settings.tolerance, (error > _LOST) | (now.age >= self.patience)
        return now.judged({Status.CONVERGED: converged, Status.STALLED: give_up})

    def predictor(self, now: Iterate) -> tuple[Array, Equations]:
        """D is large where a bound holds, and the right-hand side is the residual, negated."""
        x, f = now.point
        guide = Point(x, jnp.where(now.age == 0, self.start_f, f))
        by_x, by_f = self.problem.slopes(guide)
        row_scale = 1 / (by_f + REGULARISATION)
        residual = self.problem.residual(guide) + by_f * (f - guide.f)
        damping = SHARE_DAMPING * (jnp.arange(len(x))[:, None] < self.simplices.shares) + regularisation(x)
        diagonal = self.simplices.diagonal(now.point, by_x * row_scale + damping)
        return diagonal, Equations(-jnp.where(self.simplices.mask, f, residual * row_scale), now.slack)

    def corrector(self, now: Iterate, last: Equations, step: Array) -> Equations:
        """There is nothing to correct."""
        return last

    def advance(self, now: Iterate, last: Equations, step: Array) -> tuple[Array, Array, Array]:
        """The next x, slacks and multipliers."""
        return self.simplices.advance(now.point.x, step), now.slack, now.multiplier
