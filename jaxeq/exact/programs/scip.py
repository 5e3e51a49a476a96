"""Hand a program to SCIP: solve it under a time limit, with progress and Ctrl-C, or write it to a file."""

import locale
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.errors import InputError
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.program import DOLLARS, Program

if TYPE_CHECKING:
    from pyscipopt import Expr, ExprCons

FEASIBILITY = 1e-7
"""SCIP's tolerance on rows, bounds and integrality."""

_INFINITY = 1e20  # SCIP's own, which it refuses as a coefficient
_REPORT_SECONDS = 5.0
_POLL_SECONDS = 0.05
_STATUSES = {
    "optimal": Status.CONVERGED,
    "primallimit": Status.CONVERGED,
    "infeasible": Status.INFEASIBLE,
    "timelimit": Status.TIME_LIMIT,
}


@dataclass(frozen=True)
class Outcome:
    """How SCIP ended, and its best point if it has one."""

    status: Status
    values: np.ndarray | None  # [columns]
    nodes: int


class Scip:
    """A program loaded into SCIP, with its objective in dollars."""

    def __init__(self, program: Program, clock: Clock) -> None:
        from pyscipopt import Model, quicksum

        if not (np.abs(np.append(program.matrix().data, program.cost * DOLLARS)) < _INFINITY).all():
            raise NoAnswer(Status.STALLED)
        self._clock = clock
        self._model = model = Model("jaxeq")
        model.hideOutput()
        model.setParam("numerics/feastol", FEASIBILITY)
        model.setParam("misc/catchctrlc", False)  # SCIP's own handler prints to standard output
        names = {j: f"{name}_{k}" for name, block in program.columns.items() for k, j in enumerate(block)}
        self._variables = variables = [
            model.addVar(
                names[j],
                vtype="B" if program.binary[j] else "C",
                lb=_finite(program.lower[j]),
                ub=_finite(program.upper[j]),
                obj=program.cost[j] * DOLLARS,
            )
            for j in range(len(program.cost))
        ]
        matrix = program.matrix()
        starts, columns, weights = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
        for name, rows in program.rows.items():
            clock.remaining()
            for k, i in enumerate(rows):
                row = quicksum(weights[n] * variables[columns[n]] for n in range(starts[i], starts[i + 1]))
                model.addCons(_between(row, program.row_lower[i], program.row_upper[i]), name=f"{name}_{k}")
        for name, add, sets in (
            ("complementarity", model.addConsSOS1, program.sos1),
            ("adjacency", model.addConsSOS2, program.sos2),
        ):
            for k, members in enumerate(sets):
                add([variables[j] for j in members], list(range(1, len(members) + 1)), name=f"{name}_{k}")

    def write(self, path: Path) -> None:
        """Write the model in the format of the path's suffix. A failure leaves no partial file."""
        try:
            with TemporaryDirectory(dir=path.parent) as folder, plain_numerals():
                draft = Path(folder, "model" + path.suffix.lower())
                self._model.writeProblem(str(draft), verbose=False)
                draft.replace(path)
        except OSError as error:
            raise InputError(f"Cannot write the model to {path}: {error.strerror or error}.") from None

    def solve(
        self, start: np.ndarray | None = None, good_enough: float | None = None, nodes: int = -1
    ) -> Outcome:
        """Minimise, from `start` if given. A point whose objective is `good_enough` ends the search.

        So does the count of `nodes`, unless it is -1.
        """
        model = self._model
        model.setParam("limits/totalnodes", nodes)
        model.setParam("limits/time", min(self._clock.remaining(), model.infinity()))
        if good_enough is not None:
            model.setParam("limits/primal", good_enough * DOLLARS)
        if start is not None:
            point = model.createSol()
            for variable, value in zip(self._variables, start.tolist(), strict=True):
                model.setSolVal(point, variable, value)
            model.addSol(point)
        self._optimize()
        values = None
        if model.getNSols():
            best = model.getBestSol()
            values = np.array([model.getSolVal(best, variable) for variable in self._variables])
        status = _STATUSES.get(model.getStatus(), Status.STALLED)
        return Outcome(status, values, model.getNTotalNodes())

    def _optimize(self) -> None:
        """Run SCIP on a thread of its own, so that this one can report and can hear Ctrl-C."""
        done, failed = threading.Event(), threading.Event()

        def work() -> None:
            try:
                self._model.optimizeNogil()
            except Exception:  # PySCIPOpt raises this very class for numerical trouble
                failed.set()
            finally:
                done.set()

        threading.Thread(target=work, daemon=True).start()
        try:
            while not done.wait(_REPORT_SECONDS):  # SCIP's time limit ends this
                self._clock.say(f"SCIP: {self._model.getNTotalNodes()} nodes")
        finally:
            while not done.wait(_POLL_SECONDS):  # a request made before SCIP has begun is lost, so repeat it
                self._model.interruptSolve()
        if failed.is_set():
            raise NoAnswer(Status.STALLED)


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _between(row: "Expr", lower: float, upper: float) -> "ExprCons":
    from pyscipopt import ExprCons

    return ExprCons(row, lhs=_finite(lower), rhs=_finite(upper))


@contextmanager
def plain_numerals() -> Iterator[None]:
    """For SCIP's files. PySCIPOpt fails to restore some locales, such as one that OpenDSS sets."""
    own = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, own)
