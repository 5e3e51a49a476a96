"""Chunks in, rows out: the part of a sweep that runs here or on a worker."""

from dataclasses import dataclass
from typing import Any

from jaxeq.api.model import Model, prepare_case, sweep_model
from jaxeq.case import Case
from jaxeq.sweeps.rows import Columns, Rows
from jaxeq.sweeps.sources import Chunk, overrides_of


@dataclass
class ChunkSolver:
    """Prepares the case when the first chunk comes, and keeps the routes that chunks add."""

    case: Case
    columns: Columns
    wrt: tuple[str, ...]
    settings: dict[str, Any]
    model: Model | None = None

    def __call__(self, chunk: Chunk) -> Rows:
        overrides = overrides_of(chunk)
        self.model = self.model or prepare_case(self.case)
        fields = [name for name in self.columns.fields if not name.startswith("d_prices_d_")]
        result, self.model = sweep_model(self.model, self.wrt, overrides | self.settings, fields)
        return self.columns.rows(chunk, result)
