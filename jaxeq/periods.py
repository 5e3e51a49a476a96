"""The periods of a day, and the table of what changes between them."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from jaxeq import checks
from jaxeq.checks import POSITIVE, FieldError, column_key

MAX_PERIODS = 50_000  # A year of quarter hours has 35,040.

LABELS = ("period", "time", "timestamp", "datetime", "date", "hour")
"""The headers under which the periods' labels may stand."""

_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?(?:\s*([ap])m)?(?:\s*[-–]\s*\d{1,2}:\d\d)?", re.IGNORECASE)
_DATES = [f"{day} %H:%M{seconds}" for day in ("%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y") for seconds in ("", ":%S")]


@dataclass(frozen=True, eq=False, kw_only=True)
class Periods:
    """Periods of equal length. `profiles` is a DataFrame or a dict of columns, with a row for each.

    A column is named as in a scenario table, and gives values. With `_factor` after the override's name, it
    multiplies the case's own. The column `period` holds labels, and so does a DataFrame's index of times.
    """

    profiles: Any
    hours: float = 1.0
    labels: tuple[str, ...] | None = None  # by default the periods' numbers, from 0

    def __post_init__(self) -> None:
        checks.numbers(self, POSITIVE, "hours")
        if not hasattr(self.profiles, "keys"):
            message = f"`profiles` takes a DataFrame or a dict of columns, not {self.profiles!r:.60}."
            raise FieldError(message, "profiles")
        columns, labels = {}, self.labels
        for header in self.profiles.keys():  # noqa: SIM118  A DataFrame is no dict.
            if column_key(str(header)) in LABELS:
                labels = self.profiles[header]
            else:
                columns[str(header)] = checks.read_only(checks.array(str(header), self.profiles[header]))
        index = getattr(self.profiles, "index", None)
        if labels is None and index is not None and (index.name or index.dtype.kind not in "iu"):
            labels = index
        count = _count(columns, labels)
        labels = tuple(map(str, range(count) if labels is None else labels))
        checks.settle(self, profiles=columns, labels=labels)
        _check_steps(labels)

    def __len__(self) -> int:
        return len(self.labels or ())


def _count(columns: dict[str, np.ndarray], labels: Any) -> int:
    shapes = {name: column.shape for name, column in columns.items()}
    shapes |= {} if labels is None else {"period": (len(checks.sequence("period", labels)),)}
    usual = Counter(shapes.values()).most_common(1)[0][0] if shapes else (0,)
    for name, shape in shapes.items():
        if len(shape) != 1:
            raise FieldError(f"the column `{name}` must be a list, with a number for each period.", name)
        if shape != usual and len(usual) == 1:
            message = f"the column `{name}` has {shape[0]} rows, and the others {usual[0]}. Is one missing?"
            raise FieldError(message, name)
    if not 0 < usual[0] <= MAX_PERIODS:
        remedy = "Solve them in parts." if usual[0] else "Add a row for each."
        raise FieldError(f"there are {usual[0]:,} periods, where 1 to {MAX_PERIODS:,} can be. {remedy}")
    return int(usual[0])


def _check_steps(labels: Sequence[str]) -> None:
    """Refuse time stamps or numbers that do not advance evenly."""
    steps = hours_between(labels)
    if steps is None and all(label.isdecimal() for label in labels):
        steps = np.diff(np.array(labels, float))
    if steps is None or not len(steps):
        return
    usual = Counter(step for step in steps.tolist() if step > 0).most_common(1) or [(np.nan, 0)]
    for row in np.flatnonzero(steps != usual[0][0])[:1] + 1:
        fault = (
            "leaves a gap. Add the missing rows"
            if steps[row - 1] > usual[0][0]
            else "breaks the even steps. Sort the rows, and remove any that repeat"
        )
        message = f"the period `{labels[row]}`, after `{labels[row - 1]}`, {fault}."
        if ":" in labels[row]:
            message += " Across a change of the clocks, give the times in UTC or with their offset."
        raise FieldError(message, "period", "periods", int(row))


def hours_between(labels: Sequence[str]) -> np.ndarray | None:
    """[periods − 1] The steps between time stamps, or None if the labels are something else."""
    clocks = [clock for label in labels if (clock := _CLOCK.fullmatch(label))]
    if len(clocks) == len(labels):
        return np.diff([_seconds(clock) for clock in clocks]) % 86_400 / 3600
    readings = []
    for form in [None, *_DATES] if all(len(label) > 9 for label in labels) else ():
        with suppress(ValueError, TypeError):
            times = [datetime.strptime(t, form) if form else datetime.fromisoformat(t) for t in labels]
            readings.append(np.array([(b - a).total_seconds() / 3600 for a, b in pairwise(times)]))
    return min(readings, key=lambda steps: np.abs(steps).sum(), default=None)  # Day and month may swap.


def _seconds(clock: re.Match[str]) -> int:
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    return 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)
