"""Comparisons that several test files and benchmarks share."""

import warnings
from dataclasses import replace

import jax
import numpy as np

import jaxeq
from jaxeq.case import OVERRIDES

BUNDLED = ["ieee33-4", "ieee33-4-partial", "ieee33-4-preferences", "ieee33-8", "ieee123-16"]
CONTINUOUS = [
    "prices",
    "elastic_mw",
    "shared_mw",
    "charging_mw",
    "link_flows",
    "link_times",
    "station_flows",
    "queue_min",
    "voltages",
    "bus_prices",
    "import_mw",
    "utility",
    "travel_cost",
    "potential",
]


def close(actual, desired, atol, rtol=0.0, name=""):
    np.testing.assert_allclose(actual, desired, rtol=rtol, atol=atol, equal_nan=False, err_msg=name)


def quietly(function, *arguments, **options):
    """Call it without the warning of a loose cone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxeq.JaxeqWarning)
        return function(*arguments, **options)


def on_the_cone(case):
    """The case under the relaxation alone, which is what the convex reference solves."""
    return replace(case, grid=replace(case.grid, power_flow="cone"))


def own_values(case):
    """Every override that the case admits, at the case's own value."""
    links = case.roads.network.capacity
    values = {
        "demand_scale": case.roads.demand_scale,
        "station_capacity": [station.capacity for station in case.stations],
        "link_capacity": links,
        "link_toll": 0 * links if case.roads.link_toll is None else case.roads.link_toll,
        "load_scale": 1.0,
    }
    values |= vars(case.drivers) | {
        name: getattr(case.substation, name) for name in ("import_price", "export_price")
    }
    values |= {
        name: [getattr(p, name) for p in case.prosumers]
        for name, kind in OVERRIDES.items()
        if kind == "prosumer"
    }
    return {name: np.array(value, float) for name, value in values.items() if value is not None}


def derivative_errors(model, seed=0, fields=CONTINUOUS):
    """{(override, field): error} of `jvp` against central differences, along a random direction.

    An error is relative to the largest quotient plus a thousandth of the field's size.
    A pair at a kink, where the two one-sided
    quotients differ, is left out. Entries at zero move only upwards, by a second-order one-sided quotient.
    """
    base, random, step = own_values(model.case), np.random.default_rng(seed), 1e-4
    if model.case.preferences:  # Where drivers of unequal weights share untolled routes, a toll has a kink.
        base["link_toll"] = base["link_toll"] + random.uniform(0.01, 0.02, base["link_toll"].shape)
    lowest = {name: 0 if (value == 0).any() else -1 for name, value in base.items()}
    zero, points, directions = jax.tree.map(np.zeros_like, base), [], []
    for name, value in base.items():
        direction = random.uniform(0.5, 1, value.shape) * np.where(value == 0, 0.01, value)
        points += [base | {name: value + (lowest[name] + i) * step * direction} for i in range(3)]
        directions += [zero | {name: direction}] * 3

    def stacked(rows):
        rows = rows + rows[:1] * (
            3 * max(len(base), 15) - len(rows)
        )  # One batch size, whatever the case admits.
        return jax.tree.map(lambda *values: np.stack(values), *rows)

    solve = jax.vmap(lambda values: model.solve(tolerance=1e-11, **values))
    results, slopes = jax.device_get(jax.jvp(solve, (stacked(points),), (stacked(directions),)))
    errors = {}
    for i, name in enumerate(base):
        for field in fields if results.converged[3 * i : 3 * i + 3].all() else ():
            low, middle, high = getattr(results, field)[3 * i : 3 * i + 3]
            before, after = (middle - low) / step, (high - middle) / step
            quotient = (before + after) / 2 if lowest[name] else (3 * before - after) / 2
            size = np.abs(quotient).max() + 1e-3 * (np.abs(middle).max() + 1)
            if np.abs(after - before).max() < 0.01 * size:
                error = np.abs(getattr(slopes, field)[3 * i - lowest[name]] - quotient).max() / size
                errors[name, field] = np.nan_to_num(error, nan=np.inf)
    return errors
