"""Traffic assignment by AequilibraE's bi-conjugate Frank-Wolfe."""

import os

import numpy as np
import pandas as pd

from benches.common import CORES, clock

LEAST_TIME = 1e-9  # AequilibraE refuses links that take no time.


def assign(roads, gap):
    """The link flows, the gap reached, the iterations, and the seconds of the iterations alone."""
    os.environ.setdefault("AEQ_SHOW_PROGRESS", "FALSE")
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    network, trips = roads.network, roads.trips
    links, flat = np.arange(1, len(network.tail) + 1), network.power == 0
    zones = np.unique(np.r_[trips.origin, trips.destination, network.closed_nodes]).astype(np.int64)
    graph = Graph()
    graph.network = pd.DataFrame(
        {
            "link_id": links,
            "a_node": network.tail,
            "b_node": network.head,
            "direction": 1,
            "capacity": network.capacity,
            "time": np.maximum(network.free_flow_time * (1 + network.b * flat), LEAST_TIME),
            "b": network.b * ~flat,
            "power": np.where(flat, 1.0, network.power),
            "fixed": roads.fixed_time,
        }
    )
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(len(network.closed_nodes)))

    demand = AequilibraeMatrix()
    demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    demand.index[:] = zones
    table = np.zeros((len(zones), len(zones)))
    np.add.at(table, tuple(np.searchsorted(zones, [trips.origin, trips.destination])), trips.flow)
    demand.matrix["trips"][:] = table
    demand.computational_view(["trips"])
    cars = TrafficClass("cars", graph, demand)
    if roads.fixed_time.any():
        cars.set_fixed_cost("fixed")

    job = TrafficAssignment()
    job.set_classes([cars])
    job.set_vdf("BPR")
    job.set_vdf_parameters({"alpha": "b", "beta": "power"})
    job.set_capacity_field("capacity")
    job.set_time_field("time")
    job.set_algorithm("bfw")
    job.set_cores(CORES)
    job.max_iter, job.rgap_target = 100_000, gap
    _, seconds = clock(job.execute)
    flows = job.results()["PCE_tot"].reindex(links).fillna(0).to_numpy()
    return flows, job.assignment.rgap, job.assignment.iter, seconds
