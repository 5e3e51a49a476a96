"""Sections IV-E and IV-G: the larger systems."""

import numpy as np

import jaxeq
from studies.folder import Folder, panels
from studies.roads import route_costs


def run(out: Folder) -> None:
    """The 8-prosumer and the 16-prosumer system (IV-E and IV-G, Figs. 11 to 13 and 17)."""
    smallest = jaxeq.solve("ieee33-4")
    for name in ("ieee33-8", "ieee123-16"):
        case = jaxeq.load(name)
        result = jaxeq.solve(case)
        tables = jaxeq.tables(case, result)
        prosumers, stations = tables["prosumers"], tables["stations"]
        out.table(f"{name}_prosumers", prosumers)
        out.table(f"{name}_stations", stations)
        out.table(f"{name}_routes_t1_t12", route_costs(case, result))

        figure, (power, prices, charging) = panels(3, 1)
        prosumers.plot.bar(x="prosumer", y=["renewable_mw", "shared_mw"], ax=power, rot=0, ylabel="MW")
        power.margins(y=0.3)
        power.legend(["renewable output", "bought (+) or sold (−)"], frameon=False, ncols=2)
        prices.plot(prosumers.prosumer, result.prices, "o")
        prices.set(xlabel="prosumer", ylabel="price, $/kWh")
        for label, flows, shift in (
            ("ieee33-4", smallest.station_flows, -0.2),
            (name, result.station_flows, 0.2),
        ):
            charging.bar(np.arange(len(flows)) + shift, flows, 0.4, label=label)
        charging.set(xticks=stations.index, xticklabels=stations.station, ylabel="EVs charging, veh/h")
        charging.legend(frameon=False)
        out.figure(name, figure)
        out.figure(f"{name}_feeder", jaxeq.plot(case, result, "feeder"))
