"""`jaxeq.torch` on ieee33-4, against the same batch in JAX and against cvxpylayers' PyTorch layer.

Run as `python -m benches.pytorch`. The scenarios and the loss are those of `benches.gradients`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxeq
from benches import common
from benches.common import clock, header, row, verdict
from benches.gradients import central_differences, layer, peers, scenario, with_gradient

LOW, HIGH = [8.0, 16.0], [12.0, 24.0]


def our_layer(model):
    solve = jaxeq.torch.Layer(model)
    return lambda points: solve(value_of_time=points[:, 0], charge_kwh=points[:, 1]).prices


def torch_gradient(prices_of, points, weights):
    import torch

    points = torch.tensor(points, requires_grad=True)
    (prices_of(points) @ torch.tensor(weights)).sum().backward()
    return points.grad.numpy()


def medians(functions, turns):
    """Each one's seconds. In turns, so that a machine whose speed drifts treats all alike."""
    return np.median([[clock(function)[1] for function in functions] for _ in range(1 + turns)][1:], axis=0)


def overhead(quick):
    """Values and gradients of one batch, through PyTorch and in JAX alone."""
    common.require("torch")
    model, rng = jaxeq.prepare("ieee33-4"), np.random.default_rng(0)
    weights, ours, ratios = rng.uniform(0.5, 1.5, 4), our_layer(model), []

    @jax.vmap
    def prices_of(point):
        result = model.solve(value_of_time=point[0], charge_kwh=point[1])
        return jnp.where(result.converged, result.prices, 0.0)

    in_jax = jax.jit(with_gradient(prices_of, weights))
    header("Batch", "JAX, ms", "PyTorch, ms", "Ratio", "Largest difference in the gradient")
    for count in (4,) if quick else (32, 256, 2048):
        points = rng.uniform(LOW, HIGH, (count, 2))
        functions = (lambda p=points: in_jax(p)[0]), (lambda p=points: torch_gradient(ours, p, weights))
        theirs, mine = medians(functions, 1 if quick else 41)
        ratios.append(mine / theirs)
        difference = np.abs(functions[0]() - functions[1]()).max()
        row(count, f"{1e3 * theirs:.1f}", f"{1e3 * mine:.1f}", f"{ratios[-1]:.2f}", f"{difference:.0e}")
    print("\n" + verdict(f"The worst ratio is {max(ratios):.2f}; at most 1.2", max(ratios) <= 1.2))


def training(quick):
    """One step of Adam for a small network whose outputs are each scenario's ω and E_b."""
    common.require("torch", "cvxpy", "clarabel", "cvxpylayers")
    import torch

    from benches import conic

    count, sample = (4, 2) if quick else (256, 8)
    model, rng = jaxeq.prepare("ieee33-4"), np.random.default_rng(0)
    case, points, weights = model.case, rng.uniform(LOW, HIGH, (sample, 2)), rng.uniform(0.5, 1.5, 4)
    cases = [scenario(case, point) for point in points]
    exact, routes = conic.exact_answers(cases)
    slopes = central_differences(case, routes, points, weights)
    tolerance = conic.loosest(conic.Sample(cases, routes).clarabel, exact)
    features, (low, high) = torch.tensor(rng.normal(size=(count, 8))), torch.tensor([LOW, HIGH]).double()

    def stepper(prices_of):
        torch.manual_seed(0)
        layers = torch.nn.Linear(8, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2), torch.nn.Sigmoid()
        network = torch.nn.Sequential(*layers).double()
        optimiser = torch.optim.Adam(network.parameters())

        def step():
            optimiser.zero_grad()
            (prices_of(low + (high - low) * network(features)) - 0.43).square().mean().backward()
            optimiser.step()

        return step

    layers = {"jaxeq": our_layer(model)}
    for label, (package, solver, arguments) in peers(tolerance).items():
        if common.version(package):
            layers[f"cvxpylayers, {label}"] = layer(case, routes, solver, arguments, "torch")
    header("Layer", f"ms a step of {count}", "Time over jaxeq's", "Gradient error, median")
    seconds = {}
    for label, prices_of in layers.items():
        (seconds[label],) = medians([stepper(prices_of)], 21 if label == "jaxeq" and not quick else 1)
        errors = (
            np.abs(torch_gradient(prices_of, points, weights) - slopes).max(axis=1) / np.abs(slopes).max()
        )
        ratio = seconds[label] / seconds["jaxeq"]
        row(label, f"{1e3 * seconds[label]:,.0f}", f"{ratio:.0f}", f"{np.median(errors):.1e}")
    print(f"\nErrors are on {sample} scenarios, against central differences of Clarabel at 1e-12.")
    print(f"The peers have {len(routes)} routes and a tolerance of {tolerance:.0e}.")


def day(quick):
    """`gradcheck` on ieee33-day, in a profile and in the batteries' sizes."""
    common.require("torch")
    import torch

    solve = jaxeq.torch.Layer("ieee33-day", ("prices", "stored_mwh"))
    sun = np.outer([1.0, 0.6], solve.model.case.periods.profiles["renewable_mw_factor.P3"] + 0.05)
    inputs = [torch.tensor(values, requires_grad=True) for values in (sun, np.array([4.1, 6.2]))]

    def fields(sun, sizes):
        output = solve(profiles={"renewable_mw_factor.P3": sun}, battery_energy_mwh=sizes)
        assert output.converged.all()
        return output[:2]

    passed = torch.autograd.gradcheck(fields, inputs, fast_mode=quick, raise_exception=False)
    print(verdict("It passes gradcheck", passed))


if __name__ == "__main__":
    common.main(
        __doc__,
        {"overhead": overhead, "training": training, "day": day},
        ("torch", "cvxpylayers", "diffcp", "moreau"),
    )
