"""Recover the value of time ω and the charge E_b from noisy prices and traffic counts.

The fit is Gauss-Newton, whose Jacobian is `jax.jacfwd` of the equilibrium. It also gives standard errors.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxeq

PRICE_NOISE, STATION_NOISE, LINK_NOISE = 0.002, 3.0, 30.0  # standard deviations: $/kWh, veh/h, veh/h
FIRST_GUESS = (16.0, 12.0)
LABELS = ("value of time ω, $/h", "charge E_b, kWh")


def main(out: Path, small: bool = False) -> dict[str, np.ndarray]:
    """Return the truth, the estimate and its standard errors, each as (ω, E_b)."""
    jax.config.update("jax_enable_x64", True)
    model, rng = jaxeq.prepare("ieee33-4"), np.random.default_rng(0)
    truth = np.array([model.case.drivers.value_of_time, model.case.drivers.charge_kwh])
    demand_scales = rng.uniform(0.7, 1.1, 16 if small else 96)  # one for each observed hour, and known

    def readings(unknowns: jax.Array, demand_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One hour's readings in units of their noise, once to differentiate and once to keep."""
        result = model.solve(value_of_time=unknowns[0], charge_kwh=unknowns[1], demand_scale=demand_scale)
        seen = jnp.concatenate(
            [
                result.prices / PRICE_NOISE,
                result.station_flows / STATION_NOISE,
                result.link_flows / LINK_NOISE,
            ]
        )
        return jnp.where(result.converged, seen, 0.0), jnp.where(result.converged, seen, jnp.nan)

    predict = jax.jit(jax.vmap(jax.jacfwd(readings, has_aux=True), in_axes=(None, 0)))
    _, exact = predict(truth, demand_scales)
    observed = exact + rng.normal(size=exact.shape)

    path = [np.array(FIRST_GUESS)]
    for _ in range(10):
        jacobian, predicted = jax.device_get(predict(path[-1], demand_scales))
        misfit = np.asarray(observed) - predicted
        jacobian, misfit = (
            jacobian[np.isfinite(misfit)],
            misfit[np.isfinite(misfit)],
        )  # Failed hours drop out.
        step = np.linalg.lstsq(jacobian, misfit)[0]
        path.append(path[-1] + np.clip(step, -path[-1] / 3, path[-1] / 3))  # The slopes hold only nearby.
    error = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))

    for label, true, found, spread in zip(LABELS, truth, path[-1], error, strict=True):
        print(f"{label}: {found:.2f} ± {spread:.2f}, truly {true:.2f}")
    out.mkdir(parents=True, exist_ok=True)
    draw(np.array(path), truth, error).savefig(out / "calibrate.png", dpi=150)
    return {"truth": truth, "estimate": path[-1], "standard_error": error}


def draw(path: np.ndarray, truth: np.ndarray, error: np.ndarray) -> Figure:
    """Each estimate by step, against the truth."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, label, values, true, spread in zip(
        figure.subplots(1, 2), LABELS, path.T, truth, error, strict=True
    ):
        axes.plot(values, "o-", label="estimate")
        axes.axhspan(values[-1] - 2 * spread, values[-1] + 2 * spread, alpha=0.2, label="± 2 standard errors")
        axes.axhline(true, color="black", linestyle="--", linewidth=1, label="truth")
        axes.set(xlabel="Gauss-Newton step", ylabel=label)
        axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the figure")
    main(parser.parse_args().out)
