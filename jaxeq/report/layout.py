"""Where to draw road nodes and buses."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_matrix
from scipy.spatial.distance import cdist

from jaxeq.case import Case
from jaxeq.networks import Feeder, RoadNetwork
from jaxeq.report.labels import bus_positions

LABELLED = 40
"""The most nodes, buses, stations or prosumers to name."""

_PIVOTS = 60
_RELAXED_NODES = 1200  # relaxing costs nodes² a round
_RELAXING_ROUNDS = 60


class RoadLayout(NamedTuple):
    """Places are [items, 2]. Each link lies to the right of its direction."""

    nodes: np.ndarray  # their numbers
    places: np.ndarray
    start: np.ndarray
    end: np.ndarray
    stations: np.ndarray
    thickness: float  # of the widest link, in points
    schematic: bool
    named: bool  # whether the nodes get labels, as a street map's long numbers do not

    @classmethod
    def of(cls, network: RoadNetwork, case: Case | None) -> "RoadLayout":
        nodes = np.union1d(network.tail, network.head)
        given = given_places(network.coordinates, nodes)
        places = road_places(network, nodes) if given is None else given
        start, end = (places[np.searchsorted(nodes, ends)] for ends in (network.tail, network.head))
        thickness, extent = float(np.clip(80 / np.sqrt(len(start)), 1.2, 5.0)), np.ptp(places, axis=0).max()
        aside = headings(start, end)[:, ::-1] * (1, -1) * extent * thickness / 900
        start, end, sites = start + aside, end + aside, np.zeros((0, 2))
        named = len(nodes) <= LABELLED and bool(network.node_names or nodes.max() < 100_000)
        if case and case.stations:
            sites = places[
                np.searchsorted(nodes, [s.link[0] if s.link else s.node or 0 for s in case.stations])
            ]
            sites = sites + 0.027 * extent * named  # clear of the node's own label
            on = case.station_links()
            sites = np.where(on[:, None] >= 0, (start + 0.42 * (end - start))[on], sites)
        return cls(nodes, places, start, end, sites, thickness, given is None, named)


class FeederLayout(NamedTuple):
    """Where the buses lie, and the lines in service."""

    places: np.ndarray  # [buses, 2]
    paths: np.ndarray  # [lines in service, corners, 2]
    schematic: bool

    @classmethod
    def of(cls, feeder: Feeder) -> "FeederLayout":
        given, live = given_places(feeder.coordinates, feeder.bus), feeder.in_service
        places = feeder_places(feeder) if given is None else given
        start, end = (places[bus_positions(feeder, ends[live])] for ends in (feeder.from_bus, feeder.to_bus))
        if given is not None:
            return cls(places, np.stack([start, end], axis=1), False)
        fork, lateral = np.where(start[:, :1] < end[:, :1], (start, end), (end, start))
        return cls(
            places, np.stack([fork, np.column_stack([fork[:, 0], lateral[:, 1]]), lateral], axis=1), True
        )


def headings(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """[links, 2] Unit vectors."""
    return (end - start) / np.maximum(np.linalg.norm(end - start, axis=1, keepdims=True), 1e-12)


def given_places(
    coordinates: dict[int, tuple[float, float]] | None, numbers: np.ndarray
) -> np.ndarray | None:
    """[numbers, 2] The user's coordinates, unless some are missing. Longitudes are shrunk to scale."""
    places = np.array(
        [(coordinates or {}).get(number, (np.nan, np.nan)) for number in numbers.tolist()], float
    )
    if not np.isfinite(places).all() or not np.ptp(places, axis=0).any():
        return None
    if (np.abs(places) <= (180, 85)).all() and np.ptp(places, axis=0).max() < 3:
        places[:, 0] *= np.cos(np.radians(places[:, 1].mean()))
    return places


def road_places(network: RoadNetwork, nodes: np.ndarray) -> np.ndarray:
    """[nodes, 2] Places whose distances resemble the count of links between nodes, which must be sorted.

    Classical scaling against a few pivot nodes takes linear time. Small networks are then relaxed by
    stress majorisation, which parts the nodes that scaling puts on one spot.
    """
    ends = np.searchsorted(nodes, network.tail), np.searchsorted(nodes, network.head)
    graph = csr_matrix((np.ones(len(network.tail)), ends), shape=(len(nodes),) * 2)

    def hops(sources: np.ndarray) -> np.ndarray:
        found = csgraph.dijkstra(graph, directed=False, unweighted=True, indices=sources)
        return np.minimum(found, found[np.isfinite(found)].max() + 1)

    rng = np.random.default_rng(0)
    squares = hops(rng.permutation(len(nodes))[:_PIVOTS]).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    places = axes[:, :2] * np.sqrt(sizes[:2])
    if len(nodes) > _RELAXED_NODES:
        return places

    wanted = hops(np.arange(len(nodes)))
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    spread = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(nodes))
    places += rng.normal(scale=1e-3 * np.ptp(places), size=places.shape)
    for _ in range(_RELAXING_ROUNDS):
        pull = weights * wanted / np.maximum(cdist(places, places), 1e-9)
        places = spread @ (pull.sum(axis=1, keepdims=True) * places - pull @ places)
    return places


def feeder_places(feeder: Feeder) -> np.ndarray:
    """[buses, 2] A one-line diagram: depth runs to the right, and each lateral hangs below its fork."""
    count, live = len(feeder.bus), feeder.in_service
    ends = bus_positions(feeder, feeder.from_bus[live]), bus_positions(feeder, feeder.to_bus[live])
    graph = csr_matrix((np.ones(live.sum()), ends), shape=(count, count))
    roots = np.flatnonzero(feeder.slack)
    steps, parent, _ = csgraph.dijkstra(
        graph, directed=False, unweighted=True, indices=roots, min_only=True, return_predecessors=True
    )
    depth = np.where(np.isfinite(steps), steps, 0).astype(int)
    reach, children = depth.copy(), [list[int]() for _ in range(count)]
    for bus in np.argsort(-depth, kind="stable"):
        if parent[bus] >= 0:
            reach[parent[bus]] = max(reach[parent[bus]], reach[bus])
            children[parent[bus]].append(bus)

    # Laterals are placed from the deepest fork back, each just under whatever lies in its columns.
    row, lowest = np.zeros(count), np.zeros(depth.max() + 1)
    waiting = list(np.flatnonzero(parent < 0)[::-1])
    for _ in range(count):
        bus = waiting.pop()
        children[bus].sort(key=lambda child: reach[child])
        if parent[bus] >= 0 and children[parent[bus]][-1] == bus:
            row[bus] = row[parent[bus]]
        else:
            columns = slice(max(depth[bus] - 1, 0), reach[bus] + 1)
            row[bus] = lowest[columns] = lowest[columns].max() + 1
        waiting += children[bus]
    return np.column_stack([depth, -row])
