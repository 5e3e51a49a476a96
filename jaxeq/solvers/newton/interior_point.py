"""Primal-dual interior-point steps, with a slack and a multiplier for each bound."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.numerics.lanes import choose
from jaxeq.solvers.newton.iterate import Equations, Iterate
from jaxeq.solvers.newton.simplices import Simplices
from jaxeq.solvers.problem import REGULARISATION, RUNNING, Problem, Settings, regularisation

COLD_BARRIER = 0.1
_SIDES = np.array([1.0, -1.0])[:, None, None]  # the lower bounds, then the upper
_SUSPECT, _DIVERGED = 300.0, 1e12  # sizes of x
_PATIENCE = 25  # steps without progress
_TO_BOUNDARY = 0.995


class InteriorPoint:
    """Mehrotra's predictor-corrector: each slack · multiplier falls from `barrier` to the smoothing."""

    def __init__(
        self, problem: Problem, barrier: Scalar, settings: Settings, simplices: Simplices, rough: Scalar = 0.0
    ) -> None:
        self.problem, self.settings, self.rough = problem, settings, rough
        self.barrier = jnp.reshape(barrier, (1, -1))  # one for all lanes, or one for each
        self.fixed = problem.upper - problem.lower <= 1e-12
        self.bounds = jnp.stack([problem.lower, problem.upper])
        self.simplices = simplices
        self.exists = jnp.isfinite(self.bounds) & ~(self.fixed | simplices.mask)[None]
        self.solves = 1 + jnp.any(self.exists)  # Without a barrier there is nothing to correct.
        self.floor = 0.0 if problem.smoothing is None else self.exists * problem.smoothing[None]
        self.pairs = jnp.maximum(jnp.sum(self.exists, axis=(0, 1)), 1)

    def move_inside(self, x: Array) -> Array:
        """x, kept off its bounds by as much as the barrier warrants."""
        lower, upper = self.problem.lower, self.problem.upper
        margin = jnp.minimum(self.barrier, (upper - lower) / 2)
        return jnp.where(self.simplices.mask, x, jnp.clip(x, lower + margin, upper - margin))

    def judge(self, now: Iterate) -> Iterate:
        """Decide which lanes have ended."""
        now = jax.lax.cond(now.age == 0, self._centre, lambda now: now, now)
        now = now._replace(point=self.simplices.observe(now.point))
        x, error = now.point.x, self.problem.error(now.point)
        lag = jnp.abs(self._distance(x) - now.slack)
        infeasibility = self._dual_error(now) + lag[0] + lag[1]
        violation = self._complementarity(now.slack, now.multiplier)
        violation += jnp.sum(infeasibility, axis=0) / jnp.maximum(self.pairs, 100)
        violation += self.simplices.gap(now.point)
        improved = violation < 0.9 * now.best
        idle = jnp.where(improved, 0, now.idle + 1)
        # Far from feasible the steps are short, and the multipliers take long to grow into a proof.
        size = jnp.max(jnp.abs(x), axis=0)
        stalled = idle >= jnp.where((size > _SUSPECT) | now.cautious, 4 * _PATIENCE, _PATIENCE)
        again, spent = stalled & self._may_be_circling(now), now.steps >= self.settings.max_steps
        outcomes = {
            Status.CONVERGED: (error <= self.settings.tolerance) | (violation < self.rough),
            Status.INFEASIBLE: self.problem.refuted(x),
            Status.ITERATION_LIMIT: spent & ~now.cautious,
            Status.STALLED: (stalled & ~again) | spent | (size > _DIVERGED),
        }
        return now.judged(outcomes)._replace(
            best=jnp.where(improved | again, violation, now.best),
            idle=idle * ~again,
            cautious=now.cautious | again,
        )

    def predictor(self, now: Iterate) -> tuple[Array, Equations]:
        """D, and the predictor's right-hand side and target, which is no barrier at all."""
        ratio = now.multiplier * self._inverse_slack(now)
        diagonal = jnp.where(
            self.fixed, 1 / REGULARISATION, ratio[0] + ratio[1] + regularisation(now.point.x)
        )
        target = self.floor + jnp.zeros_like(now.slack)
        return self.simplices.diagonal(now.point, diagonal), self._equations(now, target)

    def corrector(self, now: Iterate, last: Equations, step: Array) -> Equations:
        """The corrector's right-hand side and target: as low a barrier as the predictor could reach.

        The barrier is kept from falling far below the other residuals, which curved conditions leave behind.
        """
        d_slack, d_multiplier, longest = self._bound_steps(now, last.target, step)
        length = jnp.minimum(longest, 1.0)[None, None]
        mu = self._complementarity(now.slack, now.multiplier)
        reached = self._complementarity(now.slack + length * d_slack, now.multiplier + length * d_multiplier)
        infeasibility = jnp.max(self._dual_error(now), axis=0)
        barrier = mu * jnp.clip(
            (reached / jnp.maximum(mu, 1e-300)) ** 3, 1e-4, jnp.where(self._is_crowded(now), 0.5, 1.0)
        )
        barrier = jnp.maximum(barrier, jnp.minimum(0.1 * mu, 0.01 * infeasibility))
        trust = jnp.where(self._is_crowded(now), length**0.25, length) * ~now.cautious[None, None]
        target = self.floor + barrier[None, None] - trust * d_slack * d_multiplier
        return self._equations(now, target)

    def advance(self, now: Iterate, last: Equations, step: Array) -> tuple[Array, Array, Array]:
        """The next x, slacks and multipliers, just short of where one of the last two would reach zero."""
        d_slack, d_multiplier, longest = self._bound_steps(now, last.target, step)
        part = jnp.clip(longest, jnp.where(self._is_crowded(now), 0.9, _TO_BOUNDARY), _TO_BOUNDARY)
        length = jnp.minimum(1.0, part * longest)[None]
        return (
            self.simplices.advance(now.point.x, length * step),
            now.slack + length[None] * d_slack,
            now.multiplier + length[None] * d_multiplier,
        )

    def _is_crowded(self, now: Iterate) -> Array | bool:
        """Whether some bound is always near: in a day, with classes, or in a small problem that is slow.

        The steps then keep further from it, and a short predictor counts for more.
        """
        if self.problem.layout.periods > 1 or self.simplices.logit:
            return True
        return False if self.simplices.rows else now.age >= _PATIENCE

    def _may_be_circling(self, now: Iterate) -> Array:
        """On steep delays the second-order term can drive the steps in a circle.

        A large network and the AC equations have other starts to fall back on.
        """
        real = jnp.any(self.problem.enforced_cones, axis=0)
        return ~now.cautious & ~real & (not self.simplices.rows)

    def _centre(self, now: Iterate) -> Iterate:
        """The slacks and multipliers nearest to the start whose products all equal the barrier."""
        point, barrier = self.problem.settle(now.point), self.barrier[None] + self.floor
        lead = self._distance(point.x) - _SIDES * point.f[None]
        larger = (jnp.abs(lead) + jnp.sqrt(lead**2 + 4 * barrier)) / 2
        slack = jnp.where(self.exists, jnp.where(lead > 0, larger, barrier / larger), 1.0)
        if rows := self.simplices.logit:  # A logarithm needs the share itself to stay positive.
            slack = slack.at[0, :rows].set(self._distance(point.x)[0, :rows])
        point = choose(now.status == RUNNING, point, now.point)
        return now._replace(point=point, slack=slack, multiplier=jnp.where(self.exists, barrier / slack, 0.0))

    def _distance(self, x: Array) -> Array:
        return jnp.where(self.exists, _SIDES * (x[None] - self.bounds), 1.0)

    def _complementarity(self, slack: Array, multiplier: Array) -> Array:
        products = jnp.abs(slack * multiplier - self.floor)
        return jnp.sum(products[0] + products[1], axis=0) / self.pairs

    def _dual_residual(self, now: Iterate) -> Array:
        x, f = now.point
        return jnp.where(
            self.fixed, (x - self.problem.lower) / REGULARISATION, f - now.multiplier[0] + now.multiplier[1]
        )

    def _dual_error(self, now: Iterate) -> Array:
        return (
            jnp.abs(self._dual_residual(now)) * ~(self.fixed | self.simplices.mask) * self.problem.importance
        )

    def _inverse_slack(self, now: Iterate) -> Array:
        return 1 / (now.slack + regularisation(now.multiplier) * now.multiplier)

    def _multiplier_step(self, now: Iterate, target: Array) -> Array:
        """The change in each multiplier if x stood still."""
        return jnp.where(
            self.exists,
            (target - now.multiplier * self._distance(now.point.x)) * self._inverse_slack(now),
            0.0,
        )

    def _equations(self, now: Iterate, target: Array) -> Equations:
        at_rest = self._multiplier_step(now, target)
        return Equations(at_rest[0] - at_rest[1] - self._dual_residual(now), target)

    def _bound_steps(self, now: Iterate, target: Array, step: Array) -> tuple[Array, Array, Array]:
        """The changes in slacks and multipliers that go with x's, and how far they stay positive."""
        d_multiplier = (
            self._multiplier_step(now, target)
            - now.multiplier * self._inverse_slack(now) * _SIDES * step[None]
        )
        lag = self._distance(now.point.x) - now.slack
        d_slack = jnp.where(
            self.exists, _SIDES * step[None] + lag + regularisation(now.multiplier) * d_multiplier, 0.0
        )
        shrink = jnp.where(
            self.exists, jnp.maximum(-d_slack / now.slack, -d_multiplier / now.multiplier), 0.0
        )
        return (
            d_slack,
            d_multiplier,
            1 / jnp.maximum(jnp.max(jnp.maximum(shrink[0], shrink[1]), axis=0), 1e-9),
        )
