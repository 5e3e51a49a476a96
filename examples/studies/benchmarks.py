"""Section IV-D: the paper's benchmarks B1, B2 and B3, and its MILP."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import jaxeq
from studies.folder import Folder, panels

MILP_SECONDS = 20.0


def best_response(out: Folder) -> None:
    """B1 against `splitting`, on the case and with fewer EVs and wider voltage limits (IV-D, Fig. 9)."""
    case = jaxeq.load("ieee33-4")
    widened = replace(case, grid=replace(case.grid, min_voltage=0.7, max_voltage=1.3)).with_overrides(
        ev_share=0.03
    )
    rows, results = [], {}
    for setting, subject in (("as bundled", case), ("widened", widened)):
        exact = jaxeq.solve(subject)
        results[setting] = {
            "best-response": jaxeq.solve(subject, "best-response", throw=False),
            "splitting": jaxeq.solve(subject, "splitting", history=True, throw=False),
        }
        rows += [
            {"setting": setting, "method": method, "rounds": int(result.iterations)}
            | verdict(result, exact)
            | {"period": float((result.details or {}).get("period", np.nan))}
            for method, result in results[setting].items()
        ]
    out.table("outcomes", rows)

    figure, grid = panels(2, 2)
    names = [prosumer.name for prosumer in case.prosumers]
    for (upper, lower), (method, result) in zip(grid.T, results["widened"].items(), strict=True):
        for axes, field, label in (
            (upper, "prices", "price, $/kWh"),
            (lower, "charging_mw", "charging load, MW"),
        ):
            history = result.history[field][:40]
            axes.plot(np.arange(len(history)) + 1, history, ".-", label=names)
            axes.set(xlabel="round", ylabel=label)
            axes.locator_params(axis="x", integer=True)
        upper.set_title(f"{method}: {jaxeq.Status(result.status).word} in round {result.iterations}")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    out.figure("oscillation", figure)


def milps(out: Folder) -> None:
    """B2 and the paper's MILP, beside the exact MILP (IV-D)."""
    case = jaxeq.load("ieee33-4")
    exact, rows = jaxeq.solve(case), []
    for method in ("milp-kkt", "milp-mccormick", "milp"):
        result = solve_milp(case, method)
        figures = {key: float(result.details.get(key, np.nan)) for key in ("cone_error", "seconds")}
        rows.append({"method": method} | verdict(result, exact) | figures)
    out.table("methods", rows)


def partial_sharing(out: Folder) -> None:
    """B3, in which prosumer 4 does not trade, against full sharing (IV-D, Tables III and IV, Fig. 10)."""
    figure, axes = panels(1, 1)
    totals, prices, flows = [], {}, {}
    for name, label, shift in (("ieee33-4-partial", "B3", -0.2), ("ieee33-4", "full sharing", 0.2)):
        case = jaxeq.load(name)
        result = jaxeq.solve(case)
        totals.append(
            {
                "market": label,
                "utility_usd": float(result.utility),
                "travel_cost_usd": float(result.travel_cost),
                "import_cost_usd": 1000 * case.substation.import_price * result.import_mw,
                "potential_usd": float(result.potential),
            }
        )
        prices[label], flows[label] = result.prices, result.station_flows
        axes.bar(np.arange(len(case.stations)) + shift, result.station_flows, 0.4, label=label)
    stations = [station.name for station in case.stations]
    axes.set(xticks=range(len(stations)), xticklabels=stations, ylabel="EVs charging, veh/h")
    axes.legend(frameon=False)
    out.table("totals", totals)
    out.table("prices", {"prosumer": [prosumer.name for prosumer in case.prosumers]} | prices)
    out.table("station_flows", {"station": stations} | flows)
    out.figure("station_flows", figure)


def solve_milp(case: jaxeq.Case, method: str, **options: Any) -> jaxeq.Equilibrium:
    """A MILP's point within the time limit. The tables give its error, so its own warning is left out."""
    with warnings.catch_warnings(action="ignore", category=jaxeq.JaxeqWarning):
        return jaxeq.solve(case, method, throw=False, time_limit=MILP_SECONDS, **options)


def verdict(result: jaxeq.Equilibrium, exact: jaxeq.Equilibrium) -> dict[str, Any]:
    """How a method ended and, if with an answer, its largest price error."""
    error = np.abs(result.prices - exact.prices).max() if result.converged else np.nan
    return {"status": jaxeq.Status(result.status).word, "price_error_usd_per_kwh": error}
