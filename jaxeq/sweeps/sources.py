"""Where a sweep's scenarios come from: a file, arrays or a `Sampling`. Each is read a chunk at a time."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeq.case import Case
from jaxeq.errors import InputError
from jaxeq.formats.tables.scenarios import (
    LABEL,
    read_scenarios,
    scenario_column,
    scenario_columns,
)
from jaxeq.games.parameters import as_floats
from jaxeq.overrides import OVERRIDES, Column, ItemPositions, item_keys, own_values
from jaxeq.profiles import find_columns, profile_columns
from jaxeq.report.labels import period_labels
from jaxeq.sweeps.fingerprint import fingerprint
from jaxeq.sweeps.sampling import Sampling, sample

Chunk = dict[str, np.ndarray]
"""Overrides with a leading scenario axis and all their items, and the rows' labels under `LABEL`.

A column of the profiles is [scenarios, periods], under its title after `profiles.`.
"""

AT = "@"
"""In a column's title, it stands before the label of a period."""

_PROFILES = "profiles"


class Input(NamedTuple):
    """A column of the results that repeats an input."""

    title: str
    override: str
    place: int  # among the override's items


class Source(NamedTuple):
    """Scenarios, in order."""

    inputs: tuple[Input, ...]
    digest: str
    survey: Callable[[], tuple[int, bool]]  # checks every row; gives their count and whether all are ASCII
    chunks: Callable[[int], Iterator[Chunk]]  # from this row on


def open_source(case: Case, scenarios: Any, size: int) -> Source:
    """The source for what `jaxeq.sweep` was given, in chunks of at most `size` rows."""
    if isinstance(scenarios, str | os.PathLike):
        return _from_file(case, Path(scenarios), size)
    if isinstance(scenarios, Sampling):
        return _from_sampling(case, scenarios, size)
    if isinstance(scenarios, Mapping) and _PROFILES in scenarios:
        return _with_profiles(case, dict(scenarios), size)
    if isinstance(scenarios, Mapping):
        return _from_arrays(case, list(scenarios.items()), None, size)
    if hasattr(scenarios, "columns") and hasattr(scenarios, "index"):
        return _from_arrays(case, list(scenarios.items()), scenarios.index, size)
    raise InputError(
        "The scenarios must be a table's path, a dict of arrays, a DataFrame or a `Sampling`, "
        f"not {scenarios!r:.60}."
    )


def overrides_of(chunk: Chunk) -> dict[str, Any]:
    """The arguments of `Model.sweep`."""
    profiles = {name.partition(".")[2]: values for name, values in chunk.items() if "." in name}
    plain = {name: values for name, values in chunk.items() if name != LABEL and "." not in name}
    return plain | ({_PROFILES: profiles} if profiles else {})


def scenario_size(case: Case) -> int:
    """Its links and buses in all periods, by which chunks are sized."""
    return (len(case.roads.network.tail) + len(case.grid.network.bus)) * (
        len(case.periods) if case.periods else 1
    )


def varied(source: Source) -> list[str]:
    """The overrides that the scenarios set, apart from profiles."""
    return list(dict.fromkeys(given.override for given in source.inputs if given.override in OVERRIDES))


def _with_profiles(case: Case, given: dict[Any, Any], size: int) -> Source:
    found, titles = find_columns(case, given.pop(_PROFILES)), [c.title for c in profile_columns(case)]
    tables = {titles[k]: as_floats(titles[k], values) for k, values in found.items()}
    labels = period_labels(case)
    count = max((len(t) for t in tables.values() if t.ndim == 2), default=0)
    for title, table in tables.items():
        if not count or table.shape not in ((len(labels),), (count, len(labels))):
            wanted = f"({count or 'scenarios'}, {len(labels)})"
            raise InputError(f"The profile `{title}` must have the shape {wanted}, not {table.shape}.")
    rest = _from_arrays(case, list(given.items()), None, size, count)

    def chunks(start: int) -> Iterator[Chunk]:
        whole = {
            f"{_PROFILES}.{title}": np.broadcast_to(t, (count, len(labels))) for title, t in tables.items()
        }
        for first, chunk in zip(range(start, count, size), rest.chunks(start), strict=True):
            yield chunk | {name: table[first : first + size] for name, table in whole.items()}

    inputs = [
        Input(f"{t}{AT}{label}", f"{_PROFILES}.{t}", k) for t in tables for k, label in enumerate(labels)
    ]
    return Source((*rest.inputs, *inputs), fingerprint([rest.digest, tables]), rest.survey, chunks)


def _from_file(case: Case, path: Path, size: int) -> Source:
    columns = _columns(case, scenario_columns(path, case))
    with path.open("rb") as file:
        version, digest = os.fstat(file.fileno()), hashlib.file_digest(file, "sha256").hexdigest()

    def chunks(start: int) -> Iterator[Chunk]:
        first = 0
        for chunk in read_scenarios(path, case, size):
            now = path.stat() if path.exists() else version
            if (now.st_size, now.st_mtime_ns) != (version.st_size, version.st_mtime_ns):
                raise InputError(f"{path} changed during the sweep. Restore it, or choose another folder.")
            rows = len(next(iter(chunk.values())))
            chunk.setdefault(LABEL, np.arange(first, first + rows))
            if first + rows > start:
                yield {name: values[max(start - first, 0) :] for name, values in chunk.items()}
            first += rows

    def survey() -> tuple[int, bool]:
        found = [(len(chunk[LABEL]), _is_ascii(chunk[LABEL])) for chunk in chunks(0)]
        return sum(rows for rows, _ in found), all(plain for _, plain in found)

    return Source(_inputs(case, columns), digest, survey, chunks)


def _from_sampling(case: Case, sampling: Sampling, size: int) -> Source:
    columns, count = _columns(case, [*sampling.grid, *sampling.uniform, *sampling.normal]), len(sampling)
    if any(column.override == LABEL for column in columns):
        raise InputError("A `Sampling` numbers its scenarios itself. Remove the column of labels.")
    titles = [column.title for column in columns]

    def chunks(start: int) -> Iterator[Chunk]:
        for first in range(start, count, size):
            rows = np.arange(first, min(first + size, count))
            yield _chunk(case, columns, sample(sampling, titles, rows), rows)

    digest = fingerprint([titles, vars(sampling) | {"seed": str(sampling.seed)}])
    return Source(_inputs(case, columns), digest, lambda: (count, True), chunks)


def _from_arrays(case: Case, given: list[tuple[Any, Any]], index: Any, size: int, days: int = 0) -> Source:
    """`days` is the number of scenarios, if profiles have settled it."""
    columns, arrays, headers = [], [], [name for name, _ in given]
    for column, (_, values) in zip(_columns(case, headers, needed=not days), given, strict=True):
        if column.override == LABEL:
            index = values
            continue
        array, kind = as_floats(column.title, values), OVERRIDES[column.override]
        keys = item_keys(case, kind) if kind and not column.item else []
        if array.ndim == 2 and keys and array.shape[1] == len(keys):
            columns += [column._replace(item=key, places=(i,)) for i, key in enumerate(keys)]
            arrays += list(array.T)
        elif array.ndim < 2 or array.shape[1:] == (1,):
            columns.append(column)
            arrays.append(array[:, 0] if array.ndim == 2 else array)
        else:
            wanted = "(scenarios,)" + f" or (scenarios, {len(keys)})" * bool(keys)
            raise InputError(f"`{column.title}` must have the shape {wanted}, not {array.shape}.")
    _refuse_repeats(columns)
    labels = None if index is None else np.atleast_1d(index)
    counts = {len(array) for array in [*arrays, labels] if array is not None and array.ndim}
    counts |= {days} if days else set()
    if len(counts) > 1 or 0 in counts:
        raise InputError(f"The columns need one length, of at least 1, but have {sorted(counts)}.")
    count = next(iter(counts), 1)
    arrays = [np.broadcast_to(array, count) for array in arrays]
    if labels is not None and labels.dtype.kind not in "iuU":
        labels = np.array([str(label) for label in labels], dtype=object)

    def chunks(start: int) -> Iterator[Chunk]:
        for first in range(start, count, size):
            rows = np.arange(first, min(first + size, count))
            yield _chunk(case, columns, [a[rows] for a in arrays], rows if labels is None else labels[rows])

    digest = fingerprint([[column.title for column in columns], arrays, labels])
    return Source(_inputs(case, columns), digest, lambda: (count, _is_ascii(labels)), chunks)


def _columns(case: Case, headers: Iterable[Any], needed: bool = True) -> list[Column]:
    items = ItemPositions(case)
    columns = [scenario_column(position, str(header), items) for position, header in enumerate(headers)]
    if needed and all(column.override == LABEL for column in columns):
        raise InputError("No column names an override. Add one, such as `charge_kwh`.")
    _refuse_repeats(columns)
    return columns


def _refuse_repeats(columns: list[Column]) -> None:
    taken = set[tuple[str, int]]()
    for column in columns:
        claims = {(column.override, place) for place in column.places or (-1,)}
        if claims & taken:
            raise InputError(f"The column `{column.title}` repeats an earlier one. Remove one of them.")
        taken |= claims


def _inputs(case: Case, columns: list[Column]) -> tuple[Input, ...]:
    inputs = []
    for column in columns:
        name = column.override
        if name == LABEL:
            continue
        if column.item or (kind := OVERRIDES[name]) is None:
            inputs.append(Input(column.title, name, column.places[0] if column.item else 0))
            continue
        named = {place for other in columns if other.override == name for place in other.places}
        rest = [Input(f"{name}.{k}", name, i) for i, k in enumerate(item_keys(case, kind)) if i not in named]
        # A bare `utility` is the title of a result.
        inputs += rest if name == "utility" else [first._replace(title=name) for first in rest[:1]]
    return tuple(inputs)


def _chunk(case: Case, columns: list[Column], arrays: list[np.ndarray], labels: np.ndarray) -> Chunk:
    chunk = {LABEL: labels}
    for column, values in sorted(zip(columns, arrays, strict=True), key=lambda pair: bool(pair[0].item)):
        name = column.override
        if OVERRIDES[name] is None:
            chunk[name] = values
            continue
        if name not in chunk:
            chunk[name] = np.tile(own_values(case, name), (len(labels), 1))
        chunk[name][:, list(column.places) or slice(None)] = values[:, None]
    return chunk


def _is_ascii(labels: np.ndarray | None) -> bool:
    return labels is None or labels.dtype.kind in "iu" or all(label.isascii() for label in labels)
