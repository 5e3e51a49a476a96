"""Solve a program's continuous part: once with SciPy's HiGHS, or again and again with SCIP's simplex."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxeq.equilibrium import Status
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.program import DOLLARS, Part, Program

# Presolve can misjudge very narrow columns, so only a run without it may call a program infeasible.
_ATTEMPTS = ((True, 1e-9), (False, 1e-9), (False, 1e-7))
_PATIENCE = 60.0  # seconds for a second opinion
_OPTIMAL, _INFEASIBLE = 0, 2
_LARGEST = 1e15  # HiGHS refuses such a coefficient, which SciPy reports as an infeasible program


@dataclass(frozen=True)
class Solution:
    """An optimal vertex."""

    values: np.ndarray  # [columns]
    duals: np.ndarray  # [rows] d objective / d the side that binds

    def of(self, part: Part) -> "Solution":
        """As the program that was included there numbers it."""
        return Solution(self.values[part.columns], self.duals[part.rows])


def solve_lp(
    program: Program, clock: Clock, bounds: tuple[np.ndarray, np.ndarray] | None = None
) -> Solution | None:
    """The optimum without integrality and SOS, within `bounds` if given. None if it is infeasible."""
    matrix, lower, upper = program.matrix(), program.row_lower, program.row_upper
    sides = np.concatenate([lower[lower != -np.inf], upper[upper != np.inf]])
    if not (np.abs(np.concatenate([matrix.data, program.cost, sides])) < _LARGEST).all():
        raise NoAnswer(Status.STALLED)
    equal = lower == upper
    below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    for presolve, tolerance in _ATTEMPTS:
        found = linprog(  # type: ignore[call-overload]  # the stubs lack sparse matrices
            program.cost * DOLLARS,
            A_ub=sparse.vstack([matrix[below], -matrix[above]]),
            b_ub=np.concatenate([upper[below], -lower[above]]),
            A_eq=matrix[equal],
            b_eq=lower[equal],
            bounds=np.column_stack(bounds or (program.lower, program.upper)),
            method="highs-ds",
            options={
                "presolve": presolve,
                "time_limit": clock.remaining(),
                "primal_feasibility_tolerance": tolerance,
                "dual_feasibility_tolerance": 10 * tolerance,
            },
        )
        if found.status == _OPTIMAL:
            duals = np.zeros(len(lower))
            duals[equal] = found.eqlin.marginals / DOLLARS
            from_above, from_below = np.split(found.ineqlin.marginals / DOLLARS, [below.sum()])
            duals[below] += from_above
            duals[above] -= from_below
            return Solution(found.x, duals)
        if found.status == _INFEASIBLE and not presolve:
            return None
    clock.remaining()
    raise NoAnswer(Status.STALLED)


class GrowingLp:
    """A program that gains rows between solves. Each solve starts from the last basis."""

    def __init__(self, program: Program) -> None:
        from pyscipopt import LP, SCIP_LPPARAM

        self._program, self._lp = program, LP()
        self._lp.setRealParam(SCIP_LPPARAM.FEASTOL, 1e-8)
        self._lp.setIntParam(SCIP_LPPARAM.LPITLIM, 1000 + len(program.cost))
        self._lp.addCols(
            [[] for _ in program.cost],
            (program.cost * DOLLARS).tolist(),
            self._bounded(program.lower),
            self._bounded(program.upper),
        )

    def solve(self, insist: bool) -> np.ndarray | None:
        """The optimum with all the rows added so far, or None if none is found.

        With `insist`, HiGHS tries too. It can be very slow to agree that there is no feasible point.
        """
        program, lp, known = self._program, self._lp, self._lp.nrows()
        fresh = program.matrix()[known:].tolil()
        rows = [list(zip(*row, strict=True)) for row in zip(fresh.rows, fresh.data, strict=True)]
        lp.addRows(rows, self._bounded(program.row_lower[known:]), self._bounded(program.row_upper[known:]))
        try:
            lp.solve()
            if lp.isOptimal():
                return np.array(lp.getPrimal())
        except Exception:  # PySCIPOpt raises this very class for numerical trouble
            pass
        second_opinion = solve_lp(program, Clock(_PATIENCE)) if insist else None
        return None if second_opinion is None else second_opinion.values

    def _bounded(self, bounds: np.ndarray) -> list[float]:
        return np.clip(bounds, -self._lp.infinity(), self._lp.infinity()).tolist()
