"""The state of the Newton loop, and what a rule for its steps must provide."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.solvers.problem import RUNNING, Point, first_of


class Iterate(NamedTuple):
    """Where each lane stands."""

    point: Point
    slack: Array  # [2, variables, lanes] distance to the lower and the upper bound, which may lag behind x
    multiplier: Array  # [2, variables, lanes] of each bound; zero where there is none
    status: Array
    steps: Array
    age: Array  # steps under the present rule, the same in all lanes
    best: Array  # the least violation so far
    idle: Array  # steps since it last fell by a tenth
    cautious: Array  # whether the steps have stalled once, and go on without their second-order term

    @classmethod
    def at(cls, x: Array, status: Array = RUNNING, steps: Scalar = 0) -> "Iterate":
        """Before the first step."""
        sides, count = jnp.zeros((2, *x.shape)), jnp.zeros(x.shape[-1], np.int32)
        return cls(
            Point(x, x),
            sides,
            sides,
            status + count,
            steps + count,
            jnp.int32(0),
            count + np.inf,
            count,
            count > 0,
        )

    def judged(self, outcomes: dict[Status, Array]) -> "Iterate":
        """End each running lane with the first status whose condition holds."""
        return self._replace(status=jnp.where(self.status == RUNNING, first_of(outcomes), self.status))


class Equations(NamedTuple):
    """What one solve of (F′ + D) step = rhs asks for."""

    rhs: Array
    target: Array  # [2, variables, lanes] of the products slack · multiplier


class Rule(Protocol):
    """How Newton's linear system becomes a step."""

    @property
    def solves(self) -> Scalar:
        """How many right-hand sides a step takes."""

    def judge(self, now: Iterate) -> Iterate:
        """Decide which lanes have ended."""

    def predictor(self, now: Iterate) -> tuple[Array, Equations]:
        """The diagonal D, and the first right-hand side."""

    def corrector(self, now: Iterate, last: Equations, step: Array) -> Equations:
        """The next right-hand side, from the step that the last one gave."""

    def advance(self, now: Iterate, last: Equations, step: Array) -> tuple[Array, Array, Array]:
        """The next x, slacks and multipliers."""
