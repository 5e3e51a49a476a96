"""`jaxeq.hosting`: the largest value of an override at which a case still has an equilibrium."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxeq.api.jobs import CaseLike, as_case
from jaxeq.api.model import Model, prepare_case, sweep_model
from jaxeq.case import Case
from jaxeq.checks import POSITIVE, number
from jaxeq.engine.growth import Progress
from jaxeq.equilibrium import Equilibrium, Status
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.formats.tables.scenarios import LABEL
from jaxeq.games.parameters import check_names
from jaxeq.overrides import GROUPS, OVERRIDES, Column, ItemPositions, own_values, read_column
from jaxeq.planning import binding
from jaxeq.planning.answer import Hosting
from jaxeq.planning.bisection import Trial, first_feasible, largest_feasible
from jaxeq.profiles import by_period, profile_columns, refuse_outright, sources
from jaxeq.sweeps.sources import Chunk, Input, open_source, overrides_of, scenario_size, varied

_STRAINING = ("ev_share", "charge_kwh", "demand_scale", "fixed_mw", "load_scale", "renewable_mw")
"""The overrides of which a case can have too much. Each of the others is a cost, or widens a limit."""

_RANGE = 1000  # times the case's own value, or times 1
_BEYOND = 1.01
_FREE_LANES = 7  # A sweep works on whole blocks, so this many trials cost about as much as one.
_CHUNK_CELLS = 1 << 19  # scenarios times the links and buses of each
_WORDS = {
    Trial.FEASIBLE: "no_limit",
    Trial.INFEASIBLE: "found",
    Trial.NO_REAL_FLOW: "no_real_flow",
    Trial.UNDECIDED: "undecided",
    Trial.INVALID_INPUT: "invalid_input",
}


def hosting(
    case: CaseLike | Model,
    scenarios: Any = None,
    of: str = "ev_share",
    *,
    up_to: float | None = None,
    progress: Progress | None = None,
    **overrides: Any,
) -> Hosting:
    """The largest feasible value of an override, to a relative 1e-4, and the limits that bind there.

    It raises nothing for want of a limit: see the result's `status`.

    Args:
        case: A case, the name or path of one, or a prepared model.
        scenarios: A table's path, a dict of arrays, a DataFrame or a `Sampling`. Each gets its own limit.
        of: One number, named as a column of a scenario table: `charge_kwh`, `renewable_mw.P1`, ...
        up_to: The top of the range. By default 1 for `ev_share`, and else 1,000 times the case's own value
            or 1,000, whichever is more.
        progress: Called with one line of text at a time.
        **overrides: Of the case's other parameters, by name.
    """
    model = case if isinstance(case, Model) and not overrides else None
    case = as_case(case.case if isinstance(case, Model) else case, overrides)
    column = _read_column(case, of)
    check_names(case, [column.override, *overrides])
    own = float(np.atleast_1d(own_values(case, column.override))[list(column.places) or slice(None)].max())
    top = _RANGE * max(own, 1.0) if up_to is None else number("up_to", up_to, POSITIVE)
    top = min(top, 1.0) if column.override == "ev_share" else top
    inputs, chunks = _open(case, scenarios, column)
    if column.override == "ev_share" and not own:  # The routes of EVs are only built if there are some.
        model = prepare_case(case.with_overrides(ev_share=1e-3), progress)
    search = _Search(model or prepare_case(case, progress), column, own, top, progress or (lambda _: None))
    parts = [search.run(chunk, inputs) for chunk in chunks]

    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    limit = table.pop("limit")
    status = tuple(table.pop("status").tolist())
    limits = tuple(table.pop("binding"))
    one = scenarios is None
    if doubtful := Counter(word for word in status if word in ("undecided", "invalid_input") and not one):
        causes = ", ".join(f"{count:,} {word}" for word, count in doubtful.items())
        warnings.warn(
            f"Some scenarios have no sure limit ({causes}). See `status`.", JaxeqWarning, stacklevel=2
        )
    return Hosting(
        case_name=case.name,
        of=column.title,
        up_to=top if column.override in _STRAINING else math.inf,
        limit=float(limit[0]) if one else limit,
        status=status[0] if one else status,
        binding=limits[0] if one else limits,
        reasons=search.reasons(own if one and status == ("infeasible",) else None),
        scenarios=None if one else table,
    )


def _read_column(case: Case, of: str) -> Column:
    try:
        column = read_column(0, str(of), ItemPositions(case), "ev_share")
    except InputError as error:
        raise InputError(f"`of` must name an override as a scenario table does, but {error}") from None
    if column.override == "class_share":
        raise InputError(
            "`class_share` has no limit of its own, as a fuel's shares add up to 1. Try `ev_share`."
        )
    if not np.size(own_values(case, column.override)):
        raise InputError(f"{case.name} has no {GROUPS[str(OVERRIDES[column.override])]}, and so no `{of}`.")
    values = np.array(own_values(case, column.override))
    values[list(column.places) or ...] += 1
    refuse_outright(case, {column.override: values})
    return column


def _open(case: Case, scenarios: Any, column: Column) -> tuple[tuple[Input, ...], Iterator[Chunk]]:
    if scenarios is None:
        return (), iter([{LABEL: np.zeros(1, int)}])
    source = open_source(case, scenarios, max(_CHUNK_CELLS // scenario_size(case), 16))
    check_names(case, varied(source))
    for given in source.inputs:
        if given.override == column.override and (not column.item or given.title == column.title):
            raise InputError(
                f"The scenarios give `{given.title}`, whose limit is sought. "
                "Remove that column, or choose another override with `of`."
            )
    source.survey()  # A fault in the last row should not cost the work on all the others.
    return source.inputs, source.chunks(0)


@dataclass
class _Search:
    """It keeps the routes that trials add, and the scenario with the lowest limit."""

    model: Model
    column: Column
    own: float
    top: float
    progress: Progress
    done: int = 0
    lowest: tuple[float, Chunk] | None = None

    def run(self, chunk: Chunk, inputs: Sequence[Input]) -> dict[str, np.ndarray]:
        """The columns of these scenarios' table."""
        count, case = len(chunk[LABEL]), self.model.case
        limit, beyond = start = first_feasible(lambda *at: self._test(chunk, *at), count, self.own, self.top)
        if self.column.override in _STRAINING:
            limit, beyond = largest_feasible(
                lambda *at: self._test(chunk, *at), start, self.top, max(_FREE_LANES // count, 1)
            )
        else:
            limit = limit + np.inf
        status = np.array([_WORDS[trial] for trial in beyond], object)
        status[np.isnan(limit) & np.isin(beyond, (Trial.INFEASIBLE, Trial.NO_REAL_FLOW))] = "infeasible"

        limits = np.empty(count, object)
        limits.fill(())
        if len(rows := np.flatnonzero(np.isfinite(limit) & (beyond != Trial.FEASIBLE))):
            overrides = self._overrides(chunk, rows, limit[rows])
            own = own_values(case, "station_capacity")
            scale = overrides.get("station_capacity", own[None]) / own[None]
            capacity = scale[:, None] * by_period(case, "station_capacity")
            surplus = self.column.override == "renewable_mw"
            found = binding.binding_limits(case, self._solve(overrides), capacity, surplus=surplus)
            for row, names in zip(rows, found, strict=True):
                limits[row] = names
        if (status == "found").any():
            rows = np.argmin(np.where(status == "found", limit, np.inf), keepdims=True)
            if self.lowest is None or limit[rows].item() < self.lowest[0]:
                self.lowest = limit[rows].item(), self._overrides(chunk, rows, _BEYOND * limit[rows])
        self.done += count
        given = {c.title: chunk[c.override].reshape(count, -1)[:, c.place] for c in inputs}
        return {LABEL: chunk[LABEL], **given, "limit": limit, "status": status, "binding": limits}

    def reasons(self, at: float | None) -> tuple[str, ...]:
        """Why the case is infeasible `at` a value, or else just beyond the lowest limit."""
        from jaxeq.exact import explain_infeasibility

        if at is not None:
            overrides = self._overrides({}, np.zeros(1, int), np.array([min(at, self.top)]))
        elif self.lowest is not None:
            overrides = self.lowest[1]
        else:
            return ()
        values = overrides_of({name: value[0] for name, value in overrides.items()})
        if "ev_share" in values:
            values["ev_share"] = min(values["ev_share"], 1.0)
        return tuple(explain_infeasibility(self.model.case.with_overrides(**values)))

    @property
    def _widens_roads(self) -> bool:
        """A jam makes nothing infeasible, but a vast one stalls the solver. So roads grow with the demand."""
        case = self.model.case
        return bool((sources(case, profile_columns(case), "link_capacity")[0] < 0).all())

    def _overrides(self, chunk: Chunk, rows: np.ndarray, values: np.ndarray) -> Chunk:
        overrides = {name: given[rows] for name, given in chunk.items() if name != LABEL}
        name = self.column.override
        if name == "demand_scale" and self._widens_roads:
            widths = overrides.get("link_capacity", own_values(self.model.case, "link_capacity")[None])
            overrides["link_capacity"] = widths * np.maximum(values / (self.own or 1.0), 1.0)[:, None]
        if OVERRIDES[name] is None:
            return overrides | {name: values}
        items = overrides.setdefault(name, np.tile(own_values(self.model.case, name), (len(rows), 1)))
        items[:, list(self.column.places) or slice(None)] = values[:, None]
        return overrides

    def _solve(self, overrides: Chunk, fields: Sequence[str] = binding.FIELDS) -> Equilibrium:
        result, self.model = sweep_model(self.model, (), overrides_of(overrides), fields)
        return result

    def _test(self, chunk: Chunk, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        self.progress(
            f"{self.done:,} done; " * bool(self.done)
            + f"trying {self.column.title} near {np.median(values):.6g}"
        )
        result = self._solve(self._overrides(chunk, rows, values), ())
        real = result.relaxation_tight | (self.model.case.grid.power_flow == "cone")
        return np.select(
            [
                result.converged & real,
                result.converged,
                result.status == Status.INFEASIBLE,
                result.status == Status.INVALID_INPUT,
            ],
            [Trial.FEASIBLE, Trial.NO_REAL_FLOW, Trial.INFEASIBLE, Trial.INVALID_INPUT],
            Trial.UNDECIDED,
        )
