"""Choose road tolls by gradient descent, to lower the total cost of the roads and the feeder together.

Tolls and charging bills only move money between parties, so the total leaves them out.
Many sets of tolls give the same flows and cost, and the descent finds one of them.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxeq


def main(out: Path, small: bool = False) -> dict[str, float]:
    """Return the total cost in $ without tolls, with the best tolls found, and at its lower bound."""
    jax.config.update("jax_enable_x64", True)
    model, steps = jaxeq.prepare("ieee33-4"), 60 if small else 300
    case = model.case

    def total_cost(tolls: jax.Array) -> jax.Array:
        """Drivers' time and imported power, less the prosumers' utility. Infinite if the solve fails."""
        result = model.solve(link_toll=tolls)
        transfers = tolls @ result.link_flows + 1000 * result.prices @ result.charging_mw
        imports = 1000 * case.substation.import_price * result.import_mw
        return jnp.where(result.converged, result.travel_cost - transfers + imports - result.utility, jnp.inf)

    cost_and_gradient = jax.jit(jax.value_and_grad(total_cost))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    tolls = jnp.zeros(len(case.roads.network.tail))
    state, costs, tried = optimiser.init(tolls), [], []
    for _ in range(steps):
        cost, gradient = cost_and_gradient(tolls)
        costs.append(float(cost))
        tried.append(tolls)
        update, state = optimiser.update(gradient, state)
        tolls = jnp.maximum(tolls + update, 0.0)  # No road pays its drivers.

    outcome = {"untolled": costs[0], "tolled": min(costs), "bound": least_cost(case)}
    print(", ".join(f"{name}: ${cost:,.0f}" for name, cost in outcome.items()))
    out.mkdir(parents=True, exist_ok=True)
    draw(case, costs, outcome["bound"], tried[np.argmin(costs)]).savefig(out / "design_tolls.png", dpi=150)
    return outcome


def least_cost(case: jaxeq.Case) -> float:
    """The cost if a planner routed every driver, which no tolls can beat.

    With each delay t replaced by its marginal cost (x t)', the game's potential is the total cost.
    """
    network = case.roads.network
    roads = replace(case.roads, network=replace(network, b=network.b * (1 + network.power)))
    stations = tuple(replace(station, max_wait_min=4 * station.max_wait_min) for station in case.stations)
    return float(jaxeq.solve(replace(case, roads=roads, stations=stations)).potential)


def draw(case: jaxeq.Case, costs: list[float], bound: float, tolls: jax.Array) -> Figure:
    """The descent, and the tolls that it found."""
    figure, network = Figure(figsize=(10, 3.6), layout="constrained"), case.roads.network
    descent, bars = figure.subplots(1, 2)
    descent.plot(costs, label="with tolls")
    descent.axhline(bound, color="black", linestyle="--", linewidth=1, label="a planner routes every driver")
    descent.set(xlabel="Adam step", ylabel="total cost, $")
    descent.legend(frameon=False)
    bars.bar([f"{tail} → {head}" for tail, head in zip(network.tail, network.head, strict=True)], tolls)
    bars.set(xlabel="link", ylabel="toll, $")
    bars.tick_params(axis="x", rotation=90)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the figure")
    main(parser.parse_args().out)
