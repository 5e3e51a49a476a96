"""The market's Lagrangian dual function, evaluated with an allowance for every rounding.

Weigh each equality of the market by any multiplier and add it to the cost. The least value of that sum over
the variables' ranges and the cones is at most the market's optimum (weak duality), and has a closed form. So
poor multipliers give a low bound, and never a false one.

On a line the sum is κ ℓ + a · (P, Q). On the cone (2d), a · (P, Q) ≥ −γ ℓ − |a|² v / 4γ for any γ > 0,
which leaves a cost on ℓ and one on v. Every other variable has a linear cost, or a quadratic one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxeq.exact.conditions.branch_flow import Power
from jaxeq.exact.conditions.plant import Plant
from jaxeq.exact.programs.program import Program

ROUNDING = 16 * float(np.finfo(float).eps)
"""The allowance for each term of a sum, as a share of the sum of the terms' sizes."""


@dataclass(frozen=True)
class Multipliers:
    """Any values are valid."""

    rows: np.ndarray  # [rows of the market's program]
    cones: np.ndarray  # [lines] γ where a rating binds, and 0 where γ is to follow from the rows


def dual_value(power: Power, program: Program, multipliers: Multipliers) -> float:
    """At most the least cost less utility, in $1,000. It may be −∞. `program` is a `market_program`."""
    columns, lower, upper = program.columns, program.lower.copy(), program.upper.copy()
    current, voltage, elastic = columns["squared_current"], columns["squared_voltage"], columns["elastic_mw"]
    cost = program.cost.copy()
    cost[elastic] -= power.utility
    low, high = _reduced_costs(program.matrix(), cost, multipliers.rows)

    upper[current] = most = np.minimum(upper[current], _most_current(power)) * (1 + ROUNDING)
    flows = np.array([columns["line_mw"], columns["line_mvar"]])
    pull = np.hypot(*np.maximum(-low[flows], high[flows]))  # at least |a|
    # At the most current the best γ is |a| √(v / ℓ) / 2. A suggested one need only reach that at the least v.
    sending = np.where(multipliers.cones > 0, power.behind_tap @ power.min_squared, 1.0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gamma = np.fmax(np.maximum(low[current], multipliers.cones), pull * np.sqrt(sending / most) / 2)
        on_voltage = power.behind_tap.T @ np.where(pull > 0, pull**2 / (4 * gamma), 0.0)
    low[current] = high[current] = low[current] - gamma
    allowance = ROUNDING * (1 + np.bincount(power.start, minlength=power.buses)) * on_voltage
    low[voltage] = high[voltage] = low[voltage] - on_voltage - allowance  # v ≥ 0, so the low end decides
    low[flows] = high[flows] = 0.0

    curvature = np.zeros(len(cost))
    curvature[elastic] = power.slope
    least = _least_terms(low, high, lower, upper, curvature)
    return sum_below(np.append(least, multipliers.rows * program.row_lower))


def plant_value(plant: Plant, prices: np.ndarray, rows: np.ndarray) -> float:
    """At most the units' least cost less their earnings at `prices`, [periods, prosumers], in $1,000."""
    program = plant.program
    matrix = sparse.csr_array(sparse.vstack([program.matrix(), plant.output]))
    low, high = _reduced_costs(matrix, program.cost, np.append(rows, prices))
    least = _least_terms(low, high, program.lower, program.upper, plant.curvature)
    return sum_below(np.append(least, rows * program.row_lower))


def _least_terms(
    low: np.ndarray, high: np.ndarray, lower: np.ndarray, upper: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """Terms that add up to at most c · x + s x² / 2 within the bounds, for any c from `low` to `high`.

    Where s > 0, x must not be negative. Then s x² / 2 ≥ m x − m² / 2s for any m, and the best m is the slope
    at the best reply. It is raised a little, so that rounding cannot tilt the line down towards a far limit.
    """
    curved, low, high = curvature > 0, low.copy(), high.copy()
    slope = curvature[curved]
    rise = np.clip(-low[curved], slope * lower[curved], slope * upper[curved])
    low[curved] = high[curved] = low[curved] + rise * (1 + ROUNDING)
    least = np.minimum.reduce([_times(c, x) for c in (low, high) for x in (lower, upper)])
    return np.append(least, -((rise * (1 + 2 * ROUNDING)) ** 2) / (2 * slope))


def sum_below(terms: np.ndarray) -> float:
    """At most the true sum of terms that are each good to a few roundings. −∞ if one is not finite."""
    if not np.isfinite(terms).all():
        return -np.inf
    return math.fsum(terms) - ROUNDING * float(np.abs(terms).sum())


def _reduced_costs(
    matrix: sparse.csr_array, cost: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[columns] The ends of an interval that holds cost − Aᵀ y."""
    reduced, sizes = cost - rows @ matrix, abs(matrix)
    terms = np.bincount(matrix.indices, minlength=len(cost)) + (cost != 0)
    multiplied = np.bincount(matrix.indices, sizes.data != 1, len(cost)) > 0
    # One subtraction errs by a share of its own result. So equal prices leave an unlimited trade no cost.
    size = np.where(multiplied | (terms > 2), np.abs(cost) + np.abs(rows) @ sizes, np.abs(reduced))
    return reduced - ROUNDING * terms * size, reduced + ROUNDING * terms * size


def _most_current(power: Power) -> np.ndarray:
    """[lines] By (2c) and (2d), |z| √ℓ is at most the voltages at a line's two ends together."""
    ends = np.sqrt(power.behind_tap @ power.max_squared) + np.sqrt(power.max_squared[power.end])
    with np.errstate(divide="ignore", over="ignore"):
        return (ends / power.impedance) ** 2


def _times(cost: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Their product, where no cost on an unlimited variable is zero."""
    return cost * np.where(cost == 0, 0.0, bound)
