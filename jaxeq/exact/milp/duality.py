"""The optimality conditions of the market's linear program: primal-dual (21), or KKT."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxeq.exact.programs.program import Program


@dataclass(frozen=True)
class Dual:
    """The dual of the market's program, inside that same program."""

    of_row: np.ndarray  # [market's rows] the column of an equality's multiplier
    prices: np.ndarray  # [prosumers] the columns of λ
    gap: np.ndarray  # [columns so far] the duality gap of (21c) is gap · y − Σ λ D
    inequalities: sparse.csr_array  # every limit, as inequalities · y ≥ sides
    sides: np.ndarray
    multipliers: np.ndarray  # the columns of those limits' μ


def add_dual(program: Program) -> Dual:
    """Add (21b) to a program that holds a market alone, or the units alone, and take its objective away.

    The charging loads D are the market's parameters, so they get no dual constraint.
    """
    size, rows, cost = len(program.cost), len(program.row_lower), program.cost
    stacked = sparse.vstack([program.matrix(), sparse.eye_array(size)], format="csr")
    lower, upper = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
    equal = lower == upper
    above, below = ~equal & np.isfinite(lower), ~equal & np.isfinite(upper)
    inequalities = sparse.vstack([stacked[above], -stacked[below]], format="csr")
    sides = np.append(lower[above], -upper[below])

    program.cost = np.zeros(size)
    free = np.zeros(int(equal.sum()), dtype=int)
    priced = np.isin(np.flatnonzero(equal), program.rows.get("prosumer_balance", []))
    free[priced] = program.variables("price", int(priced.sum()))
    free[~priced] = program.variables("equality_multiplier", int((~priced).sum()))
    signed = program.variables("limit_multiplier", len(sides), lower=0.0)
    chosen = np.setdiff1d(np.arange(size), program.columns.get("charging_mw", []))
    terms = [(stacked[equal][:, chosen].T, free), (inequalities[:, chosen].T, signed)]
    program.equate("dual_feasibility", terms, cost[chosen])

    of_row = np.zeros(rows, dtype=int)
    of_row[equal[:rows]] = free[: equal[:rows].sum()]
    gap = np.zeros(len(program.cost))
    gap[:size], gap[free], gap[signed] = cost, -lower[equal], -sides
    return Dual(of_row, free[priced], gap, inequalities, sides, signed)


def add_complementarity(program: Program, dual: Dual) -> None:
    """Every limit is met exactly or has no multiplier. SOS1 says so without a bound on the multipliers."""
    slack = program.variables("limit_slack", len(dual.sides), lower=0.0)
    primal = np.arange(dual.inequalities.shape[1])
    program.equate("limit_slack", [(dual.inequalities, primal), (-1.0, slack)], dual.sides)
    program.sos1 += list(np.column_stack([slack, dual.multipliers]))
