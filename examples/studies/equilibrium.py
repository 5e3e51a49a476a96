"""Section IV-B: the equilibrium of the 4-prosumer case."""

import io

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.image import imread

import jaxeq
from studies.folder import Folder
from studies.roads import expanded_flows, route_costs


def run(out: Folder) -> None:
    """Prices, balances, the routes from T1 to T12 and the expanded network (IV-B, Figs. 6 and 7)."""
    case = jaxeq.load("ieee33-4")
    result = jaxeq.solve(case)
    expanded = expanded_flows(case, result)
    out.table("prosumers", jaxeq.tables(case, result)["prosumers"])
    out.table("routes_t1_t12", route_costs(case, result))
    out.table("expanded_links", expanded)
    out.figure("balance", jaxeq.plot(case, result, "balance"))
    out.figure("expanded_links", expanded_chart(expanded))
    out.figure("equilibrium", side_by_side(*(jaxeq.plot(case, result, kind) for kind in ("roads", "feeder"))))


def expanded_chart(links: pd.DataFrame) -> Figure:
    """Each class's flow on each link, coloured by the link's kind."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    gasoline, electric = figure.subplots(2, 1, sharex=True)
    for kind, group in links.groupby("kind", sort=False):
        gasoline.bar(group.index, group.gasoline_veh_per_h, label=kind)
        electric.bar(group.index, group.ev_veh_per_h)
    gasoline.set(ylabel="gasoline vehicles, veh/h")
    electric.set(ylabel="EVs, veh/h")
    electric.set_xticks(links.index, links.from_node + " → " + links.to_node, rotation=90, fontsize=8)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def side_by_side(*figures: Figure, width: float = 6.5, height: float = 5.4) -> Figure:
    """One picture of several finished figures, each redrawn at this size in inches."""
    joined = Figure(figsize=(width * len(figures), height))
    for position, figure in enumerate(figures):
        figure.set_size_inches(width, height)
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=120)
        buffer.seek(0)
        axes = joined.add_axes((position / len(figures), 0, 1 / len(figures), 1))
        axes.imshow(imread(buffer), interpolation="nearest")
        axes.set_axis_off()
    return joined
