"""The columns of `results.csv`, and a chunk's rows as its text."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxeq.case import OVERRIDES, Case
from jaxeq.checks import suggest
from jaxeq.equilibrium import Equilibrium, Status
from jaxeq.errors import InputError
from jaxeq.formats.tables.scenarios import LABEL
from jaxeq.overrides import GROUPS, item_keys
from jaxeq.report.files import csv_cell
from jaxeq.report.labels import period_labels
from jaxeq.sweeps.sources import AT, Chunk, Input

# What each field has one value for, in each period. None stands for the case as a whole.
_ALWAYS: dict[str, str | None] = {
    **dict.fromkeys(("prices", "elastic_mw", "shared_mw", "charging_mw"), "prosumer"),
    "station_flows": "station",
    "generated_mw": "generator",
    **dict.fromkeys(("battery_mw", "stored_mwh", "simultaneous_mw"), "battery"),
    "elsewhere_flows": "class",
    **dict.fromkeys(("import_mw", "utility", "travel_cost", "potential")),
}
_ON_REQUEST: dict[str, str | None] = {
    **dict.fromkeys(("curtailed_mw", "reactive_mvar"), "prosumer"),
    "queue_min": "station",
    "class_station_flows": "class station",
    "relaxation_gap": None,
    **dict.fromkeys(("link_flows", "link_times"), "link"),
    **dict.fromkeys(("voltages", "bus_prices", "bus_reactive_prices"), "bus"),
}
_EVIDENCE: dict[str, str | None] = dict.fromkeys(("iterations", "relative_gap", "residual", "cone_slack_mva"))
_OVER_THE_DAY = ("utility", "travel_cost", "potential", "relaxation_gap")
_OPTIONAL = ("generator", "battery", "class")  # A case without them lacks their fields.
_NEEDS_QUOTES = re.compile('[,"\r\n]')


class Rows(NamedTuple):
    """A solved chunk."""

    text: bytes
    statuses: dict[str, int]  # how many rows have each


@dataclass(frozen=True)
class Columns:
    """The label, the inputs, the status, the numbers of the result and `relaxation_tight`, in that order."""

    inputs: tuple[Input, ...]
    fields: tuple[str, ...]  # of the result or its details
    numbers: tuple[str, ...]  # the titles that the fields spread over

    @classmethod
    def of(cls, case: Case, inputs: tuple[Input, ...], extra: Sequence[str], wrt: Sequence[str]) -> "Columns":
        """The usual columns, with `extra` fields and the prices' derivatives."""
        known = _ALWAYS | _ON_REQUEST | _EVIDENCE
        if unknown := [name for name in extra if name not in known]:
            raise InputError(f"A sweep has no field `{unknown[0]}`. {suggest(str(unknown[0]), known)}")

        def spread(name: str, kinds: str | None, timed: bool) -> list[str]:
            keys = product([name], *(item_keys(case, kind) for kind in (kinds or "").split()))
            titles = list(map(".".join, keys))
            labels = period_labels(case) if timed else ()
            return [f"{title}{AT}{label}" for label in labels for title in titles] if labels else titles

        titles = {}
        for name in [*_ALWAYS, *extra]:
            kind = (known[name] or "").partition(" ")[0]
            if kind not in _OPTIONAL or item_keys(case, kind):
                titles[name] = spread(name, known[name], name not in (*_OVER_THE_DAY, *_EVIDENCE))
            elif name in extra:
                raise InputError(f"A sweep has no field `{name}`, as {case.name} has no {GROUPS[kind]}.")
        for name in wrt:
            titles[f"d_prices_d_{name}"] = spread(
                f"d_prices_d_{name}", f"prosumer {OVERRIDES[name] or ''}", True
            )
        titles |= {name: [name] for name in _EVIDENCE}
        return cls(inputs, tuple(titles), tuple(title for group in titles.values() for title in group))

    @property
    def titles(self) -> list[str]:
        """Every column's title."""
        return [LABEL, *(column.title for column in self.inputs), "status", *self.numbers, "relaxation_tight"]

    def header(self, ascii_labels: bool) -> bytes:
        """The first line. Beyond ASCII a table gets a byte-order mark, which spreadsheets need."""
        line = ",".join(map(_cell, self.titles)) + "\r\n"
        return line.encode("utf-8" if ascii_labels and line.isascii() else "utf-8-sig", "replace")

    def rows(self, chunk: Chunk, result: Equilibrium) -> Rows:
        """Inputs are written exactly and results to 12 digits, by one format a row for speed."""
        count, found = len(chunk[LABEL]), vars(result) | (result.details or {})
        inputs = [chunk[c.override].reshape(count, -1)[:, c.place].tolist() for c in self.inputs]
        numbers = np.column_stack([found[name].reshape(count, -1) for name in self.fields])
        word_of = {status.value: status.word for status in Status}
        words = [word_of[status] for status in result.status.tolist()]
        start = "%s" + ",%r" * len(inputs) + ",%s"
        answer, blank = ",%.12g" * len(self.numbers), "," * (len(self.numbers) + 1) + "\r\n"
        starts = zip(map(_cell, chunk[LABEL].tolist()), *inputs, words, strict=True)
        parts = []
        for given, values, tight in zip(starts, numbers, result.relaxation_tight.tolist(), strict=True):
            parts.append(start % given)
            if given[-1] == "converged":
                parts.append((answer % tuple(values.tolist())).replace("nan", ""))
                parts.append(",true\r\n" if tight else ",false\r\n")
            else:
                parts.append(blank)
        return Rows("".join(parts).encode("utf-8", "replace"), dict(Counter(words)))


def _cell(value: str | int) -> str:
    text = str(csv_cell(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
