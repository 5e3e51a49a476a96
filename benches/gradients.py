"""The cost and error of gradients on ieee33-4, against cvxpylayers. Run as `python -m benches.gradients`.

Each scenario's loss is a weighted sum of its prices, differentiated in its own ω and E_b.
"""

from importlib import import_module
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxeq
from benches import common
from benches.common import header, row, timed, verdict

STEP = 3e-2  # of the central differences, in $/h and kWh; a smaller one magnifies Clarabel's noise


def with_gradient(prices_of, weights):
    """A function from [scenarios, 2] points to their losses' gradients and their prices."""

    def loss(points):
        prices = prices_of(points)
        return jnp.sum(prices @ weights), prices

    return jax.grad(loss, has_aux=True)


def central_differences(case, routes, points, weights):
    """[scenarios, 2] The gradients from Clarabel at 1e-12, which owe nothing to any row of the table."""
    from tests.reference import convex

    def loss(point):
        return convex.solve(scenario(case, point), routes=routes).prices @ weights

    steps = STEP * np.eye(2)
    return np.array([[loss(point + h) - loss(point - h) for h in steps] for point in points]) / (2 * STEP)


def scenario(case, point):
    return case.with_overrides(value_of_time=point[0], charge_kwh=point[1])


def layer(case, routes, solver, arguments, library="jax"):
    """The prices as a cvxpylayers function of [scenarios, 2] points."""
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU

    from benches.conic import program

    time, charge = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    drivers = case.drivers
    problem, balance = program(case, routes, time / drivers.value_of_time, charge / drivers.charge_kwh)
    # CVXPY 1.9 passes Moreau the variables' signs apart, and cvxpylayers 1.2 drops them. Keep them as rows.
    with mock.patch.object(MOREAU, "DIR_CONE_KINDS", frozenset(), create=True):
        solve = import_module(f"cvxpylayers.{library}").CvxpyLayer(
            problem, [time, charge], balance.dual_variables, solver=solver, solver_args=arguments
        )
    return lambda points: solve(points[:, 0], points[:, 1])[0]


def peers(tolerance):
    """Each row's package, solver and settings. diffcp differentiates iteratively or by a dense solve."""
    from benches.conic import tolerances

    clarabel = {"solve_method": "Clarabel", **tolerances(tolerance)}
    return {
        "diffcp, LSQR": ("diffcp", "DIFFCP", clarabel),
        "diffcp, dense": ("diffcp", "DIFFCP", clarabel | {"mode": "dense"}),
        "Moreau": ("moreau", "MOREAU", {"ipm_settings": tolerances(tolerance)}),
    }


def gradients(quick):
    common.require("cvxpy", "clarabel")
    from benches import conic

    count, sample, repeats = (4, 2, 1) if quick else (256, 16, 2)
    model, rng = jaxeq.prepare("ieee33-4"), np.random.default_rng(0)
    case, points = model.case, rng.uniform([8, 16], [12, 24], (count, 2))
    weights = rng.uniform(0.5, 1.5, len(case.prosumers))
    cases = [scenario(case, point) for point in points[:sample]]
    exact, routes = conic.exact_answers(cases)
    slopes = central_differences(case, routes, points[:sample], weights)
    tolerance = conic.loosest(conic.Sample(cases, routes).clarabel, exact)

    @jax.vmap
    def prices_of(point):
        result = model.solve(value_of_time=point[0], charge_kwh=point[1])
        return jnp.where(result.converged, result.prices, jnp.nan)

    def measure(function, batch, times):
        on_device = jnp.asarray(points[:batch])
        run = timed(lambda: function(on_device), times)
        return run._replace(seconds=run.seconds / batch)

    functions = jax.jit(prices_of), jax.jit(with_gradient(prices_of, weights))
    # In turns, so that a machine whose speed drifts treats both alike.
    turns = [[measure(function, count, 1) for function in functions] for _ in range(15 * repeats)]
    values, ours = (
        runs[0]._replace(seconds=np.median([run.seconds for run in runs]))
        for runs in zip(*turns, strict=True)
    )

    def report(label, run, gradient, prices):
        price_error = np.abs(prices[:sample] - exact.prices).max()
        times = f"{run.compile_seconds:.1f}", f"{1e3 * run.seconds:.3f}", f"{run.seconds / ours.seconds:.2f}"
        errors = "", ""
        if gradient is not None:
            relative = np.abs(gradient[:sample] - slopes).max(axis=1) / np.abs(slopes).max()
            errors = f"{np.median(relative):.1e}", f"{relative.max():.1e}"
        row(label, len(prices), *times, f"{price_error:.1e}", *errors)

    times = "Compile, s", "ms a scenario", "Time over jaxeq's"
    header("Solver", "Batch", *times, "Price error, $/kWh", "Gradient error, median", "Worst")
    report("jaxeq, values alone", values, None, values.result)
    report("jaxeq", ours, *ours.result)
    peer_seconds, notes = {}, []
    for label, (package, solver, arguments) in peers(tolerance).items():
        try:
            common.require("cvxpylayers", package)
        except common.Missing as reason:
            notes.append(f"{label} is skipped: {reason}.")
            continue
        function = with_gradient(layer(case, routes, solver, arguments), weights)
        if package == "diffcp":  # It cannot be traced.
            run = measure(function, sample, repeats)
        else:
            run = measure(jax.jit(function), count, repeats)
        peer_seconds[label] = run.seconds
        report(f"cvxpylayers, {label}", run, *run.result)

    print(f"\nErrors are on the first {sample} scenarios, against Clarabel at 1e-12. Those of gradients are")
    print(f"against its central differences with a step of {STEP:g}, relative to the largest derivative.")
    print(f"The peers have {len(routes)} routes and a tolerance of {tolerance:.0e}.", *notes)
    solved = all(np.isfinite(part).all() for part in ours.result)
    ratio = ours.seconds / values.seconds
    print(verdict(f"Gradients take {ratio:.2f} times the values' time; at most 1.3", solved and ratio <= 1.3))
    if peer_seconds:
        fastest = min(peer_seconds, key=peer_seconds.get)
        print(f"The fastest peer, {fastest}, takes {peer_seconds[fastest] / ours.seconds:.0f} times as long.")


def damping(quick):
    """Why two peers' gradients are wrong: diffcp's dense system, solved by damped least squares."""
    common.require("cvxpy", "clarabel", "cvxpylayers", "diffcp")
    from diffcp import _diffcp

    from benches import conic

    case, rng = jaxeq.load("ieee33-4"), np.random.default_rng(0)
    points, weights = rng.uniform([8, 16], [12, 24], (1 if quick else 4, 2)), rng.uniform(0.5, 1.5, 4)
    routes = conic.exact_answers([scenario(case, point) for point in points])[1]
    slopes = central_differences(case, routes, points, weights)
    function, spectra = with_gradient(layer(case, routes, *peers(1e-8)["diffcp, dense"][1:]), weights), []
    header("Damping", "Gradient error, median", "Worst")
    for weight in (1e-8, 1e-10, 1e-12):

        def damped(_, transposed, rhs, weight=weight):
            left, values, right = np.linalg.svd(transposed)
            spectra.append(values)
            return right.T @ (values / (values**2 + weight) * (left.T @ rhs))

        with mock.patch.object(_diffcp, "_solve_adjoint_derivative_dense", damped):
            errors = np.abs(function(jnp.asarray(points))[0] - slopes).max(axis=1) / np.abs(slopes).max()
        row(f"{weight:.0e}", f"{np.median(errors):.1e}", f"{errors.max():.1e}")
    real = spectra[-1][spectra[-1] > 1e-10]
    print(f"\nSingular values: {real[0]:.2g} to {real[-1]:.1g}, and {len(spectra[-1]) - len(real)} zeros.")


if __name__ == "__main__":
    common.main(
        __doc__,
        {"gradients": gradients, "damping": damping},
        ("cvxpy", "clarabel", "cvxpylayers", "diffcp", "moreau"),
    )
