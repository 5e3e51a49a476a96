"""What the eager jobs share: reading their arguments, and handing over a result. It imports no JAX."""

import os
import warnings
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxeq import formats, report
from jaxeq.case import OVERRIDES, Case, Roads
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing, Status
from jaxeq.errors import InputError, JaxeqWarning, SolveError
from jaxeq.games.parameters import as_floats

CaseLike = Case | str | os.PathLike[str]
R = TypeVar("R", bound=Result)


def as_case(case: CaseLike, options: dict[str, Any] | None = None) -> Case:
    """A loaded case, with the overrides among `options` taken out of them and written in."""
    case = case if isinstance(case, Case) else formats.load(case)
    overrides = {name: options.pop(name) for name in (*OVERRIDES, "profiles") if options and name in options}
    return case.with_overrides(**overrides) if overrides else case


def by_prosumer(case: Case, name: str, values: Any) -> np.ndarray:
    """[prosumers] An argument that is one finite number for each, or one for all."""
    array, names = as_floats(name, values), [prosumer.name for prosumer in case.prosumers]
    if array.shape not in ((), (len(names),)) or not np.isfinite(array).all():
        raise InputError(
            f"`{name}` needs {len(names)} finite numbers, "
            f"one for each of {', '.join(names)}, not {values!r:.80}."
        )
    return np.broadcast_to(array, len(names))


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
    if throw:
        raise SolveError(
            "\n".join([_failure(result, status, method), *(f"- {reason}" for reason in reasons)]), result
        )
    return result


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
