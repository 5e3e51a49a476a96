"""Where to draw road nodes and buses."""

import numpy as np
from scipy.sparse import csgraph, csr_matrix
from scipy.spatial.distance import cdist

from jaxeq.networks import Feeder, RoadNetwork
from jaxeq.report.columns import bus_positions

_PIVOTS = 60
_RELAXED_NODES = 1200  # relaxing costs nodes² a round
_RELAXING_ROUNDS = 60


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
