"""Size a battery by gradient descent, over days of a real year.

Sun, wind and load are SimBench's profiles for 2016 (simbench.de, under the Open Database License), read from
its package. The tariff, the traffic and the battery's price are stylised. The size that is best for the whole
system makes the day's potential and the battery's own daily cost least together.
"""

import argparse
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from matplotlib.figure import Figure

import jaxeq

DAILY_COST = np.array([110.0, 60.0])  # $ a day, for each MWh and each MW
SOURCES = {"P1": "PV1", "P2": "WP4", "P3": "PV3", "P4": "PV4"}  # each prosumer's profile in SimBench


def main(out: Path, small: bool = False) -> dict[str, np.ndarray]:
    """Return the best MWh and MW, the $ a day that they save, and the savings of sizes nearby."""
    jax.config.update("jax_enable_x64", True)
    days, steps = (4, 40) if small else (24, 80)
    case, profiles = jaxeq.load("ieee33-day"), simbench_days(days)
    convex = replace(case.grid, power_flow="cone")  # So the cost is convex in the size.
    model = jaxeq.prepare(replace(case, grid=convex, batteries=case.batteries[:1])).cover(profiles=profiles)

    def daily_cost(size: jax.Array) -> jax.Array:
        """The mean over the days. Infinite if a solve fails."""

        def potential(day: dict[str, jax.Array]) -> jax.Array:
            result = model.solve(profiles=day, battery_energy_mwh=size[0], battery_power_mw=size[1])
            return jnp.where(result.converged, result.potential, jnp.inf)

        return jax.vmap(potential)(profiles).mean() + DAILY_COST @ size

    cost_and_gradient = jax.jit(jax.value_and_grad(daily_cost))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps), b1=0.7, b2=0.9)
    logarithm = jnp.log(jnp.array([1.0, 0.25]))  # Steps in the logarithm keep the size positive.
    state, costs, sizes = optimiser.init(logarithm), [], []
    for _ in range(steps):
        sizes.append(np.exp(logarithm))
        cost, gradient = cost_and_gradient(sizes[-1])
        costs.append(float(cost))
        update, state = optimiser.update(gradient * sizes[-1], state)
        logarithm += update
    if not np.isfinite(costs).all():
        raise SystemExit("A day did not converge, so the costs cannot be compared.")

    best, without = sizes[np.argmin(costs)], float(cost_and_gradient(np.zeros(2))[0])
    others = [best * [a, b] for a in (0.8, 1, 1.25) for b in (0.8, 1, 1.25) if (a, b) != (1, 1)]
    nearby = np.array([without - cost_and_gradient(size)[0] for size in others])
    savings = without - np.array(costs)
    print(f"{best[0]:.2f} MWh and {best[1]:.2f} MW save ${savings.max():.2f} a day, over {days} days.")
    print(f"With either a quarter larger or a fifth smaller, they save at most ${nearby.max():.2f}.")
    out.mkdir(parents=True, exist_ok=True)
    draw(np.array(sizes), savings).savefig(out / "size_battery.png", dpi=150)
    return {"size": best, "saving": savings.max(), "nearby": nearby}


def simbench_days(count: int) -> dict[str, np.ndarray]:
    """Columns of the case's profiles, [days, 24], for days that are spread evenly over the year."""
    package = find_spec("simbench")
    if package is None or package.origin is None:
        raise SystemExit("This example reads SimBench's profiles. Install them with `pip install simbench`.")
    folder = Path(package.origin).parent / "networks" / "1-complete_data-mixed-all-0-sw"
    output = pd.read_csv(folder / "RESProfile.csv", sep=";", usecols=list(SOURCES.values()))
    load = pd.read_csv(folder / "LoadProfile.csv", sep=";", usecols=["mv_semiurb_pload"]).mv_semiurb_pload
    columns = {f"renewable_mw_factor.{prosumer}": output[name] for prosumer, name in SOURCES.items()}
    columns["load_scale"] = load / load.max()
    chosen = ((np.arange(count) + 0.5) * 366 / count).astype(int)
    hourly = {name: values.to_numpy().reshape(366, 24, 4).mean(axis=2) for name, values in columns.items()}
    return {name: np.maximum(values[chosen], 0.0) for name, values in hourly.items()}


def draw(sizes: np.ndarray, savings: np.ndarray) -> Figure:
    """The descent, in the saving and in the size."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    descent, path = figure.subplots(1, 2)
    descent.plot(savings)
    descent.set(xlabel="Adam step", ylabel="saving after the battery's cost, $ a day")
    path.plot(*sizes.T, marker=".")
    path.plot(*sizes[savings.argmax()], "k*", markersize=12, label="best")
    path.set(xlabel="energy, MWh", ylabel="power, MW")
    path.legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the figure")
    main(parser.parse_args().out)
