"""Days and classes of drivers, against Clarabel, finite differences and tap-b.

Run as `python -m benches.days [SECTION ...] [OPTION ...]`.

    --seeds FIRST END, --workers N   for `days` and `classes`, which measure errors on random cases
    --no-derivatives                 likewise; compiling them takes most of those sections' time
    --tap-b BINARY                   for `tolls`: tap-b as `make serial` builds it
    --before CLONE                   for `plain`: an older clone, with its kernels built
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np

import jaxeq
from benches import common, day_cases, tap_b
from benches.common import CORES, clock, header, row, timed, verdict, word
from benches.sweeps import draws, tally
from tests import public_data

PLAIN_SWEEP = """
import time, jax, jaxeq
from benches.sweeps import draws
jax.config.update("jax_enable_x64", True)
model, seconds = jaxeq.prepare("{name}"), []
for seed in range(8):
    scenarios, start = draws(model.case, {count}, 0.2, seed=seed), time.perf_counter()
    assert model.sweep(**scenarios).converged.all()
    seconds.append(time.perf_counter() - start)
print(min(seconds))
"""


def random_cases(kind, accuracy, options, quick):
    common.require("cvxpy", "clarabel")
    from benches.day_agreement import agreement
    from tests.reference import random_days

    draw, seeds = getattr(random_days, kind), range(*options.seeds)
    agreement(draw, accuracy, seeds, options.workers, not options.no_derivatives, quick)


class Peer:
    """Clarabel on some days, each with only the routes that it uses.

    With unequal values of time it needs a fixed point of several solves. It is given the right prices, and so
    is charged for one.
    """

    def __init__(self, cases):
        from benches.conic import Answers
        from tests.reference import days

        answers, known = [], None
        for case in cases:
            answer = days.solve(case, routes=known) if known else None
            if answer is None or not answer.converged or answer.relative_gap > 1e-10:
                answer = days.solve(case)
            answers.append(answer)
            known = answer.routes
        self.exact = Answers(np.array([a.status for a in answers]), np.array([a.prices for a in answers]))
        self.days = list(map(days.Day, cases))
        pairs = zip(self.days, answers, strict=True)
        self.problems = [day.build(a.used_routes(1e-6), a.prices.ravel()) for day, a in pairs]

    def solve(self, tolerance):
        """Its own solve time on one core, credited with perfect scaling to all."""
        import cvxpy as cp

        from benches.conic import Answers, tolerances

        try:
            for problem in self.problems:
                problem.solve(solver=cp.CLARABEL, warm_start=False, max_threads=1, **tolerances(tolerance))
        except cp.SolverError:
            return Answers(np.full(len(self.days), "failed"), self.exact.prices)
        statuses = ["converged" if p.status.startswith("optimal") else "failed" for p in self.problems]
        seconds = np.mean([problem.solver_stats.solve_time for problem in self.problems]) / CORES
        return Answers(np.array(statuses), np.array([day.prices() for day in self.days]), seconds)


def sweep(name, target, quick):
    common.require("cvxpy", "clarabel")
    from benches import conic

    count, sample, rounds = (4, 1, 1) if quick else (256, 4, 5)
    model, preparing = clock(lambda: jaxeq.prepare(name))
    scenarios = draws(model.case, count, 0.2)
    run = timed(lambda: model.sweep(**scenarios), 1)
    statuses = [word(status) for status in run.result.status]
    ours = conic.Answers(np.array(statuses[:sample]), run.result.prices[:sample])
    peer = Peer([model.case.with_overrides(**{k: v[i] for k, v in scenarios.items()}) for i in range(sample)])
    tolerance, turns = conic.loosest(peer.solve, peer.exact), []
    for seed in range(1, rounds + 1):  # In turns, so that a machine whose speed drifts treats both alike.
        fresh = draws(model.case, count, 0.2, seed=seed)
        result, seconds = clock(partial(model.sweep, **fresh))
        statuses += map(word, result.status)
        turns.append((seconds / count, (theirs := peer.solve(tolerance)).seconds))
    own_seconds, peer_seconds = np.array(turns).T
    ratios, (differing, error) = peer_seconds / own_seconds, ours.against(peer.exact)

    print(f"{name}, {rounds + 1} sweeps of {count} days within ±20%: {tally(statuses)}.")
    print(f"Preparing took {preparing:.1f} s, and compiling the sweep {run.compile_seconds:.1f} s.")
    print(f"A day takes {run.result.iterations.mean():.1f} steps. Clarabel solves the first {sample}.\n")
    header("Solver", "Tolerance", "Days/s", "Time over jaxeq's", "Its range", "Price error, $/kWh")
    row("jaxeq", "default", f"{1 / np.median(own_seconds):.1f}", 1, "", f"{error:.1e}")
    speeds = (
        f"{1 / np.median(peer_seconds):.1f}",
        f"{np.median(ratios):.1f}",
        f"{min(ratios):.1f} to {max(ratios):.1f}",
    )
    row("Clarabel", f"{tolerance:.0e}", *speeds, f"{theirs.against(peer.exact)[1]:.1e}")
    right = set(statuses) == {"converged"} and not differing and error <= conic.ACCURACY
    met = right and np.median(ratios) >= target
    print("\n" + verdict(f"{target} times Clarabel, all converged, prices within 1e-5", met))


def measure_days(days):
    """Whether all converged, and by name what a solve of so many days takes."""
    case = day_cases.many_days(days)
    cold = timed(lambda: jaxeq.solve(case, throw=False), 2)
    model, drawn = jaxeq.prepare(case), draws(case, 5, 0.2)
    scenarios = [{name: values[k] for name, values in drawn.items()} for k in range(5)]
    solve = jax.jit(lambda scenario: model.solve(**scenario)).lower(scenarios[0]).compile()
    runs, memory = [timed(partial(solve, scenario), 2) for scenario in scenarios], solve.memory_analysis()
    return all(run.result.converged for run in (cold, *runs)), {
        "`jaxeq.solve`, from nothing, ms": 1e3 * cold.seconds,
        "`model.solve` at ±20%, mean of 5, ms": 1e3 * np.mean([run.seconds for run in runs]),
        "Its compiled buffers, MiB": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20,
        "The process's peak, MiB": common.peak_mib(),
    }


def growth(quick):
    sizes = (1, 2) if quick else (1, 10)
    (first, short), (second, long) = (common.in_child(measure_days, days) for days in sizes)
    header("Without compiling", *(f"{24 * days} periods" for days in sizes), "Ratio")
    for name in short:
        row(name, f"{short[name]:.1f}", f"{long[name]:.1f}", f"{long[name] / short[name]:.1f}")
    met = first and second and all(long[name] <= 15 * short[name] for name in short)
    print("\n" + verdict("All converge, and time and memory grow at most 15 times", met))


def solve_and_certify(make):
    case = make()
    run = timed(lambda: jaxeq.solve(case, throw=False), 1)
    result, peak = run.result, common.peak_mib()
    certificate, checking = clock(lambda: jaxeq.certify(case, result, milp=False, time_limit=600))
    figures = f"{run.seconds:.1f}", f"{run.compile_seconds:.1f}", f"{peak:,.0f}", f"{result.relative_gap:.0e}"
    certified = f"{'yes' if certificate.certified else certificate.reasons[0]}, in {checking:.0f} s"
    return bool(result.converged and certificate.certified), (word(result.status), *figures, certified)


def large(quick):
    cases = {
        "A week in quarter hours": partial(day_cases.many_days, 1 if quick else 7, 4),
        "A day of anaheim-533": day_cases.city_day,
        "anaheim-533 with three classes": day_cases.city_classes,
    }
    header("Case", "Status", "Seconds", "Compiling, s", "Peak MiB", "Gap", "Certified")
    met = True
    for name in list(cases)[: 1 if quick else None]:
        good, cells = common.in_child(solve_and_certify, cases[name])
        met &= good
        row(name, *cells)
    print("\n" + verdict("Each converges and is certified", met))


def city_gradient(quick):
    case = jaxeq.load("ieee33-day-drivers") if quick else day_cases.city_classes()
    model, rng = jaxeq.prepare(case), np.random.default_rng(0)
    own = {
        "station_markup": np.full(len(case.stations), 0.02),
        "elsewhere_price": np.array([each.elsewhere_price or 0.0 for each in case.classes]),
        "choice_spread": np.array([each.choice_spread for each in case.classes]),
    }
    model = model.cover(**{name: value[None] for name, value in own.items()})

    def bills(values):
        result = model.solve(**values)
        return 1000 * (result.prices * result.charging_mw).sum(), result.converged

    both = jax.jit(jax.value_and_grad(bills, has_aux=True))
    run, errors = timed(lambda: both(own), 1), []
    (_, converged), gradient = run.result
    print(
        f"The bills with their gradient: {run.seconds:.2f} s, and {run.compile_seconds:.0f} s to compile.\n"
    )
    header("Along a random change of", "Gradient", "Central difference", "Relative error")
    for name, value in own.items():
        step = 1e-3 * value * rng.uniform(0.5, 1, value.shape)
        (high, first), (low, second) = (both(own | {name: value + sign * step})[0] for sign in (1, -1))
        ours, theirs, converged = gradient[name] @ step * 1e3, (high - low) * 500, converged & first & second
        errors.append(abs(ours / theirs - 1))
        row(f"`{name}`", f"{ours:.6g}", f"{theirs:.6g}", f"{errors[-1]:.0e}")
    print("\n" + verdict("It converges, with a gradient within 1e-3", converged and np.max(errors) <= 1e-3))


def tolls(binary, quick):
    if not binary:
        raise public_data.Missing("give the path of tap-b's serial build with --tap-b")
    header("Network", "Largest difference from tap-b, veh/h", "From one class at the mean value of time")
    errors = []
    for name in ("SiouxFalls",) if quick else ("SiouxFalls", "Anaheim"):
        case = day_cases.tolled_classes(name)
        mean = sum(each.share * each.value_of_time for each in case.classes)
        flows = jaxeq.assign(case, gap=1e-12)
        alike = jaxeq.assign(replace(case, classes=()), value_of_time=mean)
        theirs = tap_b.assign_classes(binary, case, public_data.roads(name)[1], 1e-12)
        errors.append(np.abs(flows.link_flows - theirs).max())
        row(name, f"{errors[-1]:.1e}", f"{np.abs(flows.link_flows - alike.link_flows).max():.0f}")
    print("\n" + verdict("Every link's flow is within 0.01 veh/h of tap-b's", np.max(errors) <= 0.01))


def plain(clone, quick):
    """A case without periods or classes, here and in an older clone whose kernels are built."""
    if not clone:
        raise public_data.Missing("give the path of an older clone with --before")

    def seconds(folder, name):
        script = PLAIN_SWEEP.format(name=name, count=16 if quick else 4096)
        return float(subprocess.check_output([sys.executable, "-c", script], cwd=folder))

    header("A sweep at ±20% of", "Before, s", "Now, s", "Ratio")
    ratios = []
    for name in ("ieee33-4",) if quick else ("ieee33-4", "ieee123-16"):
        turns = [(seconds(clone, name), seconds(common.ROOT, name)) for _ in range(1 if quick else 3)]
        before, now = np.min(turns, axis=0)
        ratios.append(now / before)
        row(name, f"{before:.3f}", f"{now:.3f}", f"{now / before:.2f}")
    print("\n" + verdict("No slower, within 5% for the clock's noise", max(ratios) <= 1.05))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100))
    parser.add_argument("--workers", type=int, default=CORES)
    parser.add_argument("--no-derivatives", action="store_true")
    parser.add_argument("--tap-b")
    parser.add_argument("--before")
    own, sys.argv[1:] = parser.parse_known_args()
    sections = {
        "sweep": partial(sweep, "ieee33-day", 30),
        "sweep-drivers": partial(sweep, "ieee33-day-drivers", 10),
        "growth": growth,
        "large": large,
        "city-gradient": city_gradient,
        "tolls": partial(tolls, own.tap_b),
        "plain": partial(plain, own.before),
        "days": partial(random_cases, "random_day", 1e-5, own),
        "classes": partial(random_cases, "random_classes", 2e-5, own),
    }
    common.main(__doc__, sections, ("cvxpy", "clarabel"))
