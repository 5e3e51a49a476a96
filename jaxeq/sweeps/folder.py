"""A sweep's folder, which stays consistent wherever a run stops.

Rows are appended to the partial table and flushed to disk. Only then does a new record, renamed into place,
count them. So the record never claims more than the table holds, and what it does not claim is cut off.
"""

import json
import os
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxeq.errors import InputError

FORMAT = 1
RECORD, RESULTS, PARTIAL, PLOT = "sweep.json", "results.csv", "results.csv.partial", "summary.png"
_LOCK, _STAGED = ".sweep.lock", ".sweep.staged"
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Record:
    """What `sweep.json` holds, beside the format."""

    inputs: dict[str, str]  # digests of the case, the scenarios and the options
    scenarios: int
    statuses: dict[str, int] = field(default_factory=dict)  # of the rows written
    size: int = 0  # of the table, in bytes
    crc32: int = 0  # of those bytes
    summary: dict[str, Any] | None = None

    @property
    def rows(self) -> int:
        """How many scenarios are done."""
        return sum(self.statuses.values())


class Folder:
    """The files of one sweep. Write only while `locked`."""

    def __init__(self, path: Path, inputs: dict[str, str]) -> None:
        self.path, self._inputs = path, inputs

    def read(self) -> Record | None:
        """How far the sweep has come, or None if no rows are here. Refuses what is not this sweep's."""
        with self._reporting():
            record = self._read_record()
            complete = record is not None and record.rows == record.scenarios
            own = [RESULTS, PLOT] * complete + [PARTIAL] * (record is not None)
            for name in (RESULTS, PARTIAL, PLOT):
                if name not in own and os.path.lexists(self.path / name):
                    raise InputError(
                        f"{self.path} holds a {name} that this sweep did not write. "
                        "Move it, or choose another folder."
                    )
            table = self.path / (RESULTS if (self.path / RESULTS).exists() else PARTIAL)
            if record is None or not record.rows or not table.exists():
                return None
            grown = table.name == RESULTS and table.stat().st_size > record.size
            if grown or _checksum(table, record.size) != record.crc32:
                raise InputError(
                    f"{table} has changed since the sweep wrote it. "
                    "Move it away to solve all scenarios again, or choose another folder."
                )
            return record

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system drops the lock when its process ends, in whatever way."""
        with self._reporting():
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            with self._reporting():
                if not _try_lock(descriptor):
                    raise InputError(
                        f"Another sweep is running in {self.path}. Wait for it, or choose another folder."
                    )
            yield
        finally:
            os.close(descriptor)

    def append(self, record: Record, text: bytes, statuses: dict[str, int]) -> Record:
        """Add rows after those of `record`. The first call claims the folder."""
        with self._reporting():
            if not record.size:
                (self.path / PLOT).unlink(missing_ok=True)  # Its table was moved away.
                self._write_record(record)
            with open(self.path / PARTIAL, "ab") as file:
                file.truncate(record.size)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            record = replace(
                record,
                statuses=dict(Counter(record.statuses) + Counter(statuses)),
                size=record.size + len(text),
                crc32=zlib.crc32(text, record.crc32),
            )
            self._write_record(record)
        return record

    def publish(self) -> Path:
        """Give the complete table its name."""
        with self._reporting():
            if not (self.path / RESULTS).exists():
                os.replace(self.path / PARTIAL, self.path / RESULTS)
        return self.path / RESULTS

    def conclude(self, record: Record, summary: dict[str, Any], plot: bytes) -> None:
        """Keep the summary and its plot."""
        with self._reporting():
            self._write(PLOT, plot)
            self._write_record(replace(record, summary=summary))

    def is_concluded(self, record: Record) -> bool:
        """Whether nothing is left to do."""
        return record.summary is not None and all((self.path / name).exists() for name in (RESULTS, PLOT))

    def _read_record(self) -> Record | None:
        path = self.path / RECORD
        if not os.path.lexists(path):
            return None
        try:
            data = json.loads(path.read_bytes())
            version = data.pop("format")
            record = Record(**data) if version == FORMAT else None
            other = [
                name for name, digest in self._inputs.items() if record and record.inputs[name] != digest
            ]
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError(f"{path} is not the record of a sweep. Choose another folder.") from None
        if record is None:
            raise InputError(
                f"{path} has format {version!r:.20}, and this version of jaxeq reads format {FORMAT}. "
                "Upgrade jaxeq, or choose another folder."
            )
        if other:
            raise InputError(
                f"{self.path} belongs to a sweep with other inputs: see the {' and the '.join(other)}. "
                "Give the same inputs to resume it, or choose another folder."
            )
        return record

    def _write_record(self, record: Record) -> None:
        self._write(RECORD, json.dumps({"format": FORMAT} | asdict(record), indent=1).encode() + b"\n")

    def _write(self, name: str, content: bytes) -> None:
        with open(self.path / _STAGED, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(self.path / _STAGED, self.path / name)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot use the folder {self.path}: {error.strerror}. "
                "Once that is put right, the same command resumes the sweep."
            ) from error


def _checksum(path: Path, size: int) -> int:
    value = 0
    with open(path, "rb") as file:
        for first in range(0, size, _BLOCK):
            value = zlib.crc32(file.read(min(_BLOCK, size - first)), value)
    return value


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
