"""Sweep random cases of every kind, and check a seeded sample of the scenarios apart from the solver.

Run as `python -m benches.robustness [--cases 100] [--scenarios 1000] [--checked 20]`. The counts are for each
case. Every input of a case moves at once, by up to 10%, 30% or 50%. This measures errors, not times.

An answer in the sample must pass `certify`, save for a loose cone that it flags itself. A scenario that is
called infeasible must be so for `explain_infeasibility`, or else for Clarabel.
"""

import argparse
import sys
from collections import Counter, defaultdict
from functools import partial

import jax
import numpy as np

import jaxeq
from benches.common import CORES, header, row, verdict, word
from benches.random_runs import each_seed
from tests.inputs import scenarios
from tests.reference import days
from tests.reference.loose_cases import loose_case
from tests.reference.random_cases import random_case
from tests.reference.random_days import random_classes, random_day

KINDS = {
    "one period": random_case,
    "days": random_day,
    "classes": random_classes,
    "loose cones": lambda seed: loose_case(7 * seed),  # In steps that pass through all networks and reasons.
}
COLUMNS = ("scenarios", "converged", "of those loose", "infeasible", "undecided", "checked", "wrong")


def case_of(number):
    """The kinds come in turn. Returns the kind and the case."""
    kind = list(KINDS)[number % len(KINDS)]
    return kind, KINDS[kind](number // len(KINDS))


def fault(case, result):
    """What is wrong with one scenario's result, if anything is."""
    if result.converged:
        allowed = () if result.relaxation_tight else ("cone_tight",)
        reasons = jaxeq.certify(case, result, milp=False).reasons
        return "; ".join(reason for reason in reasons if not reason.startswith(allowed))
    if result.status != jaxeq.Status.INFEASIBLE:
        return ""
    reasons = jaxeq.explain_infeasibility(case)
    proved = reasons and "failed numerically" not in reasons[0]
    return (
        ""
        if proved or days.solve(case).status == "infeasible"
        else "called infeasible, which is not confirmed"
    )


def run(count, checked, number):
    """The counts for one case, and a line for each thing that went wrong."""
    case, rng = case_of(number)[1], np.random.default_rng([20, number])
    drawn = scenarios(case, count, rng)
    result = jaxeq.prepare(case).sweep(**drawn)
    infeasible = result.status == jaxeq.Status.INFEASIBLE
    undecided = np.flatnonzero(~result.converged & ~infeasible)
    sample, lines = np.sort(rng.choice(count, min(checked, count), replace=False)), []
    for k in sample:
        overrides, one = jax.tree.map(lambda values, k=k: values[k], (drawn, result))
        if found := fault(case.with_overrides(**overrides), one):
            lines.append(f"scenario {k} is wrong: {found}")
    loose = result.converged & ~result.relaxation_tight
    counts = (
        count,
        result.converged.sum(),
        loose.sum(),
        infeasible.sum(),
        len(undecided),
        len(sample),
        len(lines),
    )
    if len(undecided):
        ends = dict(Counter(map(word, result.status[undecided])))
        lines.append(f"undecided {ends}, first in the scenarios {undecided[:5].tolist()}")
    return Counter(dict(zip(COLUMNS, map(int, counts), strict=True))), lines


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="pass over the other cases")
    parser.add_argument("--scenarios", type=int, default=1000)
    parser.add_argument("--checked", type=int, default=20)
    parser.add_argument("--workers", type=int, default=CORES)
    options, totals = parser.parse_args(), defaultdict(Counter)
    sys.stdout.reconfigure(line_buffering=True)
    numbers = range(options.first, options.first + options.cases)
    numbers = [number for number in numbers if list(KINDS)[number % len(KINDS)] in options.kinds]
    for number, found in each_seed(
        partial(run, options.scenarios, options.checked), numbers, options.workers
    ):
        kind, case = case_of(number)
        counts, lines = found or (
            Counter(scenarios=options.scenarios, undecided=options.scenarios),
            ["raised"],
        )
        for name in (kind, "all"):
            totals[name] += counts + Counter(cases=1)
        print(f"case {number}, {case.name}: {dict(+counts)}", file=sys.stderr)
        for line in lines:
            print(f"- Case {number}, {case.name}: {line}")
    print()
    header("Kind", *(name.capitalize() for name in ("cases", *COLUMNS)))
    for kind in (*KINDS, "all"):
        row(kind, *(f"{totals[kind][name]:,}" for name in ("cases", *COLUMNS)))
    whole = totals["all"]
    print("\n" + verdict("None of the sample is wrong without a flag", not whole["wrong"]))
    print(verdict("At most one in 10,000 is undecided", 10_000 * whole["undecided"] <= whole["scenarios"]))


if __name__ == "__main__":
    main()
