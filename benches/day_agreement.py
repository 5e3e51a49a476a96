"""`newton` on random days and classes, against Clarabel, the certificate and finite differences."""

import sys
from collections import Counter
from functools import partial

import jax
import numpy as np

import jaxeq
from benches.common import header, row, verdict, word
from benches.random_runs import each_seed
from tests.checks import on_the_cone
from tests.inputs import inputs, slope_errors, with_slopes
from tests.reference import days

PRICES = "prices against Clarabel, $/kWh"
SLOPES = "derivatives against finite differences, relative"
CERTIFICATE = "the certificate's worst condition"
LIMITS = {SLOPES: 1e-3, CERTIFICATE: 1e-4}


def off_ties(case, solve, seed):
    """`slope_errors`, at unequal markups if equal ones leave classes in a tie that has no derivative."""
    found = slope_errors(case, solve, seed)
    if {name for (name, _), error in found.items() if error == np.inf} != {"station_markup"}:
        return found
    markups = inputs(case)["station_markup"] + 1e-3 * np.arange(len(case.stations))
    return slope_errors(case.with_overrides(station_markup=markups), solve, seed)


def compare(draw, slopes, seed):
    """The status beside Clarabel's, and by name each error with its place. Both solve the cone model."""
    case = on_the_cone(draw(seed))
    try:
        result = jaxeq.solve(case, throw=False)
    except jaxeq.InputError as error:  # A class that reaches no station is refused before any solve.
        if "have no station for the class" not in str(error):
            raise
        return ("infeasible", days.solve(case).status), {}
    reference = days.solve(case)
    outcome, errors = (word(result.status), reference.status), {}
    if result.converged:
        checks = jaxeq.certify(case, result, milp=False).checks
        errors[CERTIFICATE] = max(
            (c.value, c.name) for c in checks if c.kind == "proved" and c.name != "cone_tight"
        )
    if result.converged and reference.converged:
        errors[PRICES] = np.abs(result.prices - reference.prices).max(), ""
    if slopes and result.converged and result.relaxation_tight:  # Elsewhere the flows are not unique.
        solve, own = with_slopes(jaxeq.prepare(case)), inputs(case)
        if not solve(own, jax.tree.map(np.zeros_like, own))[0].converged:
            errors[SLOPES] = np.inf, "no answer under `jit`"
        elif found := off_ties(case, solve, seed):
            errors[SLOPES] = max((error, f"{field} in {name}") for (name, field), error in found.items())
    return outcome, errors


def agreement(draw, accuracy, seeds, workers, slopes, quick):
    """Print every case that misses as it is found, and then the tables."""
    cases, limits, missed = {}, LIMITS | {PRICES: accuracy}, 0
    for seed, found in each_seed(partial(compare, draw, slopes), seeds[:1] if quick else seeds, workers):
        (ours, theirs), errors = cases[seed] = found or (("raised", "not asked"), {})
        faults = [f"{name} {e:.1e} {place}" for name, (e, place) in errors.items() if not e <= limits[name]]
        if ours != theirs and not (theirs == "failed" and ours == "converged"):
            faults.append(f"{ours}, where Clarabel has {theirs}")
        print(f"seed {seed}: {ours}", *(f"{e:.0e}" for e, _ in errors.values()), file=sys.stderr)
        if faults:
            missed += 1
            print(f"- {draw(seed).name}: {'; '.join(faults)}")
    print()
    header("jaxeq", "Clarabel", "Cases")
    for outcome, count in Counter(outcome for outcome, _ in cases.values()).most_common():
        row(*outcome, count)
    print()
    header("Error", "Cases", "Median", "Three worst (seed)")
    for name in limits:
        if found := [(errors[name][0], seed) for seed, (_, errors) in cases.items() if name in errors]:
            worst = ", ".join(f"{error:.1e} ({seed})" for error, seed in sorted(found, reverse=True)[:3])
            row(name, len(found), f"{np.median([error for error, _ in found]):.1e}", worst)
    target = (
        f"All {len(cases)} agree, with prices within {accuracy:g} $/kWh" + ", and in derivatives" * slopes
    )
    print("\n" + verdict(target, not missed))
