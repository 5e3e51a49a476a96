"""Every input that a case admits, profiles included: random scenarios, and finite differences in each."""

import jax
import numpy as np

from jaxeq.overrides import OVERRIDES, lacks, own_values
from jaxeq.profiles import profile_columns

FIELDS = ("prices", "charging_mw", "generated_mw", "link_flows", "station_flows", "travel_cost", "potential")
STEPS = (1e-4, 1e-6)


def inputs(case):
    """Every override at the case's own value. What a column gives outright is left to `profiles`."""
    outright = {column.override for column in profile_columns(case) if not column.factor}
    values = {
        name: own_values(case, name) for name in OVERRIDES if not lacks(case, name) and name not in outright
    }
    values = {name: value for name, value in values.items() if value.any() or name == "station_markup"}
    return values | (
        {"profiles": dict(case.periods.profiles)} if case.periods and case.periods.profiles else {}
    )


def _by_fuel(case, shares):
    """[..., classes] The total of each class's fuel."""
    fuel = np.array([each.electric for each in case.classes])
    return shares @ (fuel[:, None] == fuel)


def scenarios(case, count, rng, spreads=(0.1, 0.3, 0.5)):
    """Valid overrides in which every entry of every input moves, by up to each of the `spreads` in turn."""
    widths, own = np.resize(spreads, count), inputs(case)

    def factor(shape):
        return 1 + (widths * rng.uniform(-1, 1, (*shape[::-1], count))).T

    tariff = factor(())  # One for both of the substation's prices, which must stay in order.
    drawn = {name: value * factor(value.shape) for name, value in own.items() if name != "profiles"}
    by_column = "import_price" not in own and "export_price_factor" in own.get("profiles", ())
    prices = {"import_price": tariff, "export_price": np.ones(count) if by_column else tariff}
    drawn |= {name: own[name] * prices[name] for name in prices.keys() & own}
    drawn["station_markup"] += 0.1 * (factor((len(case.stations),)) - 1)
    floors = {
        "max_elastic_mw": [prosumer.min_elastic_mw for prosumer in case.prosumers],
        "generator_max_mw": [2 * generator.min_mw for generator in case.generators],
    }
    drawn |= {name: np.maximum(drawn[name], least) for name, least in floors.items() if name in drawn}
    if "ev_share" in drawn:
        drawn["ev_share"] = np.minimum(drawn["ev_share"], 1.0)
    if "class_share" in drawn:
        drawn["class_share"] /= _by_fuel(case, drawn["class_share"])
    if "profiles" in own:
        trade = {"import_price": tariff[:, None], "export_price_factor": tariff[:, None] if by_column else 1}
        drawn["profiles"] = {
            name: np.tile(column, (count, 1)) * trade.get(name, np.sqrt(factor(column.shape)))
            for name, column in own["profiles"].items()
        }
    return drawn


def with_slopes(model):
    """From values and a direction, as `inputs` gives them, to the result and its derivative."""

    def solve(values):
        return model.solve(tolerance=1e-11, **values)

    compiled = jax.jit(lambda values, direction: jax.jvp(solve, (values,), (direction,)))
    return lambda values, direction: jax.device_get(compiled(values, direction))


def slope_errors(case, solve, seed=0):
    """{(input, field): error} of `solve`'s derivative against central differences, along a random direction.

    An error is relative to the largest quotient plus a thousandth of the field's size. A pair at a kink,
    where the two one-sided quotients differ, is left out. A slight kink can hide within the first step, so
    an input with an error above 1e-4 is tried again with the second, which is noisier. The smaller stands.
    """
    base, rng, errors = inputs(case), np.random.default_rng(seed), {}
    for name, value in base.items():
        direction = jax.tree.map(lambda v: v * rng.uniform(0.5, 1, v.shape), value)
        if name == "station_markup":
            direction = rng.uniform(0, 0.1, value.shape)
        if name == "class_share":
            direction -= value * _by_fuel(case, direction)
        found = _errors_along(solve, base, name, direction, STEPS[0])
        if max(found.values(), default=0.0) > 1e-4:
            again = _errors_along(solve, base, name, direction, STEPS[1])
            found = {field: min(error, again.get(field, error)) for field, error in found.items()}
        errors |= {(name, field): error for field, error in found.items()}
    return errors


def _errors_along(solve, base, name, direction, step):
    zero, results, errors = jax.tree.map(np.zeros_like, base), [], {}
    for length in (-step, step, 0.0):
        moved = jax.tree.map(lambda v, d, length=length: np.asarray(v + length * d), base[name], direction)
        result, slope = solve(base | {name: moved}, zero | {name: jax.tree.map(np.asarray, direction)})
        results.append(result)
    for field in FIELDS if all(result.converged for result in results) else ():
        low, high, middle = (getattr(result, field) for result in results)
        if middle is None:
            continue
        before, after = (middle - low) / step, (high - middle) / step
        size = np.abs(before + after).max() / 2 + 1e-3 * (np.abs(middle).max() + 1)
        if np.abs(after - before).max() < 0.01 * size:
            error = np.abs(getattr(slope, field) - (before + after) / 2).max() / size
            errors[field] = float(np.nan_to_num(error, nan=np.inf))
    return errors
