"""Flows from one source over its nearly cheapest links, and the paths into which they split."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from jaxeq.exact.conditions.paths import Graph, Trees

DUST = 1e-11
"""A flow that is mere rounding, in the unit of the program that found it."""


@dataclass(frozen=True)
class Bush:
    """The links that lie on a nearly cheapest path from a source."""

    trees: Trees
    origin: int
    link: np.ndarray  # [arcs]
    tail: np.ndarray  # [arcs] vertex
    head: np.ndarray  # [arcs] vertex
    excess: np.ndarray  # [arcs] as a share of a whole trip's cost

    @classmethod
    def grow(cls, graph: Graph, trees: Trees, origin: int, trip_cost: float, margin: float) -> "Bush":
        """With the links whose excess is at most `margin`."""
        reach = trees.distance[trees.row[origin]]
        link = np.flatnonzero(np.isfinite(reach[graph.tail]))
        excess = (reach[graph.tail[link]] + trees.link_costs[link] - reach[graph.head[link]]) / trip_cost
        link, excess = link[excess <= margin], excess[excess <= margin]
        return cls(trees, origin, link, graph.tail[link], graph.head[link], np.maximum(excess, 0.0))

    def peel(
        self, flows: np.ndarray, arriving: dict[int, float]
    ) -> dict[int, list[tuple[tuple[int, ...], float]]]:
        """The paths to each end with their flows, by walking back along the fullest arcs."""
        flows, into, found = flows.copy(), defaultdict(list), {}
        for arc in np.flatnonzero(flows > DUST).tolist():
            into[self.head[arc]].append(arc)
        for end, left in arriving.items():
            paths = []
            for _ in range(len(flows)):  # each pass but the last empties an arc
                walk, closed = _walk_back(self, into, flows, end) if left > DUST else ([], False)
                amount = flows[walk].min() if walk else 0.0
                if amount <= DUST:
                    break
                if not closed:
                    amount = min(amount, left)
                    paths.append((tuple(self.link[walk[::-1]].tolist()), amount))
                    left -= amount
                flows[walk] -= amount
            found[end] = paths or [(tuple(self.trees.path(self.origin, end)), left)]
        return found


def _walk_back(bush: Bush, into: dict[int, list[int]], flows: np.ndarray, end: int) -> tuple[list[int], bool]:
    """The arcs back to the origin, or those of a cycle if the walk closes on itself. Empty at a dead end."""
    walk: list[int] = []
    seen, vertex = {end: 0}, end
    for _ in range(len(flows)):
        if not into[vertex]:
            break
        walk.append(max(into[vertex], key=flows.__getitem__))
        vertex = bush.tail[walk[-1]]
        if vertex == bush.origin:
            return walk, False
        if vertex in seen:
            return walk[seen[vertex] :], True
        seen[vertex] = len(walk)
    return [], False
