"""A result as a folder: JSON, CSV tables and an HTML report."""

import json
import os
import re
from pathlib import Path

from jaxeq.case import Case, Roads
from jaxeq.equilibrium import Result, Status
from jaxeq.errors import InputError
from jaxeq.formats.results import RESULT_FILE, to_dict
from jaxeq.report.files import check_writable, csv_bytes, write_files
from jaxeq.report.page import report_html
from jaxeq.report.tabulate import TABLES, all_columns
from jaxeq.report.view import view_of

_REPORT_FILE = "report.html"


def check_destination(directory: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Raise the `InputError` that `save` would, so that a long solve is not wasted. Writes nothing."""
    check_writable(directory, [RESULT_FILE, _REPORT_FILE, *(f"{name}.csv" for name in TABLES)], overwrite)


def save(
    case: Case | Roads, result: Result, directory: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write result.json, a CSV file for each table, and report.html.

    A result that did not converge gets no tables, which could not show its status. With `overwrite`,
    earlier results are replaced; other files in the folder are never touched.
    """
    check_destination(directory, overwrite)
    view, folder = view_of(case, result), Path(directory)
    tables = all_columns(view) if view.status == Status.CONVERGED else {}
    files = {f"{name}.csv": csv_bytes(columns) for name, columns in tables.items()}
    files[_REPORT_FILE] = report_html(view, tables).encode("utf-8", "replace")
    files[RESULT_FILE] = json.dumps(to_dict(result), allow_nan=False).encode() + b"\n"

    check_destination(directory, overwrite)  # drawing took a while
    stale = [folder / f"{name}.csv" for name in _earlier_tables(folder) if name not in tables]
    write_files(folder, files)
    for file in stale:
        try:
            file.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"Saved, but {file} is of the earlier result: delete it.") from error


def _earlier_tables(folder: Path) -> list[str]:
    """The tables that an earlier `save` wrote here. Its report lists them, so a user's own are told apart."""
    try:
        with open(folder / _REPORT_FILE, "rb") as file:
            listed = re.search(rb'<meta name="jaxeq-tables" content="([a-z ]*)">', file.read(1000))
    except OSError:
        return []
    return [name for name in TABLES if listed and name.encode() in listed[1].split()]
