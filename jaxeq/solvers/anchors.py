"""Solved scenarios, of which each new one starts from the nearest.

Nearness is measured by effect: a linear fit over the anchors tells how far a change in the parameters moves
the solution, and above all which bounds hold. An infeasible anchor offers its proof, which mostly holds
for its neighbours too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.numerics.arrays import Array, pick, pytree
from jaxeq.numerics.lanes import pack
from jaxeq.solvers.problem import Point, Problem

_DIRECTIONS = 8  # in which nearness is measured
_EFFECTS = 64  # variables whose moves are fitted
_ON_BOUND = 1e-7  # the least multiplier of a bound that counts as holding


@pytree
class Anchors:
    """Their number is fixed, so that better ones need no new compilation."""

    centre: Array  # [parameters, 1]
    projection: Array  # [directions, parameters]
    places: Array  # [anchors, directions]
    offsets: Array  # [2, anchors] |place|² / 2, as a solution and as a proof; infinite for what it is not
    states: Array  # [anchors, variables] x − F of a solution, or the x of a proof

    @classmethod
    def of(cls, count: int, p: Any, point: Point, status: np.ndarray) -> "Anchors":
        """From at most `count` scenarios, one a lane, of which the first must be solved. In NumPy."""
        solved, refuted = status == Status.CONVERGED, status == Status.INFEASIBLE
        inputs = pack(p, np)[0]
        inputs, centre = np.where(solved | refuted, inputs - inputs[:, :1], 0.0), inputs[:, :1]
        states = np.where(solved, point.x - point.f, np.where(refuted, point.x, 0.0))
        projection = _weigh(inputs, point, np.flatnonzero(solved))
        places = np.einsum("dp,pa->ad", projection[:, projection.any(0)], inputs[projection.any(0)])
        offsets = np.where([solved, refuted], np.sum(places**2, axis=1) / 2, np.inf)
        spare = (0, count - len(status))
        return cls(
            centre,
            projection,
            np.pad(places, (spare, (0, 0))),
            np.pad(offsets, ((0, 0), spare), constant_values=np.inf),
            np.pad(states.T, (spare, (0, 0))),
        )

    def start(self, problem: Problem) -> Point:
        """In each lane the nearest proof if it holds there, or else the nearest solution."""
        inputs = pack(problem.game.horizon.by_period(problem.p))[0]
        closeness = (self.projection @ (inputs - self.centre)).T @ self.places.T

        def nearest(kind: int) -> Array:
            return jax.lax.argmax(closeness - self.offsets[kind][None], 1, np.int32)

        def try_proofs(solution: Array) -> Array:
            proof = nearest(1)
            return jnp.where(problem.refuted(pick(self.states, proof).T), proof, solution)

        chosen = jax.lax.cond(jnp.any(self.offsets[1] < np.inf), try_proofs, lambda same: same, nearest(0))
        z = pick(self.states, chosen).T
        return Point(problem.clip(z), problem.clip(z) - z)


def _weigh(inputs: np.ndarray, point: Point, solved: np.ndarray) -> np.ndarray:
    """[directions, parameters] The map under which distances between inputs are those between effects.

    No matrix products: BLAS would leave its threads spinning on the cores that the solves need.
    """
    projection, varied = np.zeros((_DIRECTIONS, len(inputs))), np.flatnonzero(inputs[:, solved].any(axis=1))
    if not len(varied):
        return projection
    inputs = inputs[varied][:, solved]
    spread = inputs.std(axis=1)
    inputs = (inputs - inputs.mean(axis=1, keepdims=True)) / spread[:, None]
    holding = (np.abs(point.f) > _ON_BOUND)[:, solved]
    holding = holding[holding.any(axis=1) & ~holding.all(axis=1)]
    busiest = np.argsort(-np.ptp(point.x[:, solved[:32]], axis=1))[:_EFFECTS]
    moves = np.clip(point.x[busiest][:, solved] - point.x[busiest, :1], -1, 1)
    effects = np.concatenate([holding[:: 1 + len(holding) // 256], moves])
    gram = np.einsum("pa,qa->pq", inputs, inputs) + np.eye(len(varied))
    slopes = np.linalg.solve(gram, np.einsum("pa,ea->pe", inputs, effects))
    weights, directions = np.linalg.eigh(np.einsum("pe,qe->pq", slopes, slopes))
    strongest = (directions * np.sqrt(np.abs(weights))).T[::-1][:_DIRECTIONS]
    projection[: len(strongest), varied] = strongest / spread
    return projection
