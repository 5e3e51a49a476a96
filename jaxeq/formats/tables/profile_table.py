"""Profile tables: a row a period, and the columns of a scenario table or their factors."""

from itertools import islice
from pathlib import Path

import numpy as np

from jaxeq.checks import FieldError, column_key, warn
from jaxeq.errors import InputError
from jaxeq.formats.tables.scenarios import IGNORED, open_table
from jaxeq.formats.text import error_at
from jaxeq.periods import LABELS, MAX_PERIODS, Periods, hours_between


class ProfileTable:
    """A table that can say on which line a period stands."""

    def __init__(self, path: Path) -> None:
        self._table = open_table(path, LABELS, factors=True)
        self._rows = list(islice(self._table.rows, MAX_PERIODS + 1))
        self._lines = [line for line, _ in self._rows]

    def periods(self, hours: float) -> Periods:
        """The periods, whose columns only a case can check."""
        table, columns, stamps = self._table, {}, list[list[str]]()
        for position, header in enumerate(table.header):
            cells = [row[position].strip() for _, row in self._rows]
            if column_key(header) in LABELS or (position == 0 and not header):  # as pandas saves its index
                stamps = [*stamps, cells] if header and table.header[0] else [cells]
            elif header in columns:
                raise self.error(FieldError(f"the column `{header}` stands twice. Remove one."))
            elif column_key(header) not in IGNORED:
                columns[header] = table.numerals.parse(cells, self._lines, header)
        labels = tuple(map(" ".join, zip(*stamps, strict=True))) if stamps else None  # a date, and a time
        try:
            periods = Periods(profiles=columns, hours=hours, labels=labels)
        except FieldError as error:
            raise self.error(error) from None
        if labels and labels[-1].casefold() in ("total", "totals", "sum", "mean", "average"):
            message = f"the last row, `{labels[-1]}`, is no period. Remove it."
            raise error_at(table.path, self._lines[-1], message)
        steps = hours_between(labels) if labels else None
        if steps is not None and not np.allclose(steps, hours):
            warn(
                f"{table.path}: its time stamps are {steps[0]:g} h apart, but each period counts as "
                f"{hours:g} h. Set `hours` in [periods] if that is not meant."
            )
        return periods

    def error(self, fault: FieldError) -> InputError:
        """A fault in a period at its line, and any other at the header."""
        line = self._table.header_line if fault.row is None else self._lines[fault.row]
        return error_at(self._table.path, line, str(fault))
