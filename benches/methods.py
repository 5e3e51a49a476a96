"""Rounds, time and error of each method on ieee33-4, from cold. Run as `python -m benches.methods`.

Times are those of whole eager calls, route generation included, at each method's default tolerance.
"""

from functools import partial

import numpy as np

import jaxeq
from benches import common
from benches.common import header, row, timed, word

BIDDING = {"method": "bidding", "sensitivity": 20.0, "max_steps": 400}


def compare(job, methods, error_name, error_of, quick):
    header("Method", "Status", "Rounds", "ms", "Time over the first's", "Compile, s", error_name)
    first = None
    for label, options in methods.items():
        run = timed(partial(job, throw=False, **options), 1 if quick else 3)
        first, result = first or run.seconds, run.result
        times = f"{1e3 * run.seconds:.1f}", f"{run.seconds / first:.1f}", f"{run.compile_seconds:.1f}"
        error = "" if result.status == jaxeq.Status.INFEASIBLE else f"{error_of(result):.1e}"
        row(label, word(result.status), int(result.iterations), *times, error)


def named(*methods):
    return {f"`{method}`": {"method": method} for method in methods}


def price_error(exact, result):
    return np.abs(result.prices - exact.prices).max()


def reference():
    """The case, and its equilibrium by Clarabel at 1e-12."""
    common.require("cvxpy", "clarabel")
    from tests.reference import convex

    case = jaxeq.load("ieee33-4")
    return case, convex.solve(case)


def solve(quick):
    case, exact = reference()
    methods = named("newton", "splitting", "best-response")
    compare(
        partial(jaxeq.solve, case), methods, "Against Clarabel, $/kWh", partial(price_error, exact), quick
    )


def share(quick):
    case, equilibrium = reference()
    # At the equilibrium's own loads a limit may just bind, and the market's prices alone need not be unique.
    loads = 0.9 * equilibrium.charging_mw
    methods = named("newton", "splitting")
    methods |= {"`bidding`": BIDDING, "`bidding`, no proximal term": BIDDING | {"proximal": False}}
    for slope in (0.0, 0.05):
        print(f"With `utility_slope` {slope:g}, and m_a = {BIDDING['sensitivity']:g} for `bidding`:\n")
        job = partial(jaxeq.share, case, loads, utility_slope=slope)
        compare(
            job,
            methods,
            "Against `newton` at 1e-11, $/kWh",
            partial(price_error, job(tolerance=1e-11)),
            quick,
        )
        print()


def assign(quick):
    case, equilibrium = reference()
    job = partial(jaxeq.assign, case, prices=equilibrium.prices, gap=1e-9)
    compare(job, named("newton", "projected-gradient"), "Relative gap", lambda r: r.relative_gap, quick)


if __name__ == "__main__":
    common.main(__doc__, {"solve": solve, "share": share, "assign": assign}, ("clarabel", "jaxopt"))
