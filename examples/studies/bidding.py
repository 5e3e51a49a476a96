"""Section IV-C: the distributed market against the central one."""

import numpy as np

import jaxeq
from studies.folder import Folder, panels

SENSITIVITIES = (5.0, 20.0, 100.0)  # m_a, MW per $/kWh
DRAWN = 20.0
MAX_ROUNDS = 400


def run(out: Folder) -> None:
    """Algorithm 1, as printed and with a proximal term, against problem (13) (IV-C, Fig. 8)."""
    case = jaxeq.load("ieee33-4")
    names = [prosumer.name for prosumer in case.prosumers]
    loads = jaxeq.solve(case).charging_mw
    central = jaxeq.share(case, loads)
    figure, grid = panels(2, 2)

    rows = []
    for (upper, lower), variant in zip(grid.T, ("as printed", "proximal"), strict=True):
        options = {
            "proximal": variant == "proximal",
            "history": True,
            "max_steps": MAX_ROUNDS,
            "throw": False,
        }
        results = {m: jaxeq.share(case, loads, "bidding", sensitivity=m, **options) for m in SENSITIVITIES}
        rows += [
            {
                "variant": variant,
                "sensitivity": sensitivity,
                "status": jaxeq.Status(result.status).word,
                "rounds": int(result.iterations),
                "price_error_usd_per_kwh": np.abs(result.prices - central.prices).max(),
                "elastic_error_mw": np.abs(result.elastic_mw - central.elastic_mw).max(),
            }
            for sensitivity, result in results.items()
        ]
        for axes, field, label in (
            (upper, "prices", "price, $/kWh"),
            (lower, "elastic_mw", "elastic load, MW"),
        ):
            history = results[DRAWN].history[field][:40]
            axes.plot(np.arange(len(history)) + 1, history, label=names)
            axes.hlines(getattr(central, field), 1, len(history), "black", ":", label="central", linewidth=1)
            axes.set(xlabel="round", ylabel=label)
        upper.set_title(f"Algorithm 1 {variant}, $m_a$ = {DRAWN:g}")

    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    out.table("central", jaxeq.tables(case, central)["prosumers"])
    out.table("rounds", rows)
    out.figure("bidding", figure)
