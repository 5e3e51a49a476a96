"""The routes of classes, in the fixed shapes that compiled code needs.

A group's drivers belong to their own period, and travel some offset away from it. A party is a group with
an offset, a choice is a party with a stop, and a slot is a choice with a route. Each offset has its own copy
of the links and the stations. A group that cannot shift keeps a reference route, as in `roads.choices`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxeq.games.roads.choices import SparseDetours, pad, round_up
from jaxeq.games.roads.classes.population import Population
from jaxeq.games.roads.routes import RouteSet, scramble
from jaxeq.numerics.arrays import Array, pick, pytree, static
from jaxeq.numerics.sparse import sparse_product, sum_into

_DENSE_WORK = 2e7  # multiplications in a period's Newton system, up to which the links are part of it
_DENSE_SLOTS = 4096


@pytree
class Matrix:
    """A sparse matrix."""

    shape: tuple[int, int] = static()
    row: Array
    column: Array
    weight: Array

    def times(self, values: Array) -> Array:
        """The product with [columns, lanes]."""
        return sparse_product(self.shape[0], self.row, self.column, self.weight, values)

    def transposed_times(self, values: Array) -> Array:
        """The transpose's product with [rows, lanes]."""
        return sparse_product(self.shape[1], self.column, self.row, self.weight, values)


@pytree
class Slots:
    """Padding has a last party of its own, which never travels.

    The core is what the Newton system has of a period: a small network's links, the stations, the suppliers.
    """

    window: int = static()  # the greatest offset
    settled: int = static()  # the number of groups that cannot shift, whose parties come first
    is_dense: bool = static()
    trips: Array  # [groups, 1]
    kind: Array  # [groups] the class
    preference: Array  # [groups, 1]
    party_group: Array  # [parties]
    party_offset: Array  # [parties] counted from −window; one beyond the last for padding
    choice_party: Array  # [choices]
    choice: Array  # [slots]
    party: Array  # [slots]
    group: Array  # [slots]
    station: Array  # [slots] the number of stations for none
    references: Matrix  # [links, groups]
    detours: SparseDetours  # over [offsets · links]
    core: Matrix  # [parties · core, slots]
    twins: Array  # [2, twins] each two slots of one choice, in both orders, and each slot with itself
    products: Matrix  # [offsets · core · core, 4 · twins] by whether row and column are suppliers

    def by_group(self, values: Array) -> Array:
        """[slots, ...] → [groups, ...] sums"""
        return sum_into(len(self.trips), self.group, values)

    def by_route(self, values: Array) -> Array:
        """[groups, ...] → [slots, ...]"""
        return pick(values, self.group)

    def by_choice(self, values: Array) -> Array:
        """[slots, ...] → [choices, ...] sums"""
        return sum_into(len(self.choice_party), self.choice, values)

    def to_slots(self, values: Array) -> Array:
        """[choices, ...] → [slots, ...] A product, so that XLA computes each value only once."""
        count = len(self.choice)
        return sparse_product(count, np.arange(count, dtype=np.int32), self.choice, np.ones(count), values)

    def least(self, values: Array) -> Array:
        """[slots, lanes] → [groups, lanes] minima"""
        return jnp.full((len(self.trips), values.shape[-1]), np.inf).at[self.group].min(values)


class Room(NamedTuple):
    """The padded sizes."""

    routes: int = 0  # slots
    choices: int = 0
    detours: int = 0
    entries: int = 0
    references: int = 0
    core: int = 0
    twins: int = 0
    products: int = 0


class Encoded(NamedTuple):
    """Slots, and what each stands for, short of padding."""

    slots: Slots
    route: np.ndarray
    offset: np.ndarray  # counted from −window
    room: Room


def encode(people: Population, supplier: np.ndarray, routes: RouteSet, least: Room, spare: float) -> Encoded:
    """Sizes come from `least` if the set fits there. If not, they leave `spare` times what is needed."""
    graph, window = people.graph, int(people.window.max())
    links, stations, offsets, shifts = len(graph.tail), graph.stations, 2 * window + 1, people.window > 0
    settled, moving = np.flatnonzero(~shifts), np.flatnonzero(shifts)
    party_group = np.concatenate([settled, np.repeat(moving, offsets), [0]])
    party_offset = np.concatenate(
        [np.full(len(settled), window), np.tile(np.arange(offsets), len(moving)), [offsets]]
    )
    party_of = np.zeros((len(shifts), offsets), int)
    party_of[party_group[:-1], party_offset[:-1]] = np.arange(len(party_group) - 1)

    route, offset = np.nonzero(np.abs(np.arange(offsets) - window) <= people.window[routes.group, None])
    group, station = routes.group[route], routes.station[route] % (stations + 1)
    party = party_of[group, offset]
    _, example, choice = np.unique(party * (stations + 1) + station, return_index=True, return_inverse=True)

    incidence = routes.incidence(links)
    busiest = routes.busiest()
    references = sparse.csr_array(incidence[busiest] * ~shifts[:, None])
    code = routes.code[route] - (routes.code[busiest] * ~shifts)[group] + scramble(-offset - 3)
    _, first, detour = np.unique(code, return_index=True, return_inverse=True)
    apart = sparse.csr_array(incidence[route[first]] - references[group[first]])

    suppliers = int(supplier.max(initial=-1)) + 1
    at_stop = np.pad(np.hstack([np.eye(stations), np.eye(suppliers)[supplier]]), ((0, 1), (0, 0)))
    width = links + stations + suppliers
    work = width**2 * (len(settled) + offsets**2 * (len(moving) + 4 * width) + width)
    is_dense = work <= _DENSE_WORK and len(route) <= _DENSE_SLOTS
    core = sparse.hstack(
        [apart[detour][:, : links * is_dense], sparse.csr_array(at_stop)[station]], format="csr"
    )
    size, member = core.shape[1], sparse.csr_array((np.ones(len(route)), (np.arange(len(route)), choice)))
    twins = np.stack((member @ member.T).nonzero())
    twin, row, column, product = _products(core[twins[0]], core[twins[1]])

    entries, references, core = apart.tocoo(), references.tocoo(), core.tocoo()
    needed = [
        len(route),
        len(example),
        len(first),
        entries.nnz,
        references.nnz,
        core.nnz,
        twins.shape[1],
        len(twin),
    ]
    room = least
    if any(need >= have for need, have in zip(needed, least, strict=True)):
        room = Room(
            *(max(round_up((need + 1) * spare), have) for need, have in zip(needed, least, strict=True))
        )

    def matrix(shape: tuple[int, int], count: int, *columns: Any) -> Matrix:
        return Matrix(shape, *(pad(values, count, 0) for values in columns))

    block = 2 * (row >= size - suppliers) + (column >= size - suppliers)
    padding, copy = len(party_group) - 1, offset[first][entries.row] * links
    slots = Slots(
        window,
        len(settled),
        bool(is_dense),
        trips=graph.trips[people.pair, None],
        kind=people.kind,
        preference=people.preference[:, None],
        party_group=party_group,
        party_offset=party_offset,
        choice_party=pad(party[example], room.choices, padding),
        choice=pad(choice, room.routes, room.choices - 1),
        party=pad(party, room.routes, padding),
        group=pad(group, room.routes, 0),
        station=pad(station, room.routes, stations),
        references=matrix(
            (links, len(shifts)), room.references, references.col, references.row, references.data
        ),
        detours=SparseDetours(
            offsets * links,
            room.detours,
            pad(detour, room.routes, room.detours - 1),
            pad(entries.row, room.entries, 0),
            pad(copy + entries.col, room.entries, 0),
            pad(entries.data, room.entries, 0)[:, None],
        ),
        core=matrix(
            (padding * size, room.routes), room.core, party[core.row] * size + core.col, core.row, core.data
        ),
        twins=np.stack([pad(ends, room.twins, room.routes - 1) for ends in twins]),
        products=matrix(
            (offsets * size**2, 4 * room.twins),
            room.products,
            (offset[twins[0, twin]] * size + row) * size + column,
            block * room.twins + twin,
            product,
        ),
    )
    return Encoded(slots, route, offset, room)


def _products(left: Any, right: Any) -> tuple[np.ndarray, ...]:
    """The outer product of each row of two sparse arrays: the row, the two columns, and the value."""
    across = np.diff(right.indptr)
    counts = np.diff(left.indptr) * across
    row = np.repeat(np.arange(len(counts)), counts)
    i, j = np.divmod(np.arange(len(row)) - (np.cumsum(counts) - counts)[row], across[row])
    i, j = i + left.indptr[row], j + right.indptr[row]
    return row, left.indices[i], right.indices[j], left.data[i] * right.data[j]
