"""Solve a program's continuous part with HiGHS, which SciPy carries, and read its multipliers."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxeq.equilibrium import Status
from jaxeq.milp.clock import Clock, NoAnswer
from jaxeq.milp.program import DOLLARS, Program

# Presolve can misjudge very narrow columns, so only a run without it may call a program infeasible.
_ATTEMPTS = ((True, 1e-9), (False, 1e-9), (False, 1e-7))
_OPTIMAL, _INFEASIBLE = 0, 2


@dataclass(frozen=True)
class Solution:
    """An optimal vertex."""

    values: np.ndarray  # [columns]
    duals: np.ndarray  # [rows] d objective / d right-hand side, for equalities


def solve_lp(
    program: Program, clock: Clock, bounds: tuple[np.ndarray, np.ndarray] | None = None
) -> Solution | None:
    """The optimum without integrality and SOS, within `bounds` if given. None if it is infeasible."""
    matrix, lower, upper = program.matrix(), program.row_lower, program.row_upper
    equal = lower == upper
    below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    for presolve, tolerance in _ATTEMPTS:
        found = linprog(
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
            return Solution(found.x, duals)
        if found.status == _INFEASIBLE and not presolve:
            return None
    clock.remaining()
    raise NoAnswer(Status.STALLED)
