"""Set one operator's markups for most revenue by gradients, and check them against a grid search.

The operator runs two of the eight stations. A higher markup earns more on each kWh, and sends drivers to its
rivals or to charge elsewhere. Revenue need not be concave in the markups, which is why the grid is worth
having.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

import jaxeq

OWN = ("CS5", "CS6")
HIGHEST = 0.3  # $/kWh
CLASSES = (
    jaxeq.DriverClass(name="commuters", electric=True, share=0.7, elsewhere_price=0.75, choice_spread=0.8),
    jaxeq.DriverClass(name="vans", electric=True, share=0.3, charge_kwh=35.0, choice_spread=2.0),
)


def main(out: Path, small: bool = False) -> dict[str, np.ndarray]:
    """Return the best markups and their revenue in $ an hour, by gradients and on the grid."""
    jax.config.update("jax_enable_x64", True)
    case = replace(jaxeq.load("ieee33-4"), classes=CLASSES)
    to_stations = np.array([[station.name == name for station in case.stations] for name in OWN], float)
    kwh = np.array([each.charge_kwh or case.drivers.charge_kwh for each in case.classes])

    def revenue(result: jaxeq.Equilibrium, markups: jax.Array) -> jax.Array:
        """Of one scenario or of many. NaN where the solve fails."""
        takings = ((kwh @ result.class_station_flows) * markups).sum(axis=-1)
        return jnp.where(result.converged, takings, jnp.nan)

    ticks = np.linspace(0, HIGHEST, 11 if small else 61)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    model = jaxeq.prepare(case).cover(station_markup=grid[:: len(ticks) // 2] @ to_stations)

    @jax.jit
    @jax.value_and_grad
    def loss(own: jax.Array) -> jax.Array:
        return -revenue(model.solve(station_markup=own @ to_stations), own @ to_stations)

    path = [np.zeros(2)]
    found = minimize(loss, path[0], jac=True, method="SLSQP", bounds=[(0, HIGHEST)] * 2, callback=path.append)
    on_grid = np.asarray(revenue(model.sweep(station_markup=grid @ to_stations), grid @ to_stations))
    if not (found.success and np.isfinite(on_grid).all()):
        raise SystemExit("A solve did not converge, so the revenues cannot be compared.")

    best = grid[on_grid.argmax()]
    print(f"By gradients, in {found.nfev} solves: {found.x.round(4)} $/kWh earn ${-found.fun:.2f} an hour.")
    print(f"On the grid, in {len(grid):,} solves: {best.round(4)} $/kWh earn ${on_grid.max():.2f} an hour.")
    out.mkdir(parents=True, exist_ok=True)
    draw(ticks, on_grid, np.array(path)).savefig(out / "set_markups.png", dpi=150)
    return {"markups": found.x, "revenue": -found.fun, "grid_markups": best, "grid_revenue": on_grid.max()}


def draw(ticks: np.ndarray, on_grid: np.ndarray, path: np.ndarray) -> Figure:
    """The grid's revenues, and the path of the gradient method over them."""
    figure = Figure(figsize=(6, 4.6), layout="constrained")
    axes = figure.subplots()
    filled = axes.contourf(ticks, ticks, on_grid.reshape(len(ticks), -1), levels=20)
    figure.colorbar(filled, label="revenue, $ an hour")
    axes.plot(*path.T, color="white", marker=".")
    axes.plot(*path[-1], "r*", markersize=12)
    axes.set(xlabel=f"markup at {OWN[0]}, $/kWh", ylabel=f"markup at {OWN[1]}, $/kWh")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the figure")
    main(parser.parse_args().out)
