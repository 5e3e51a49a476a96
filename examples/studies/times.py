"""Section IV-H: computation time."""

import time

import jaxeq
from studies.benchmarks import solve_milp, verdict
from studies.folder import Folder


def run(out: Folder) -> None:
    """Seconds for one eager solve of each system, measured once (IV-H)."""
    rows = []
    for name in ("ieee33-4", "ieee33-8", "ieee123-16"):
        case, results = jaxeq.load(name), []
        for method, call in (("newton", 1), ("newton", 2), ("milp", 1), ("milp-mccormick", 1)):
            start = time.perf_counter()
            results.append(jaxeq.solve(case) if method == "newton" else solve_milp(case, method))
            timing = {"case": name, "method": method, "call": call, "seconds": time.perf_counter() - start}
            rows.append(timing | verdict(results[-1], results[0]))
    out.table("times", rows)
