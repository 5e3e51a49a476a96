"""A route set in the fixed shapes that compiled code needs.

Only what drivers can choose is kept. Each group's busiest route is its reference, and all references are
summed into fixed base flows. A group with one route then vanishes, and any other route is just its detour
from the reference. Many pairs share a detour, so a city's routes shrink to a few thousand short ones.
"""

from typing import NamedTuple

import numpy as np

from jaxeq.games.roads.graph import RoadGraph
from jaxeq.games.roads.routes import RouteSet
from jaxeq.numerics.arrays import Array, pick, pytree, static
from jaxeq.numerics.sparse import sparse_product, sum_into

_MOST_PADDING = 150_000  # routes, beyond which to compile again costs less than to carry them
_DENSE_WORK = 3e6  # multiplications in forming the link system, up to which it is solved directly


@pytree
class DenseDetours:
    """Δ [links, routes], with a factorisation Δ = basis · rows whose inner size is its rank.

    Drivers who swap between two routes of a group change the flows of the rows, and then those of the
    stations, by a fixed vector. `swap_products` holds its products with itself.
    """

    sparse: "SparseDetours"
    basis: Array  # [links, rank]
    rows: Array  # [rank, routes]
    swaps: Array  # [2, swaps] routes
    swap_products: Array  # [upper triangle of core × core, swaps]

    def to_links(self, flows: Array, power: int = 1) -> Array:
        """Δ flows, with Δ's entries raised to `power`."""
        return self.sparse.to_links(flows, power)

    def to_routes(self, costs: Array, power: int = 1) -> Array:
        """Δᵀ costs, with Δ's entries raised to `power`."""
        return self.sparse.to_routes(costs, power)


@pytree
class SparseDetours:
    """Δ [links, routes], as each route's detour and each detour's entries."""

    links: int = static()
    count: int = static()
    detour: Array  # [routes]
    owner: Array  # [entries] detour
    link: Array  # [entries]
    sign: Array  # [entries, 1]

    def to_links(self, flows: Array, power: int = 1) -> Array:
        """Δ flows, with Δ's entries raised to `power`."""
        by_detour = sum_into(self.count, self.detour, flows)
        return sparse_product(self.links, self.link, self.owner, self.sign[:, 0] ** power, by_detour)

    def to_routes(self, costs: Array, power: int = 1) -> Array:
        """Δᵀ costs, with Δ's entries raised to `power`."""
        return pick(
            sparse_product(self.count, self.owner, self.link, self.sign[:, 0] ** power, costs), self.detour
        )

    def alike(self, values: Array) -> Array:
        """[routes, lanes] The sum of `values` over the routes that take the same detour."""
        return pick(sum_into(self.count, self.detour, values), self.detour)


@pytree
class Choices:
    """Padding routes sit in a last group that has no trips."""

    detours: DenseDetours | SparseDetours
    group: Array  # [routes]
    station: Array  # [routes] the number of stations for none
    size: Array  # [groups, 1] its number of routes, which is 0 for padding
    trips: Array  # [groups, 1]
    electric: Array  # [groups, 1]
    time_weight: Array  # [groups, 1]
    base_links: Array  # [3, links, 1] trips on references: gasoline, electric, and electric times α
    base_stations: Array  # [3, stations, 1] the same, of the groups with one route

    @property
    def is_dense(self) -> bool:
        """Whether the network is small enough for its Newton system to be solved directly."""
        return isinstance(self.detours, DenseDetours)

    def by_group(self, values: Array) -> Array:
        """[routes, ...] → [groups, ...] sums"""
        return sum_into(len(self.trips), self.group, values)

    def by_route(self, values: Array) -> Array:
        """[groups, ...] → [routes, ...]"""
        return pick(values, self.group)

    def least(self, values: Array) -> Array:
        """[routes, lanes] → [groups, lanes] minima"""
        library = values.__array_namespace__()
        least = library.full((len(self.trips), values.shape[-1]), np.inf).at[self.group].min(values)
        return library.where(self.size > 0, least, 0.0)

    def to_stations(self, flows: Array) -> Array:
        """[routes, lanes] → [stations, lanes] sums"""
        return sum_into(self.base_stations.shape[1] + 1, self.station, flows)[:-1]

    def from_stations(self, costs: Array) -> Array:
        """[stations, lanes] → [routes, lanes]"""
        library = costs.__array_namespace__()
        return pick(library.pad(costs, ((0, 1), (0, 0))), self.station)


class Room(NamedTuple):
    """The padded sizes. They seldom shrink while a set grows, so that it seldom recompiles."""

    routes: int = 0
    groups: int = 0
    detours: int = 0
    entries: int = 0
    swaps: int = 0
    rank: int = 0  # of a small network's detours; never rounded up, as the cost is cubic in it


def encode(graph: RoadGraph, routes: RouteSet, least: Room, spare: float) -> tuple[Choices, np.ndarray, Room]:
    """The choices, the positions in `routes` of the first of them, and the room that they take.

    Sizes come from `least` if the set fits there. If not, they leave `spare` times what is needed.
    """
    links, group = len(graph.tail), routes.group
    reference = routes.busiest()
    size = np.bincount(group)
    groups, kept = np.flatnonzero(size > 1), np.flatnonzero(size[group] > 1)

    incidence = routes.incidence(links)
    _, first, detour = np.unique(
        routes.code[kept] - routes.code[reference[group[kept]]], return_index=True, return_inverse=True
    )
    entries = (incidence[kept[first]] - incidence[reference[group[kept[first]]]]).sorted_indices().tocoo()
    needed = (len(kept) + 1, len(groups) + 1, len(first) + 1, entries.nnz + 1, int(size @ (size - 1)) // 2)
    if least.routes - round_up(needed[0] * spare) > _MOST_PADDING:
        least = Room()
    room, sizes = least, list(zip(needed, least, strict=False))
    if any(need > have for need, have in sizes):
        room = Room._make([*(max(round_up(need * spare), have) for need, have in sizes), least.rank])
    detour = pad(detour, room.routes, room.detours - 1)

    station = pad(
        np.where(routes.station < 0, graph.stations, routes.station)[kept], room.routes, graph.stations
    )
    owner, link, sign = (pad(column, room.entries, 0) for column in (entries.row, entries.col, entries.data))
    sparse = SparseDetours(links, room.detours, detour, owner, link, sign[:, None])
    detours: DenseDetours | SparseDetours = sparse
    core = min(links - graph.vertices + 1, len(first)) + graph.stations
    if max(core**2 * room.swaps / 2, links * room.routes) <= _DENSE_WORK:
        distinct = np.pad(entries.toarray().T, ((0, 0), (0, room.detours - len(first))))
        at_station = np.arange(graph.stations)[:, None] == station
        detours = _dense_detours(distinct[:, detour], sparse, at_station, group[kept], room)
        room = room._replace(rank=len(detours.rows))

    electric = graph.electric
    classes = graph.trips * np.stack([~electric, electric, electric * graph.time_weight])
    on_reference = np.zeros((3, len(routes)))
    on_reference[:, reference] = classes
    lone = electric & (size == 1)
    base_stations = [
        np.bincount(routes.station[reference[lone]], row[lone], graph.stations) for row in classes
    ]
    slot_group = pad(np.searchsorted(groups, group[kept]), room.routes, room.groups - 1)
    choices = Choices(
        detours,
        slot_group,
        station,
        np.bincount(slot_group, minlength=room.groups)[:, None].astype(float),
        pad(graph.trips[groups], room.groups, 0)[:, None],
        pad(electric[groups].astype(float), room.groups, 0)[:, None],
        pad(graph.time_weight[groups], room.groups, 1)[:, None],
        (incidence.T @ on_reference.T).T[:, :, None],
        np.array(base_stations, float)[:, :, None],
    )
    return choices, kept, room


def round_up(size: float) -> int:
    """The next of 8, 12, 16, 24, 32, 48, ..."""
    power = 2 ** int(np.ceil(np.log2(max(size, 8))))
    return power * 3 // 4 if 8 < size <= power * 3 // 4 else power


def pad(values: np.ndarray, size: int, fill: float) -> np.ndarray:
    """The values, filled up to a size."""
    padded = np.pad(values, (0, size - len(values)), constant_values=fill)
    return padded.astype(np.int32) if padded.dtype.kind == "i" else padded


def _dense_detours(
    matrix: np.ndarray, sparse: SparseDetours, at_station: np.ndarray, group: np.ndarray, room: Room
) -> DenseDetours:
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    basis = left[:, values > 1e-9]
    basis = np.pad(basis, ((0, 0), (0, max(room.rank - basis.shape[1], 0))))
    rows = basis.T @ matrix
    swaps = np.stack([pad(ends, room.swaps, 0) for ends in np.nonzero(np.triu(group[:, None] == group, 1))])
    core = np.concatenate([rows, at_station])
    change, (first, second) = core[:, swaps[0]] - core[:, swaps[1]], np.triu_indices(len(core))
    return DenseDetours(sparse, basis, rows, swaps, change[first] * change[second])
