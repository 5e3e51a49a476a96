"""What the eager jobs share: reading their arguments, and handing over a result. It imports no JAX."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxeq import formats, report
from jaxeq.case import OVERRIDES, Case, Roads
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing, Status
from jaxeq.errors import InputError, JaxeqWarning, SolveError
from jaxeq.games.parameters import as_floats, check_names
from jaxeq.profiles import profile_columns, sources

CaseLike = Case | str | os.PathLike[str]
R = TypeVar("R", bound=Result)

_NOT_TAKEN = {
    "best-response": ("periods", "batteries", "generators", "classes"),
    "projected-gradient": ("periods", "classes"),
}
_ENDLESS_MIN = 1e6
_SORTED = (
    "A queue grows without bound. It admits EVs by their value of time, and not those that the feeder needs "
    "there, so no equilibrium may exist. Raise that station's capacity, or give the EVs one value of time."
)


def as_case(case: CaseLike, options: dict[str, Any] | None = None) -> Case:
    """A loaded case, with the overrides among `options` taken out of them and written in."""
    case = case if isinstance(case, Case) else formats.load(case)
    overrides = {name: options.pop(name) for name in (*OVERRIDES, "profiles") if options and name in options}
    return case.with_overrides(**overrides) if overrides else case


def refuse_parts(case: Case, job: str, method: str) -> None:
    """Refuse a case that has a part which a method, as it does this job, would drop."""
    parts = {"assign": ("periods", "classes"), "share": ("periods", "batteries", "generators")}
    for part in parts.get(job, ("periods", "batteries", "generators", "classes")):
        if getattr(case, part) and part in _NOT_TAKEN.get(method, ()):
            raise InputError(f"The method {method} does not take {part}, which {case.name} has. Use newton.")


def check_derivatives(case: Case, wrt: Sequence[str]) -> None:
    """Refuse to differentiate in what is no override, or in one that the profiles leave without effect."""
    if "profiles" in wrt and case.periods is None:
        raise InputError(f"{case.name} has no periods, and so no `profiles`. Add [periods] first.")
    check_names(case, names := [name for name in wrt if name != "profiles"])
    for name in names:
        if (given := sources(case, profile_columns(case), name)[0]).size and (given >= 0).all():
            raise InputError(
                f"`{name}` has no effect, as the profiles give it outright. Differentiate in `profiles`, or "
                f"make that a column `{name}_factor`."
            )


def by_prosumer(case: Case, name: str, values: Any) -> np.ndarray:
    """[prosumers, periods] An argument that is one finite number for each, or one for all."""
    array, names = as_floats(name, values), [prosumer.name for prosumer in case.prosumers]
    shape = (len(case.periods) if case.periods else 1, len(names))
    if array.shape not in ((), shape[1:], shape if case.periods else ()) or not np.isfinite(array).all():
        rows = ", or a row of them for each period" if case.periods else ""
        raise InputError(
            f"`{name}` needs {len(names)} finite numbers, "
            f"one for each of {', '.join(names)}{rows}, not {values!r:.80}."
        )
    return np.broadcast_to(array, shape).T


def deliver(subject: Case | Roads, result: R, method: str, throw: bool) -> R:
    """Trim the history, explain a failure, and warn of a loose cone."""
    if result.history:
        result = replace(
            result, history={name: rows[: result.iterations] for name, rows in result.history.items()}
        )
    if result.converged:
        if isinstance(result, Sharing) and isinstance(subject, Case) and not result.relaxation_tight:
            message = report.loose_cone_message(subject, result)
            if subject.grid.power_flow == "ac":
                kept = f"The method {method} keeps the cone model, where newton goes on to the AC equations."
                message += " " + (
                    "No point was found that meets the AC equations." if method == "newton" else kept
                )
            warnings.warn(message, JaxeqWarning, stacklevel=3)
        if isinstance(subject, Case) and (both := getattr(result, "simultaneous_mw", None)) is not None:
            _warn_of_waste(subject, both)
        return result

    status, reasons = Status(result.status), []
    undecided = status in (Status.STALLED, Status.ITERATION_LIMIT)
    if (
        isinstance(subject, Case)
        and isinstance(result, Sharing)
        and (undecided or (throw and status == Status.INFEASIBLE))
    ):
        from jaxeq.exact import explain_infeasibility

        alone = not isinstance(result, Equilibrium) or (method == "best-response" and not undecided)
        reasons = explain_infeasibility(subject, result.charging_mw if alone else None)
        if reasons:
            status, result = Status.INFEASIBLE, replace(result, status=np.int32(Status.INFEASIBLE))
    if status == Status.STALLED and isinstance(result, Equilibrium) and _queues_sort_evs(subject, result):
        reasons = [_SORTED]
    if throw:
        raise SolveError(
            "\n".join([_failure(result, status, method), *(f"- {reason}" for reason in reasons)]), result
        )
    return result


def _queues_sort_evs(case: Case | Roads, result: Equilibrium) -> bool:
    """Whether a queue has grown without bound, among EVs that may weigh it unequally."""
    if isinstance(case, Roads) or np.max(result.queue_min, initial=0.0) < _ENDLESS_MIN:
        return False
    return bool(case.preferences) or any(given.electric and given.value_of_time for given in case.classes)


def _warn_of_waste(case: Case, both_mw: np.ndarray) -> None:
    for battery, both in zip(case.batteries, both_mw.T, strict=True):
        if count := np.sum(both > 1e-6 * battery.power_mw):
            warnings.warn(
                f"The battery {battery.name} charges and discharges at once in {count} period(s), as wasting "
                "energy pays at a price of zero or less. No real one does: see `simultaneous_mw`, or give it "
                "a `wear_cost`.",
                JaxeqWarning,
                stacklevel=4,
            )


def _failure(result: Result, status: Status, method: str) -> str:
    if status == Status.INFEASIBLE and method == "best-response":
        return (
            f"In round {result.iterations} of best-response the market cannot serve the drivers' loads. "
            "The case itself may still have an equilibrium: use `newton` or `splitting`."
        )
    if status == Status.INFEASIBLE and isinstance(result, Assignment):
        return "The stations cannot serve all EVs. Raise their capacity, or lower `ev_share`."
    gap = getattr(result, "relative_gap", np.nan)
    reached = (
        f" It reached a relative gap of {gap:.1e}."
        if status != Status.INFEASIBLE and np.isfinite(gap)
        else ""
    )
    return f"No equilibrium ({status.word}). {status.message}{reached}"
