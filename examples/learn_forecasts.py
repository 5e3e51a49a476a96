"""Train a float32 network through the equilibrium, so that its forecasts of renewables give good prices.

It first learns from forecast error, because a poor forecast can pin prices and so leave them no gradient.
Two copies then train on, for the same steps and hours: one on forecast error still, one on price error.
Two hidden units cannot forecast four sites, and the layer tells its copy which errors matter to the prices.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxeq

SHAPES = {"in": (4, 2), "in_bias": (1, 2), "out": (2, 4), "out_bias": (1, 4)}
BATCH, SWING = 16, 0.6  # hours in a batch; the share by which the weather moves a site's output


def main(out: Path, small: bool = False) -> dict[str, dict[str, float]]:
    """Return the root-mean-square error on held-out hours, by measure and by training loss."""
    jax.config.update("jax_enable_x64", True)
    model, rng = jaxeq.prepare("ieee33-4"), np.random.default_rng(0)
    batches, held_out, steps = (24, 12, 48) if small else (48, 16, 320)
    usual = np.float32([[prosumer.renewable_mw for prosumer in model.case.prosumers]])
    weather, surprise = rng.standard_normal((2, batches, BATCH, usual.size), np.float32)
    output = usual * (1 + SWING * np.tanh(weather + 0.2 * surprise))
    untrained = {name: 0.3 * rng.standard_normal(shape, np.float32) for name, shape in SHAPES.items()}

    def forecast(weights: Any, weather: jax.Array) -> jax.Array:
        hidden = jnp.tanh(weather @ weights["in"] + weights["in_bias"])
        return usual * (1 + SWING * jnp.tanh(hidden @ weights["out"] + weights["out_bias"]))

    def price_loss(renewable_mw: jax.Array, observed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean squared price error in (¢/kWh)², and the prices. Failed hours are masked out."""
        result = jax.vmap(lambda mw: model.solve(renewable_mw=mw))(renewable_mw)
        prices = jnp.where(result.converged[:, None], result.prices, jnp.nan)
        known = jnp.isfinite(prices - observed)
        return jnp.mean(jnp.where(known, 100 * (prices - observed), 0.0) ** 2, where=known), prices

    layer = jax.jit(jax.value_and_grad(price_loss, has_aux=True))  # One program labels, trains and tests.
    observed = [layer(mw, np.zeros(mw.shape))[0][1] for mw in output]

    def train(loss_gradient: Callable[[jax.Array, int], jax.Array], weights: Any, steps: int) -> Any:
        """Adam, given the gradient of a batch's loss in the forecast."""
        optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))
        state, update = optimiser.init(weights), jax.jit(optimiser.update)
        for batch in np.resize(range(held_out, batches), steps):
            mw, pull_back = jax.vjp(forecast, weights, weather[batch])
            change, state = update(pull_back(loss_gradient(mw, batch))[0], state)
            weights = optax.apply_updates(weights, change)
        return weights

    gradients = {
        "forecast error": lambda mw, batch: 2 * (mw - output[batch]) / mw.size,
        "price error": lambda mw, batch: layer(mw, observed[batch])[1],
    }
    start = train(gradients["forecast error"], untrained, 5 * steps)
    errors: dict[str, dict[str, float]] = {"renewables, MW": {}, "prices, ¢/kWh": {}}
    for name, gradient in gradients.items():
        weights = train(gradient, start, steps)
        forecasts = np.array([forecast(weights, hours) for hours in weather[:held_out]])
        losses = [layer(mw, observed[batch])[0][0] for batch, mw in enumerate(forecasts)]
        errors["renewables, MW"][name] = float(np.mean((forecasts - output[:held_out]) ** 2) ** 0.5)
        errors["prices, ¢/kWh"][name] = float(np.mean(losses) ** 0.5)
        print(
            f"trained on {name}:", *(f"{by[name]:.3f} in {unit}" for unit, by in errors.items()), sep="\n  "
        )

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, (unit, by) in zip(figure.subplots(1, 2), errors.items(), strict=True):
        axes.bar_label(axes.bar(list(by), list(by.values()), color=["C7", "C0"]), fmt="%.2f")
        axes.set(xlabel="trained on", ylabel=f"held-out error of {unit}", ymargin=0.1)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "learn_forecasts.png", dpi=150)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the figure")
    main(parser.parse_args().out)
