"""Sweeps, single solves and the command's start-up, against Clarabel and Moreau.

Run as `python -m benches.sweeps [SECTION ...]`.
"""

import itertools
import json
import tempfile
from collections import Counter
from functools import cache, partial

import jax
import numpy as np

import jaxeq
from benches import common
from benches.common import CORES, header, row, timed, verdict, word
from tests import public_data

PEER_SCRIPT = """
import sys
# CVXPY would import these, and so start more slowly than for its own users.
sys.modules.update(jax=None, moreau=None, torch=None)
import jaxeq
from tests.reference import convex
print(convex.solve(jaxeq.load("ieee33-4"), tolerance=1e-8).prices.tolist())
"""


@cache
def prepared(name):
    """A case's model, and the seconds that preparing it took."""
    return common.clock(lambda: jaxeq.prepare(name))


def draws(case, count, spread, also=(), seed=0):
    """Scenarios with ω, E_b, each renewable and the drivers' `also` within ±`spread` of the case's own."""
    rng = np.random.default_rng(seed)
    centres = {
        "value_of_time": case.drivers.value_of_time,
        "charge_kwh": case.drivers.charge_kwh,
        "renewable_mw": np.array([prosumer.renewable_mw for prosumer in case.prosumers]),
    } | {name: getattr(case.drivers, name) for name in also}
    return {
        name: centre * rng.uniform(1 - spread, 1 + spread, (count, *np.shape(centre)))
        for name, centre in centres.items()
    }


def compare_sweep(name, quick, count=4096, spread=0.2, also=(), sample=32, rounds=9, target=None):
    common.require("cvxpy", "clarabel")
    from benches import conic

    count, sample, rounds = (16, 3, 1) if quick else (count, sample, rounds)
    model, preparing = prepared(name)
    scenarios = draws(model.case, count, spread, also)
    run = timed(lambda: model.sweep(**scenarios), 1)
    statuses = np.array([word(status) for status in np.asarray(run.result.status)])
    ours = conic.Answers(statuses[:sample], np.asarray(run.result.prices)[:sample])

    seeds = itertools.count(1)

    def sweep():
        fresh = draws(model.case, count, spread, also, next(seeds))
        return ours._replace(seconds=common.clock(lambda: model.sweep(**fresh))[1] / count)

    cases = [model.case.with_overrides(**{k: v[i] for k, v in scenarios.items()}) for i in range(sample)]
    exact, routes = conic.exact_answers(cases)
    problems = conic.Sample(cases, routes)
    solvers = {"Clarabel": problems.clarabel, "Moreau": problems.moreau}
    if not common.version("moreau"):
        del solvers["Moreau"]
    jobs = {"jaxeq": ("default", sweep)}
    for label, solve in solvers.items():
        tolerance = conic.loosest(solve, exact)
        jobs[label] = f"{tolerance:.0e}", partial(solve, tolerance)
    # In turns, so that a machine whose speed drifts treats all alike.
    turns = [{label: job() for label, (_, job) in jobs.items()} for _ in range(rounds)]
    seconds = {label: np.array([turn[label].seconds for turn in turns]) for label in jobs}
    ratios = {label: times / seconds["jaxeq"] for label, times in seconds.items()}

    print(f"{model.case.name}, {count:,} scenarios within ±{spread:.0%}: {tally(statuses)}.")
    print(f"Preparing took {preparing:.1f} s, and compiling the sweep {run.compile_seconds:.1f} s.")
    print(f"The peers solve the first {sample} ({tally(exact.statuses)}) on {len(routes)} routes.\n")
    speeds = "Scenarios/s", "Time over jaxeq's", "Its range"
    header("Solver", "Tolerance", *speeds, "Price error", "Statuses that differ")
    for label, (tolerance, _) in jobs.items():
        (differing, error), ratio = turns[0][label].against(exact), ratios[label]
        speeds = f"{1 / np.median(seconds[label]):,.0f}", f"{np.median(ratio):.1f}"
        row(label, tolerance, *speeds, f"{ratio.min():.1f} to {ratio.max():.1f}", f"{error:.1e}", differing)
    print("\nErrors are in $/kWh, on that sample, against Clarabel at 1e-12 on the whole road network.")
    print(f"Speeds and ratios are medians of {rounds} turns.")
    print(f"Clarabel is charged its own solve time alone, divided by {CORES} cores.")
    if "Moreau" not in jobs:
        print("Moreau is skipped: not installed.")
    if target:
        right = (statuses == "converged").all() and ours.against(exact)[1] <= conic.ACCURACY
        fast = np.median(ratios["Clarabel"]) >= target
        print(verdict(f"{target} times Clarabel, all converged, prices within 1e-5", right and fast))
    print()


def tally(statuses):
    return ", ".join(f"{count:,} {status}" for status, count in Counter(statuses).most_common())


def narrow(quick):
    for name in ("ieee33-4",) if quick else ("ieee33-4", "ieee123-16"):
        compare_sweep(name, quick, target=150)


def wide(quick):
    compare_sweep("ieee33-4", quick, spread=0.5, also=["ev_share"])  # Without it, every draw is feasible.


def siouxfalls(quick):
    compare_sweep(
        public_data.city_case("siouxfalls-69"),
        quick,
        count=2048,
        sample=2 * min(CORES, 8),
        rounds=3,
        target=50,
    )


def single(quick):
    common.require("cvxpy", "clarabel")
    from benches import conic

    model, _ = prepared("ieee33-4")
    count, repeats = (2, 1) if quick else (16, 10)
    drawn = draws(model.case, count, 0.2)
    scenarios = [{name: values[k] for name, values in drawn.items()} for k in range(count)]
    solve = jax.jit(lambda scenario: model.solve(**scenario))
    runs = [timed(lambda s=scenario: solve(s), repeats) for scenario in jax.device_put(scenarios)]
    ours = conic.Answers(
        np.array([word(run.result.status) for run in runs]), np.array([run.result.prices for run in runs])
    )
    cases = [model.case.with_overrides(**scenario) for scenario in scenarios]
    exact, routes = conic.exact_answers(cases)
    clarabel = conic.Sample(cases, routes).clarabel
    theirs = clarabel(conic.loosest(clarabel, exact), repeats)
    seconds, peer_seconds = np.mean([run.seconds for run in runs]), theirs.seconds * CORES

    print(f"ieee33-4, the mean of {count} scenarios. Compiling took {runs[0].compile_seconds:.1f} s.\n")
    header("Solver", "ms", "Time over jaxeq's", "Price error, $/kWh", "Statuses that differ")
    for label, answers, took in (("`model.solve`", ours, seconds), ("Clarabel", theirs, peer_seconds)):
        differing, error = answers.against(exact)
        row(label, f"{1e3 * took:.2f}", f"{took / seconds:.1f}", f"{error:.1e}", differing)
    differing, error = ours.against(exact)
    met = seconds < peer_seconds and not differing and error <= conic.ACCURACY
    print("\n" + verdict("Faster than one Clarabel solve", met))


def startup(quick):
    common.require("cvxpy", "clarabel")
    from tests.reference import convex

    repeats = 1 if quick else 7
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "jaxeq", "solve", "ieee33-4"]
        printed, first = common.run_python([*command, "--json"], folder)
        turns = [
            [common.run_python(c, folder) for c in (command, ["-c", PEER_SCRIPT])] for _ in range(repeats)
        ]
    later, peer = np.median([[seconds for _, seconds in turn] for turn in turns], axis=0)
    peer_printed = turns[0][1][0]
    exact, prices = convex.solve(jaxeq.load("ieee33-4")).prices, json.loads(printed)["prices"]
    header("Whole process", "Seconds", "Time over the script's", "Price error, $/kWh")
    for label, seconds, found in (
        ("`jaxeq solve ieee33-4`, first", first, prices),
        ("`jaxeq solve ieee33-4`, later", later, prices),
        ("CVXPY script", peer, json.loads(peer_printed)),
    ):
        row(label, f"{seconds:.2f}", f"{seconds / peer:.2f}", f"{np.abs(found - exact).max():.1e}")
    print("\n" + verdict("A later run takes at most twice the script's time", later <= 2 * peer))


if __name__ == "__main__":
    sections = {section.__name__: section for section in (startup, narrow, wide, siouxfalls, single)}
    common.main(__doc__, sections, ("cvxpy", "clarabel", "moreau"))
