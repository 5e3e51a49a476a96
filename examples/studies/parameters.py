"""Section IV-F: the impact of parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxeq
from studies.benchmarks import solve_milp, verdict
from studies.folder import Folder, panels
from studies.roads import route_costs

CURVES = {
    "charge_kwh": ("charge $E_b$, kWh", np.linspace(10, 30, 41)),
    "value_of_time": ("value of time ω, $/h", np.linspace(5, 15, 41)),
}
TOTALS = {"utility": "prosumers' utility, $", "travel_cost": "drivers' cost, $"}
TANGENTS = slice(4, None, 8)  # the points of each curve that get one


def partitions(out: Folder) -> None:
    """The McCormick envelope's error by its number of partitions (IV-F-1, Table V)."""
    case = jaxeq.load("ieee33-4")
    exact, rows = jaxeq.solve(case), []
    for count in (5, 8, 10, 20):
        result = solve_milp(case, "milp-mccormick", partitions=count)
        errors = result.details.get("envelope_error", np.full(len(case.prosumers), np.nan))
        rows.append(
            {"partitions": count}
            | verdict(result, exact)
            | {
                f"{p.name}_error_percent": 100 * error
                for p, error in zip(case.prosumers, errors, strict=True)
            }
            | {"seconds": float(result.details["seconds"])}
        )
    out.table("table_v", rows)


def curves(out: Folder) -> None:
    """Utility and cost against E_b and ω, with gradients as tangents (IV-F-2 and 3, Figs. 14 and 15)."""
    model = jaxeq.prepare("ieee33-4")

    def totals(point: dict[str, jax.Array]) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
        result = model.solve(**point)
        values = {total: jnp.where(result.converged, getattr(result, total), jnp.nan) for total in TOTALS}
        return values, values

    slopes_and_values = jax.jit(jax.vmap(jax.jacfwd(totals, has_aux=True)))
    figure, grid = panels(2, 2)
    for column, (name, (label, points)) in zip(grid.T, CURVES.items(), strict=True):
        held = {other: np.full(len(points), getattr(model.case.drivers, other)) for other in CURVES}
        slopes, values = jax.device_get(slopes_and_values(held | {name: points}))
        out.table(name, {name: points} | values | {f"{total}_slope": slopes[total][name] for total in TOTALS})

        reach = np.array([[-0.07], [0.07]]) * np.ptp(points)
        for axes, (total, unit) in zip(column, TOTALS.items(), strict=True):
            x, y, slope = points[TANGENTS], values[total][TANGENTS], slopes[total][name][TANGENTS]
            axes.plot(points, values[total], linewidth=3, alpha=0.5, label="equilibrium")
            axes.plot(x + reach, y + reach * slope, color="C3", linewidth=1.2)
            axes.plot(x, y, ".", color="C3", label="gradient, drawn as a tangent")
            axes.set(xlabel=label, ylabel=unit)
    grid[0, 0].legend(frameon=False)
    out.figure("curves", figure)


def preferences(out: Folder) -> None:
    """All EVs alike (Case0), against most of them weighing time at 0.8 (Case1) (IV-F-4)."""
    flows, routes = {}, []
    for label, name in (("Case0", "ieee33-4"), ("Case1", "ieee33-4-preferences")):
        case = jaxeq.load(name)
        result = jaxeq.solve(case)
        flows[label] = result.station_flows
        routes.append(route_costs(case, result).query("station != ''").assign(case=label))
    out.table("station_flows", {"station": [station.name for station in case.stations]} | flows)
    out.table("routes_t1_t12", pd.concat(routes))
