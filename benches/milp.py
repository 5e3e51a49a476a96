"""Time the three MILP methods on the paper's three systems. Run as `python -m benches.milp`."""

import argparse
import warnings

import numpy as np

from jaxeq import exact
from jaxeq.equilibrium import Status
from jaxeq.errors import JaxeqWarning
from jaxeq.formats import load

# The paper's seconds, with Gurobi on other hardware and its own data, and the |S| used here.
PAPER = {"ieee33-4": (120, 10), "ieee33-8": (710, 10), "ieee123-16": (464, 5)}
TABLE_V = {5: 80, 8: 104, 20: 1644}  # |S|: the paper's seconds on the first system


def runs(time_limit, kkt_limit):
    """Each row's case, method, options and the paper's time."""
    for name, (seconds, partitions) in PAPER.items():
        yield name, "milp", {"time_limit": time_limit}, ""
        yield name, "milp-mccormick", {"partitions": partitions, "time_limit": time_limit}, seconds
    first = next(iter(PAPER))
    for partitions, seconds in TABLE_V.items():
        yield first, "milp-mccormick", {"partitions": partitions, "time_limit": time_limit}, seconds
    yield first, "milp", {"cone_levels": 12, "time_limit": time_limit}, ""
    yield first, "milp", {"start": False, "time_limit": time_limit}, ""
    yield first, "milp-kkt", {"time_limit": kkt_limit}, "over 3600"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each run")
    parser.add_argument("--kkt-limit", type=float, default=20.0, help="seconds for milp-kkt")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", JaxeqWarning)
    cases = {name: load(name) for name in PAPER}
    references = {name: exact.solve(case, tolerance=1e-5) for name, case in cases.items()}
    if not all(result.converged for result in references.values()):
        raise SystemExit("A reference solve did not converge.")

    print(
        "| Case | Method | Options | Status | Seconds | Paper | Nodes | Price error, $/kWh | Envelope error |"
    )
    print("|---|---|---|---|--:|--:|--:|--:|--:|")
    for name, method, options, paper in runs(arguments.time_limit, arguments.kkt_limit):
        result = exact.solve(cases[name], method, **options)
        details, error = result.details, np.abs(result.prices - references[name].prices).max()
        cells = [
            name,
            f"`{method}`",
            ", ".join(f"{key}={value}" for key, value in options.items() if key != "time_limit"),
            Status(result.status).word,
            f"{details['seconds']:.1f}",
            paper,
            details.get("nodes", ""),
            "" if np.isnan(error) else f"{error:.0e}",
            f"{details['envelope_error'].max():.1%}" if "envelope_error" in details else "",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print("\nPrice errors are against `milp` at a tolerance of 1e-5 $/kWh.")
    print("With 0 nodes, SCIP accepted the start that linear programs gave it. Their time is included.")
    print("The paper's times are Gurobi's, on other hardware and on data that these cases only reconstruct.")


if __name__ == "__main__":
    main()
