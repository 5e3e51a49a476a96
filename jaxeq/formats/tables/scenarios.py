"""Scenario tables: a row a scenario, and a column an override, for all its items or for one."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from jaxeq.case import Case
from jaxeq.checks import FieldError, warn
from jaxeq.errors import InputError
from jaxeq.formats.network_files import PathName
from jaxeq.formats.tables.delimited import Table, column_key
from jaxeq.formats.text import error_at
from jaxeq.overrides import OVERRIDES, Column, ItemPositions, own_values, read_column

LABEL = "scenario"
_LABELS = (LABEL, "name", "id")
IGNORED = ("", "note", "notes", "comment", "comments", "remarks")  # pandas leaves its index unnamed.


def scenario_columns(path: PathName, case: Case) -> tuple[str, ...]:
    """Check a scenario table's header, and return its columns as the case spells them.

    A label column, headed `scenario`, `name` or `id`, is returned as "scenario".
    """
    return tuple(column.title for column in _columns(open_table(path), case))


def read_scenarios(path: PathName, case: Case, rows_per_chunk: int = 4096) -> Iterator[dict[str, np.ndarray]]:
    """Stream a scenario table as overrides for `model.sweep`, each with a leading scenario axis.

    An override with items is [rows, items], where the items that no column names keep the case's value.
    Labels come as strings under the key "scenario", which is no override. Values are not checked for range.
    """
    if rows_per_chunk < 1:
        raise InputError(f"`rows_per_chunk` must be 1 or more, not {rows_per_chunk}.")
    table = open_table(path)
    return _chunks(table, _columns(table, case), case, rows_per_chunk)


def open_table(path: PathName, labels: tuple[str, ...] = _LABELS, factors: bool = False) -> Table:
    """A table whose columns are overrides, and perhaps their `factors`."""

    def known(cell: str) -> bool:
        name, _, item = cell.partition(".")
        plain = not any(mark in item for mark in "\t,;|")  # Or else the row was split at the wrong mark.
        override = column_key(name).removesuffix("_factor" if factors else "")
        return column_key(cell) in labels or (override in OVERRIDES and plain)

    return Table(Path(path), known, max_bytes=None)


def _chunks(table: Table, columns: list[Column], case: Case, size: int) -> Iterator[dict[str, np.ndarray]]:
    own = {c.override: own_values(case, c.override) for c in columns if OVERRIDES.get(c.override)}
    chunk: dict[str, np.ndarray] = {}
    for rows in iter(lambda: list(islice(table.rows, size)), []):
        lines = [line for line, _ in rows]
        chunk = {name: np.tile(values, (len(rows), 1)) for name, values in own.items()}
        for column in sorted(columns, key=lambda column: bool(column.item)):
            cells = [row[column.position] for _, row in rows]
            if column.override == LABEL:
                chunk[LABEL] = np.array([cell.strip() for cell in cells], dtype=object)
                continue
            values = table.numerals.parse(cells, lines, column.title)
            if column.override in own:
                chunk[column.override][:, list(column.places) or slice(None)] = values[:, None]
            else:
                chunk[column.override] = values
        yield dict(chunk)
    if not chunk:
        raise error_at(table.path, table.header_line, "there are no scenarios below the header. Add a row.")
    if LABEL in chunk and chunk[LABEL][-1].casefold() in ("total", "totals", "sum"):
        warn(f"{table.path}: the last row, `{chunk[LABEL][-1]}`, is read as a scenario. Is it a sum?")


def _columns(table: Table, case: Case) -> list[Column]:
    items = ItemPositions(case)
    columns, taken = [], set[tuple[str, int]]()
    try:
        for position, header in enumerate(table.header):
            if column_key(header) in IGNORED:
                continue
            column = scenario_column(position, header, items)
            claims = {(column.override, place) for place in column.places or (-1,)}
            if claims & taken:
                raise FieldError(f"the column `{header}` repeats an earlier one. Remove one of them.")
            taken |= claims
            columns.append(column)
        if all(column.override == LABEL for column in columns):
            raise FieldError("no column names an override. Add one, such as `charge_kwh`.")
    except FieldError as error:
        raise error_at(table.path, table.header_line, str(error)) from None
    return columns


def scenario_column(position: int, header: str, items: ItemPositions) -> Column:
    """The column under a header. That of a label has the override `LABEL`."""
    if column_key(header) in _LABELS:
        return Column(position, LABEL)
    return read_column(position, header, items, LABEL)
