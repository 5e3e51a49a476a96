"""`jaxeq.sweep`: any number of scenarios into a folder, a chunk at a time."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from jaxeq.api.jobs import CaseLike, as_case, check_derivatives
from jaxeq.api.model import Model
from jaxeq.case import Case
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.games.parameters import check_names
from jaxeq.numerics.compiling import require_float64
from jaxeq.numerics.kernels import on_accelerator
from jaxeq.profiles import refuse_outright
from jaxeq.solvers.registry import read_options
from jaxeq.sweeps import cluster
from jaxeq.sweeps.fingerprint import fingerprint
from jaxeq.sweeps.folder import Folder, Record
from jaxeq.sweeps.rows import Columns, Rows
from jaxeq.sweeps.sampling import check_whole
from jaxeq.sweeps.solving import ChunkSolver
from jaxeq.sweeps.sources import open_source, scenario_size, varied
from jaxeq.sweeps.statistics import summarise
from jaxeq.sweeps.summary import SweepSummary, summary_in

_CHUNK_ROWS = 8192
_CHUNK_CELLS = 1 << 21  # rows times the links, buses and columns of each


def sweep(
    case: CaseLike | Model,
    scenarios: Any,
    out: str | os.PathLike[str],
    *,
    wrt: str | Sequence[str] = (),
    fields: str | Sequence[str] = (),
    tolerance: float | None = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> SweepSummary:
    """Solve scenarios into `out/results.csv`, in bounded memory. The same call resumes a sweep that stopped.

    A scenario that fails gets a row with its status, and raises nothing.

    Args:
        case: A case, the name or path of one, or a prepared model.
        scenarios: A table's path, a dict of arrays, a DataFrame or a `Sampling`. A dict may hold
            `profiles`, each column [scenarios, periods].
        out: The sweep's folder.
        wrt: Overrides in which to differentiate the prices.
        fields: Further fields of the result to write, such as `link_flows` and `voltages`.
        tolerance: As for `Model.sweep`.
        max_steps: Likewise.
        chunk_size: How many scenarios are solved and saved at a time. By default 8,192, or fewer if large,
            and so many for each accelerator.
        scheduler: The address of a Dask scheduler to run on.
        client: Or a `distributed.Client`, which is left open.
        progress: Called with the number of scenarios done and their total.
    """
    if scheduler is not None and client is not None:
        raise InputError("Give `scheduler` or `client`, not both.")
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"`client` must be a Dask client, not {client!r:.60}. An address is a `scheduler`.")
    if local := scheduler is None and client is None:
        require_float64()
    model, case = (case, case.case) if isinstance(case, Model) else (None, as_case(case))
    wrt, fields = _names(wrt), _names(fields)
    check_derivatives(case, wrt)
    if "profiles" in wrt:
        raise InputError("A folder has no columns for derivatives in `profiles`. Use `model.sweep`.")
    settings = {"tolerance": tolerance, "max_steps": max_steps}
    settings = {name: value for name, value in settings.items() if value is not None}
    read_options("newton", settings)
    columns = Columns.of(case, (), fields, wrt)
    source = open_source(case, scenarios, _chunk_size(case, columns, chunk_size, local))
    check_names(case, varied(source))
    columns = replace(columns, inputs=source.inputs)
    inputs = {
        "case": fingerprint(case, without="name"),
        "scenarios": source.digest,
        "options": fingerprint([columns.fields, settings]),
    }
    folder = Folder(Path(out), inputs)

    record = folder.read()
    if record and record.summary and folder.is_concluded(record):
        return _deliver(summary_in(folder.path, record.summary, record.rows))
    count, ascii_labels = source.survey()
    if case.periods:
        refuse_outright(case, {name: next(source.chunks(0))[name] for name in varied(source)})
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(cluster.connect(scheduler))
        stack.enter_context(folder.locked())
        record = folder.read() or Record(inputs, count)  # Another run may have moved on meanwhile.
        solver = ChunkSolver(case, columns, wrt, settings, model if local else None)
        chunks = source.chunks(resumed := record.rows)
        solved: Iterator[Rows] = (
            map(solver, chunks)
            if local
            else stack.enter_context(closing(cluster.solve_on(client, solver, chunks)))
        )
        progress = progress or (lambda *_: None)
        progress(record.rows, record.scenarios)
        for rows in solved:
            header = b"" if record.size else columns.header(ascii_labels)
            record = folder.append(record, header + rows.text, rows.statuses)
            progress(record.rows, record.scenarios)
        return _deliver(_conclude(folder, record, columns, resumed))


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))


def _chunk_size(case: Case, columns: Columns, given: int | None, local: bool) -> int:
    if given is not None:
        check_whole("chunk_size", given, 1)
        return int(given)
    width = scenario_size(case) + len(columns.numbers)
    rows = min(_CHUNK_ROWS, 1 << max(_CHUNK_CELLS // width, 2 if case.periods else 16).bit_length() - 1)
    return rows * jax.local_device_count() if local and on_accelerator() else rows


def _conclude(folder: Folder, record: Record, columns: Columns, resumed: int) -> SweepSummary:
    from jaxeq.sweeps.summary_plot import sweep_png

    figures, sample = summarise(folder.publish(), columns, record.statuses)
    summary = summary_in(folder.path, figures, resumed)
    folder.conclude(record, figures, sweep_png(summary, sample))
    return summary


def _deliver(summary: SweepSummary) -> SweepSummary:
    if summary.failures:
        causes = ", ".join(f"{count:,} {word}" for word, count in summary.failures.items())
        failed = summary.scenarios - summary.converged
        message = f"{failed:,} of {summary.scenarios:,} scenarios failed ({causes}). See the column `status`."
        warnings.warn(message, JaxeqWarning, stacklevel=3)
    if summary.loose_cones:
        message = (
            f"The cone relaxation is loose in {summary.loose_cones:,} scenario(s), whose prices describe no "
            "real power flow. See the column `relaxation_tight`."
        )
        warnings.warn(message, JaxeqWarning, stacklevel=3)
    return summary
