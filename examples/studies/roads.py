"""The roads as the paper shows them: every route of one pair, and the expanded network."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd

import jaxeq


def route_costs(
    case: jaxeq.Case, result: jaxeq.Equilibrium, origin: int = 1, destination: int = 12
) -> pd.DataFrame:
    """The cost and flow of every route of a pair, used or not, cheapest first within each class."""
    tables, trips = jaxeq.tables(case, result), case.roads.trips
    graph = nx.from_pandas_edgelist(tables["links"], "from_node", "to_node", "time_min", nx.DiGraph)
    flows = tables["routes"].groupby(["nodes", "station"]).flow_veh_per_h.sum()
    per_minute = case.drivers.value_of_time / 60
    ev_weight = case.time_weights()[(trips.origin == origin) & (trips.destination == destination)].item()

    rows = []
    for path in nx.all_simple_paths(graph, origin, destination):
        nodes, minutes = " > ".join(map(str, path)), nx.path_weight(graph, path, "time_min")
        rows.append(("gasoline", nodes, "", flows.get((nodes, ""), 0.0), per_minute * minutes, 0.0))
        for station, state in zip(case.stations, tables["stations"].itertuples(), strict=True):
            if station.link in pairwise(path):
                time = ev_weight * per_minute * (minutes + state.time_min + state.queue_min)
                bill = case.drivers.charge_kwh * state.price_usd_per_kwh
                rows.append(("ev", nodes, station.name, flows.get((nodes, station.name), 0.0), time, bill))
    frame = pd.DataFrame(
        rows, columns=["class", "nodes", "station", "flow_veh_per_h", "time_usd", "charging_usd"]
    )
    return frame.assign(cost_usd=frame.time_usd + frame.charging_usd).sort_values(["class", "cost_usd"])


def expanded_flows(case: jaxeq.Case, result: jaxeq.Equilibrium) -> pd.DataFrame:
    """Flows with each station's road split into entry, charging, bypass and exit links (Fig. 2).

    A link's total is unique. Its split between the classes follows the routes, and is one of many.
    """
    network, routes = case.roads.network, result.routes
    ev_flows = np.repeat(routes.flow * (routes.station >= 0), np.diff(routes.starts))
    electric = np.bincount(routes.links, ev_flows, len(network.tail))
    gasoline = np.maximum(result.link_flows - electric, 0.0)
    station_on = {link: position for position, link in enumerate(case.station_links())}

    rows = []
    for link, (tail, head) in enumerate(zip(network.tail, network.head, strict=True)):
        start, end, both = f"T{tail}", f"T{head}", (gasoline[link], electric[link])
        if link not in station_on:
            rows.append(("regular", start, end, *both))
            continue
        name, charging = case.stations[station_on[link]].name, result.station_flows[station_on[link]]
        rows += [
            ("entry", start, f"{name} in", *both),
            ("charging", f"{name} in", f"{name} out", 0.0, charging),
            ("bypass", f"{name} in", f"{name} out", gasoline[link], max(electric[link] - charging, 0.0)),
            ("exit", f"{name} out", end, *both),
        ]
    return pd.DataFrame(rows, columns=["kind", "from_node", "to_node", "gasoline_veh_per_h", "ev_veh_per_h"])
