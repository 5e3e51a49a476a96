"""Safe output: CSV whose text stays text, and writes that leave no half-written file."""

import csv
import io
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq.errors import InputError


def csv_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula, and leave NaN blank."""
    if isinstance(value, str):
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def csv_bytes(columns: Mapping[str, Any]) -> bytes:
    """A table in UTF-8. Beyond ASCII it gets a byte-order mark, without which spreadsheets garble names."""
    lists = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(csv_cell, columns))
    writer.writerows(zip(*(map(csv_cell, column) for column in lists), strict=True))
    text = buffer.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")


def check_writable(directory: str | os.PathLike[str], names: Iterable[str], overwrite: bool) -> None:
    """Raise `InputError` if files of these names cannot go into the folder, or would replace some unasked."""
    folder = Path(directory)
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(nearest):
        raise InputError(f"{nearest} is not a folder. Choose another place for the results.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not writable. Choose another place for the results.")
    present = [name for name in names if os.path.lexists(folder / name)]
    if blocked := [name for name in present if os.path.isdir(folder / name)]:
        raise InputError(f"{folder / blocked[0]} is a folder. Choose another place for the results.")
    if present and not overwrite:
        raise InputError(
            f"{folder} already holds {present[0]}. "
            "Choose another folder, or pass --overwrite (in Python, overwrite=True)."
        )


def write_files(directory: str | os.PathLike[str], files: Mapping[str, bytes]) -> None:
    """Write all the files aside, then rename them into place, replacing those of the same name.

    A new folder appears whole or not at all. In an existing one each file does, in the order given.
    """
    folder = Path(directory)
    existing = os.path.isdir(folder)
    staging = (folder if existing else folder.parent) / f".partial-{uuid.uuid4().hex[:12]}"
    try:
        staging.mkdir(parents=True)
        for name, content in files.items():
            with open(staging / name, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        if existing:
            for name in files:
                os.replace(staging / name, folder / name)
        else:
            os.rename(staging, folder)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another place.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
