"""The user's names for things, and small helpers that the tables share."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxeq.case import Case
from jaxeq.networks import Feeder, RoadNetwork

Columns = dict[str, np.ndarray]
"""By heading. Until a day's table is flattened, a column that changes is [periods, items]."""


def period_labels(case: Case | None) -> tuple[str, ...]:
    """Empty without periods. A label that comes again, as a time of day may, is numbered: `07:00 (2)`."""
    return tuple(numbered((case.periods.labels or ()) if case and case.periods else ()))


def numbered(names: Iterable[str]) -> Iterator[str]:
    """The names, with a count after each that is used again."""
    seen = Counter[str]()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} ({seen[name]})"


def node_labels(network: RoadNetwork, nodes: Any) -> np.ndarray:
    return _labels(nodes, network.node_names or {})


def bus_labels(feeder: Feeder, buses: Any) -> np.ndarray:
    return _labels(buses, dict(zip(feeder.bus.tolist(), feeder.bus_names or (), strict=False)))


def _labels(numbers: Any, names: dict[int, str]) -> np.ndarray:
    """The user's names, or the numbers if there are none. A name that is used twice gets its number too."""
    numbers = np.asarray(numbers, dtype=int)
    if not names:
        return numbers
    uses = Counter(names.values())
    known = {n: name if uses[name] == 1 else f"{name} ({n})" for n, name in names.items() if name}
    return as_text([known.get(number, str(number)) for number in numbers.tolist()])


def bus_positions(feeder: Feeder, buses: Any) -> np.ndarray:
    order = np.argsort(feeder.bus)
    return order[np.searchsorted(feeder.bus, buses, sorter=order)]


def as_text(values: Sequence[str]) -> np.ndarray:
    return np.array(values, dtype=object)


def names_of(members: Sequence[Any], field: str = "name") -> np.ndarray:
    return as_text([getattr(member, field) for member in members])


def ratio(top: Any, bottom: Any) -> np.ndarray:
    """NaN where there is nothing to divide by."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)
