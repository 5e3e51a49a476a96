"""The game as a conic program on a pruned route set, and two solvers of it."""

from typing import NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from benches.common import CORES, timed
from tests.reference import convex
from tests.reference.program import Market, Traffic, column

ACCURACY = 1e-5  # $/kWh
TOLERANCES = 10.0 ** -np.arange(4, 13)
WORDS = dict.fromkeys(("Solved", "AlmostSolved"), "converged")
WORDS |= dict.fromkeys(("PrimalInfeasible", "AlmostPrimalInfeasible"), "infeasible")


class Answers(NamedTuple):
    """One solver's answers for a sample of scenarios."""

    statuses: np.ndarray  # words
    prices: np.ndarray
    seconds: float = np.nan  # for each scenario, with every core at work

    def against(self, exact):
        """How many statuses differ, of those that `exact` decides, and the largest error in a price."""
        both = (self.statuses == "converged") & (exact.statuses == "converged")
        differing = (self.statuses != exact.statuses) & (exact.statuses != "failed")
        return int(differing.sum()), np.abs(self.prices - exact.prices)[both].max() if both.any() else np.inf


def exact_answers(cases):
    """Clarabel's answers at 1e-12 on the whole network, and the union of the routes that they use."""
    known, used, statuses = {}, {}, []
    prices = np.full((len(cases), len(cases[0].prosumers)), np.nan)
    for k, case in enumerate(cases):
        answer = convex.solve(case, routes=tuple(known)) if known else None
        if answer is None or not answer.converged or answer.relative_gap > 1e-10:
            answer = convex.solve(case)
        known |= dict.fromkeys(answer.routes)
        statuses.append(answer.status)
        if answer.converged:
            used |= dict.fromkeys(answer.used_routes())
            prices[k] = answer.prices
    return Answers(np.array(statuses), prices), tuple(used)


def program(case, routes, time_factor=1.0, charge_factor=1.0):
    """The problem, and the balance whose multipliers are the prices.

    The factors scale ω, in a case without tolls, and E_b. They may be CVXPY parameters.
    """
    traffic = Traffic(case)
    traffic.build(routes, np.zeros(len(case.prosumers)))
    market = Market(case, charge_factor * traffic.charging)
    objective = cp.Minimize(time_factor * traffic.cost + market.cost)
    return cp.Problem(objective, traffic.constraints + market.constraints), market.balance


def tolerances(value):
    return dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), float(value))


def loosest(solve, exact):
    """The loosest tolerance at which `solve` agrees with `exact`, or else the one where it comes closest."""
    misses = {}
    for tolerance in TOLERANCES:
        misses[tolerance] = differing, error = solve(tolerance).against(exact)
        if not differing and error <= ACCURACY:
            return tolerance
    return min(misses, key=lambda tolerance: (misses[tolerance][1] > ACCURACY, *misses[tolerance]))


class Sample:
    """Scenarios of one case as: minimise x·Px / 2 + c·x, with b − Ax in a product of cones."""

    def __init__(self, cases, routes):
        def canonical(case):
            data = program(case, routes)[0].get_problem_data(cp.CLARABEL)[0]
            return {"P": sparse.csc_array((len(data["c"]),) * 2)} | data

        self.data = [canonical(case) for case in cases]
        self.cones = self.data[0]["dims"]
        # A price is the multiplier of the row in which its prosumer's fixed load appears.
        fixed = column(cases[0].prosumers, "fixed_mw")
        shifted = [canonical(cases[0].with_overrides(fixed_mw=fixed + unit)) for unit in np.eye(len(fixed))]
        self.to_prices = np.array([self.data[0]["b"] - data["b"] for data in shifted]).T

    def answers(self, statuses, duals, seconds):
        words = np.array([WORDS.get(status, "failed") for status in statuses])
        return Answers(words, np.asarray(duals) @ self.to_prices, seconds)

    def clarabel(self, tolerance, repeats=1):
        """Clarabel's own solve time on one core, credited with perfect scaling to all."""
        settings = clarabel.DefaultSettings()
        for name, value in (tolerances(tolerance) | {"verbose": False, "max_threads": 1}).items():
            setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(self.cones.zero), clarabel.NonnegativeConeT(self.cones.nonneg)]
        cones += map(clarabel.SecondOrderConeT, self.cones.soc)

        def solve(data):
            problem = sparse.triu(data["P"], format="csc"), data["c"], data["A"], data["b"], cones, settings
            runs = [clarabel.DefaultSolver(*problem).solve() for _ in range(repeats)]
            return str(runs[0].status), runs[0].z, min(run.solve_time for run in runs)

        statuses, duals, seconds = zip(*map(solve, self.data), strict=True)
        return self.answers(statuses, duals, np.mean(seconds) / CORES)

    def moreau(self, tolerance):
        """Moreau's batched solver on the CPU, without its construction and setup."""
        import moreau

        squares, rows = ([sparse.csr_array(data[key]) for data in self.data] for key in "PA")
        cones = moreau.Cones(
            num_zero_cones=self.cones.zero, num_nonneg_cones=self.cones.nonneg, so_cone_dims=self.cones.soc
        )
        settings = moreau.Settings(
            device="cpu", batch_size=len(rows), ipm_settings=moreau.IPMSettings(**tolerances(tolerance))
        )
        solver = moreau.CompiledSolver(
            n=rows[0].shape[1],
            m=rows[0].shape[0],
            P_row_offsets=squares[0].indptr,
            P_col_indices=squares[0].indices,
            A_row_offsets=rows[0].indptr,
            A_col_indices=rows[0].indices,
            cones=cones,
            settings=settings,
        )
        solver.setup(*(np.array([matrix.data for matrix in matrices]) for matrices in (squares, rows)))
        costs, bounds = (np.array([data[key] for data in self.data]) for key in "cb")
        run = timed(lambda: solver.solve(costs, bounds), 1)
        statuses = [status.name for status in solver.info.status]
        return self.answers(statuses, run.result.z, run.seconds / len(rows))
