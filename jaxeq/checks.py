"""The named checks that cases pass, whether they come from files or from code."""

import difflib
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxeq.errors import InputError, JaxeqWarning

MAX_ITEMS = {"link": 2_000_000, "pair": 20_000_000, "bus": 1_000_000, "line": 1_000_000}
MAX_INTEGER = 2**53  # Readers pass whole numbers through floats, which are exact below this.


class FieldError(InputError):
    """A failed check. It names the `field` and `row` of a `group`, so that a reader can add the line."""

    def __init__(self, message: str, field: str = "", group: str = "", row: int | None = None) -> None:
        super().__init__(message)
        self.field, self.group, self.row = field, group, row
        self.others: list[int] = []  # further rows with the same fault


def warn(message: str) -> None:
    """Say that something was left out or deserves doubt."""
    warnings.warn(message, JaxeqWarning, stacklevel=3)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`."""
    by_case = {other.casefold(): other for other in known}
    nearest = difflib.get_close_matches(name[:100].casefold(), by_case, 1, 0)
    return f"Did you mean `{by_case[nearest[0]]}`?" if nearest else "There is none to choose from."


def column_key(header: str) -> str:
    """A header without the differences of case and spacing."""
    return re.sub(r"[\s_-]+", "_", header.strip().casefold())


def listing(items: Sequence[Any], most: int = 8, joint: str = ", ") -> str:
    """The first few items, and a count of the rest."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return joint.join(map(str, items[:most])) + rest


def settle(owner: Any, **values: Any) -> None:
    """Store checked values in a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(owner, name, value)


@dataclass(frozen=True)
class Range:
    """The values that a number may take. NaN is in no range."""

    words: str
    holds: Callable[[Any], Any]


FINITE = Range("a finite number", np.isfinite)
POSITIVE = Range("a finite number above 0", lambda x: (x > 0) & (x < math.inf))
NON_NEGATIVE = Range("a finite number, 0 or more", lambda x: (x >= 0) & (x < math.inf))
SHARE = Range("between 0 and 1 (5% is 0.05)", lambda x: (x >= 0) & (x <= 1))
LIMIT = Range("0 or more (inf for no limit)", lambda x: x >= 0)
RATING = Range("above 0 (inf for no limit)", lambda x: x > 0)
VOLTAGE = Range("in p.u., between 0 and 2", lambda x: (x > 0) & (x < 2))
WHOLE = Range("a whole number below 2^53", lambda x: (abs(x) < MAX_INTEGER) & (np.floor(x) == x))
FLAG = Range("true or false", lambda x: (x == 0) | (x == 1))


def number(field: str, value: Any, allowed: Range) -> float:
    """`value` as a float in its range."""
    try:
        plain = not isinstance(value, str | bytes | bool | np.bool_) and np.ndim(value) == 0
        result = float(value) if plain else math.nan
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not allowed.holds(result):
        shown = f"the text {value!r}" if isinstance(value, str) else str(value)
        raise FieldError(f"`{field}` must be {allowed.words}, not {shown:.60}.", field)
    return result


def numbers(owner: Any, allowed: Range, *fields: str, optional: bool = False) -> None:
    """Check and store these fields as floats. Optional ones may be None."""
    for field in fields:
        if not (optional and getattr(owner, field) is None):
            settle(owner, **{field: number(field, getattr(owner, field), allowed)})


def in_order(owner: Any, lower: str, upper: str) -> None:
    """Refuse a field above its upper bound, where both are given."""
    low, high = getattr(owner, lower), getattr(owner, upper)
    if low is not None and high is not None and low > high:
        raise FieldError(f"`{lower}` ({low:g}) must not exceed `{upper}` ({high:g}).", lower)


def unique_names(group: str, members: Sequence[Any]) -> None:
    """Refuse a name that two members of a group share."""
    first: dict[str, int] = {}
    for row, member in enumerate(members):
        if first.setdefault(member.name, row) != row:
            raise FieldError(f"two {group} are named `{member.name}`. Rename one.", "name", group, row)


def node_pair(field: str, value: Any) -> tuple[int, int]:
    """`value` as two node numbers."""
    ends = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise FieldError(f"`{field}` takes two nodes, as in [1, 2], not {value!r:.60}.", field)
    return int(number(field, ends[0], WHOLE)), int(number(field, ends[1], WHOLE))


def text(field: str, value: Any) -> str:
    """`value` as a name without the spaces round it."""
    if not isinstance(value, str) or not value.strip():
        raise FieldError(f"`{field}` must be text in quotes, and not empty; it is {value!r:.60}.", field)
    return value.strip()


def names(owner: Any, *fields: str) -> None:
    """Check and store these fields as names."""
    settle(owner, **{field: text(field, getattr(owner, field)) for field in fields})


def flag(owner: Any, field: str) -> None:
    """Check and store a field that is true or false."""
    if not isinstance(value := getattr(owner, field), bool | np.bool_):
        raise FieldError(f"`{field}` must be true or false, not {value!r:.60}.", field)
    settle(owner, **{field: bool(value)})


def sequence(field: str, value: Any) -> tuple[Any, ...]:
    """`value` as a tuple."""
    if isinstance(value, str | bytes | dict) or not np.iterable(value):
        raise FieldError(f"`{field}` must be a list, not {value!r:.60}.", field)
    return tuple(value)


def instance(field: str, value: Any, kind: type) -> None:
    """Refuse a part of the wrong type."""
    if not isinstance(value, kind):
        raise FieldError(f"`{field}` takes a {kind.__name__}, not {value!r:.60}.", field)


def array(field: str, value: Any) -> np.ndarray:
    """`value` as a new array of floats."""
    try:
        if value is not None and not isinstance(value, str) and not np.iscomplexobj(value):
            return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise FieldError(f"`{field}` must be a number or a list of numbers, not {value!r:.60}.", field)


def coordinates(value: Any) -> dict[int, tuple[float, float]] | None:
    """`value` as a finite (x, y) for each node or bus that has one."""
    if value is None:
        return None
    instance("coordinates", value, dict)
    points = array("coordinates", list(value.values()))
    if value and (points.shape != (len(value), 2) or not np.isfinite(points).all()):
        raise FieldError("`coordinates` must give two finite numbers, x and y, for each key.", "coordinates")
    keys = Items("point", len(value)).integers("coordinates", list(value))
    return dict(zip(keys.tolist(), map(tuple, points.tolist()), strict=True)) or None


@dataclass(frozen=True)
class Items:
    """Checks on arrays that hold one value for each link, pair, bus or line. One number stands for all."""

    kind: str
    size: int
    keys: tuple[np.ndarray, ...] = ()  # the numbers that name an item in a message

    @classmethod
    def keyed(cls, owner: Any, kind: str, *fields: str) -> "Items":
        """Check and store the whole numbers that name the items, and so fix their count."""
        size = array(fields[0], getattr(owner, fields[0])).size
        check_size(kind, size)
        keys = {field: cls(kind, size).integers(field, getattr(owner, field)) for field in fields}
        settle(owner, **keys)
        return cls(kind, size, tuple(keys.values()))

    def require(self, holds: np.ndarray, field: str, complaint: Callable[[int], str]) -> None:
        """Refuse the first item at which `holds` is false."""
        if not holds.all():
            row = int(np.argmin(holds))
            name = "-".join(str(key[row]) for key in self.keys) or f"at position {row}"
            error = FieldError(f"{self.kind} {name}: {complaint(row)}", field, self.kind, row)
            error.others = np.flatnonzero(~holds)[1:].tolist()
            raise error

    def floats(self, field: str, value: Any, allowed: Range, dtype: type = float) -> np.ndarray:
        """`value` as a read-only array with every entry in its range."""
        values = array(field, value)
        if values.shape not in ((), (self.size,)):
            wanted = f"one number, or one for each {self.kind} ({self.size})"
            raise FieldError(f"`{field}` takes {wanted}, not an array of shape {values.shape}.", field)
        values = np.broadcast_to(values, self.size)
        self.require(
            allowed.holds(values), field, lambda i: f"`{field}` must be {allowed.words}, not {values[i]:g}."
        )
        return read_only(values.astype(dtype))

    def integers(self, field: str, value: Any) -> np.ndarray:
        """`value` as a read-only array of whole numbers."""
        return self.floats(field, value, WHOLE, np.int64)

    def store(self, owner: Any, allowed: Range, *fields: str, dtype: type = float) -> None:
        """Check and store these fields as arrays."""
        settle(owner, **{name: self.floats(name, getattr(owner, name), allowed, dtype) for name in fields})

    def names(self, field: str, value: Any) -> tuple[str, ...] | None:
        """`value` as one name for each item, if there are names."""
        names = None if value is None else tuple(map(str, sequence(field, value)))
        if names is not None and len(names) != self.size:
            raise FieldError(f"`{field}` has {len(names)} names, where {self.size} are needed.", field)
        return names


def read_only(values: np.ndarray) -> np.ndarray:
    """The same array, locked."""
    values.setflags(write=False)
    return values


def check_size(kind: str, size: int) -> None:
    """Refuse a network past the stated limit."""
    if size > MAX_ITEMS[kind]:
        raise FieldError(f"the {kind} count is past the limit of {MAX_ITEMS[kind]:,}. Use a smaller network.")


def first_of_its_kind(*keys: np.ndarray) -> np.ndarray:
    """[rows] False where an earlier row has the same keys."""
    rising = np.zeros(max(len(keys[0]) - 1, 0), dtype=bool)
    for key in keys[::-1]:
        rising = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & rising)
    if rising.all():  # as most files are, which saves the sort
        return np.ones(len(keys[0]), dtype=bool)
    order = np.lexsort(keys[::-1])
    first = np.ones(len(order), dtype=bool)
    first[order[1:]] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return first
