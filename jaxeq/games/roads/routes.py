"""A set of routes, on the host."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np


def scramble(values: np.ndarray) -> np.ndarray:
    """Well-mixed 64-bit codes of integers (SplitMix64), whose sums identify sets."""
    z = (values.astype(np.int64) + 2).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def sum_by(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.bincount` for rows of any shape."""
    if values.ndim == 1:
        return np.bincount(index, values)
    sums = np.zeros((index.max(initial=-1) + 1, *values.shape[1:]))
    np.add.at(sums, index, values)
    return sums


@dataclass(frozen=True, eq=False)
class RouteSet:
    """Route k drives links[starts[k] : starts[k + 1]]. An EV's detour may drive a link twice."""

    group: np.ndarray  # [routes]
    station: np.ndarray  # [routes] −1 for none
    share: np.ndarray  # [routes, ...] of the group's drivers, by any offset and period
    code: np.ndarray  # [routes] the sum of the links' codes: routes that differ alike differ by one code
    starts: np.ndarray  # [routes + 1]
    links: np.ndarray

    @classmethod
    def of(cls, group: np.ndarray, station: np.ndarray, starts: np.ndarray, links: np.ndarray) -> "RouteSet":
        """New routes, which nobody drives yet."""
        sums = np.zeros(len(links) + 1, np.uint64)
        np.cumsum(scramble(np.arange(links.max(initial=0) + 1))[links], out=sums[1:])
        return cls(
            group, station, np.zeros(len(group)), np.diff(sums[starts]), starts, links.astype(np.int32)
        )

    @classmethod
    def join(cls, sets: Sequence["RouteSet"]) -> "RouteSet":
        """The union, sorted by group. A route that stands more than once gets the sum of its shares."""
        group, station, code, links = (
            np.concatenate([getattr(s, name) for s in sets]) for name in ("group", "station", "code", "links")
        )
        each = max((s.share.shape[1:] for s in sets), key=len)
        share = np.concatenate([np.broadcast_to(s.share.T, (*each[::-1], len(s))).T for s in sets])
        starts = np.concatenate([[0], *(np.diff(s.starts) for s in sets)]).cumsum()
        _, first, same = np.unique(
            np.concatenate([s.identity for s in sets]), return_index=True, return_inverse=True
        )
        whole = cls(group, station, sum_by(same, share)[same], code, starts, links)
        return whole.select(first[np.lexsort((first, group[first]))])

    @property
    def identity(self) -> np.ndarray:
        """[routes] A code that tells routes apart, whichever set they are in."""
        return self.code + scramble(scramble(self.group) + self.station.astype(np.uint64))

    def __len__(self) -> int:
        return len(self.group)

    def select(self, routes: np.ndarray) -> "RouteSet":
        """The routes at these positions."""
        lengths = np.diff(self.starts)[routes]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        links = self.links[np.repeat(self.starts[routes] - starts[:-1], lengths) + np.arange(starts[-1])]
        return RouteSet(
            self.group[routes], self.station[routes], self.share[routes], self.code[routes], starts, links
        )

    def with_shares(self, share: np.ndarray) -> "RouteSet":
        """The same routes, driven in these proportions."""
        return replace(self, share=share)

    def normalised(self) -> "RouteSet":
        """The same routes, with each group's shares scaled to add up to one."""
        totals = sum_by(self.group, self.share)
        return self.with_shares(
            self.share / (totals.sum(1, keepdims=True) if totals.ndim > 2 else totals)[self.group]
        )

    def incidence(self, links: int) -> Any:
        """[routes, links] How often each route drives each link, as a SciPy sparse array."""
        from scipy.sparse import csr_array

        return csr_array((self._ones, self.links, self.starts.astype(np.int32)), shape=(len(self), links))

    @cached_property
    def _ones(self) -> np.ndarray:
        return np.ones(len(self.links))

    def least_by_group(self, values: np.ndarray) -> np.ndarray:
        """[groups] The least of `values` over each group's routes. Every group must have one."""
        return np.minimum.reduceat(values, np.flatnonzero(np.diff(self.group, prepend=-1)))

    def busiest(self) -> np.ndarray:
        """[groups] The position of each group's most driven route."""
        return self.first_by_group(-self.share.reshape(len(self), -1).sum(1))

    def first_by_group(self, values: np.ndarray) -> np.ndarray:
        """[groups] The position of each group's first route with the least of `values`."""
        least = np.flatnonzero(values == self.least_by_group(values)[self.group])
        return least[np.diff(self.group[least], prepend=-1) > 0]
