"""A sparse mixed-integer linear program made of named blocks, apart from any solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

Term = tuple[sparse.sparray | np.ndarray | float, np.ndarray]
"""Coefficients and columns. A sparse matrix multiplies the columns; a number or array scales one a row."""

DOLLARS = 1e3
"""Programs count in MW, $/kWh and thousands of vehicles an hour, so their unit of money is $1,000."""


def gather(owner: np.ndarray, size: int, weight: ArrayLike = 1.0) -> sparse.csr_array:
    """[size, items] The matrix that adds each item, weighted, to the row of its owner."""
    items = len(owner)
    values = np.broadcast_to(np.asarray(weight, dtype=float), items)
    return sparse.csr_array((values, (owner, np.arange(items))), shape=(size, items))


def total(weight: np.ndarray) -> sparse.csr_array:
    """[1, items] The matrix that makes one row of a weighted sum."""
    return gather(np.zeros(len(weight), dtype=int), 1, weight)


@dataclass(frozen=True)
class Part:
    """Where a program stands within a larger one."""

    columns: slice
    rows: slice


class Program:
    """Minimise cost · y, with row_lower ≤ A y ≤ row_upper and lower ≤ y ≤ upper."""

    def __init__(self) -> None:
        self.lower, self.upper, self.cost = np.zeros(0), np.zeros(0), np.zeros(0)
        self.row_lower, self.row_upper = np.zeros(0), np.zeros(0)
        self.binary = np.zeros(0, dtype=bool)
        self.columns: dict[str, np.ndarray] = {}
        self.rows: dict[str, np.ndarray] = {}
        self.sos1: list[np.ndarray] = []  # at most one of these columns is not zero
        self.sos2: list[np.ndarray] = []  # at most two, and those next to each other
        self._entries = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]

    def variables(
        self,
        name: str,
        size: int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        binary: bool = False,
    ) -> np.ndarray:
        """Add a block of variables, free unless bounds are given, and return their columns."""
        self.columns[name] = len(self.cost) + np.arange(size)
        self.lower = np.append(self.lower, np.broadcast_to(lower, size))
        self.upper = np.append(self.upper, np.broadcast_to(upper, size))
        self.cost = np.append(self.cost, np.broadcast_to(cost, size))
        self.binary = np.append(self.binary, np.full(size, binary))
        return self.columns[name]

    def constrain(
        self, name: str, terms: Sequence[Term], lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> np.ndarray:
        """Add the block lower ≤ Σ terms ≤ upper, and return its rows."""
        first = len(self.row_lower)
        size = self.extend(first, terms)
        self.rows[name] = first + np.arange(size)
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, size))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, size))
        return self.rows[name]

    def equate(self, name: str, terms: Sequence[Term], value: ArrayLike = 0.0) -> np.ndarray:
        """Add the block Σ terms = value, and return its rows."""
        return self.constrain(name, terms, value, value)

    def extend(self, rows: np.ndarray | int, terms: Sequence[Term]) -> int:
        """Add terms to these rows, or to those from this one on. Returns the number of rows."""
        for weight, columns in terms:
            count = len(columns)
            matrix = weight if isinstance(weight, sparse.sparray) else gather(np.arange(count), count, weight)
            block = sparse.coo_array(matrix)
            where = rows + block.row if isinstance(rows, int) else rows[block.row]
            self._entries.append((block.data, where, columns[block.col]))
        return block.shape[0]

    def include(self, other: "Program", prefix: str = "") -> Part:
        """Append a copy of another program. Blocks of one name become one, so periods follow each other."""
        column, row = len(self.cost), len(self.row_lower)
        for name in ("lower", "upper", "cost", "binary", "row_lower", "row_upper"):
            setattr(self, name, np.append(getattr(self, name), getattr(other, name)))
        for own, given, first in ((self.columns, other.columns, column), (self.rows, other.rows, row)):
            for name, block in given.items():
                own[prefix + name] = np.append(own.get(prefix + name, block[:0]), first + block)
        self._entries += [(values, row + rows, column + columns) for values, rows, columns in other._entries]
        self.sos1 += [column + members for members in other.sos1]
        self.sos2 += [column + members for members in other.sos2]
        return Part(slice(column, len(self.cost)), slice(row, len(self.row_lower)))

    def matrix(self) -> sparse.csr_array:
        """[rows, columns] A."""
        values, rows, columns = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self.row_lower), len(self.cost)))
        matrix.eliminate_zeros()
        return matrix
