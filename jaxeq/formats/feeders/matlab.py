"""The statements of a MATPOWER case file: assignments, and the names of its columns."""

from pathlib import Path

import numpy as np

from jaxeq.formats.feeders.matlab_values import Evaluator
from jaxeq.formats.text import read_text


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# In the order in which MATPOWER's functions return them.
_COLUMNS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
    ),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")
_HARMLESS = ("disp", "fprintf", "warning", "clc", "format")
_ENDS = (";", ",", "\n")


class Script(Evaluator):
    """What a case file assigns to the fields that describe a feeder, and to any `others`."""

    def __init__(self, path: Path, *others: str) -> None:
        super().__init__(path, read_text(path))
        self.skipped = set[str]()
        self._fields = {name.lower(): name for name in (*_FIELDS, *others)}
        self.lines: dict[str, list[int]] = {}  # of each field's rows
        self.bus_names: list[str] = []
        self._struct = ""
        with np.errstate(all="ignore"):
            self._read_statements()

    def field(self, name: str) -> np.ndarray | None:
        """The final value of `mpc.<name>`."""
        return self.values.get(f"{self._struct}.{name}")

    def _read_statements(self) -> None:
        while self.peek().kind != "end" and not self.accept("return"):
            if self.accept(*_ENDS, "end", "endfunction"):
                continue
            if not self.accept("function"):
                self._statement()
            elif self._struct:
                return  # A further function runs only if it is called, and calls are refused.
            else:
                self._signature()

    def _signature(self) -> None:
        bracketed = self.accept("[")
        self._struct = self.name()
        if bracketed and not self.accept("]"):
            raise self.error("this is MATPOWER's format version 1. Write it out as version 2 with savecase.")
        self._skip()

    def _statement(self) -> None:
        if self.accept(*_HARMLESS):
            self._skip()
        elif self.accept("define_constants"):
            for columns in _COLUMNS.values():
                self._define(list(columns), columns)
        elif self.accept("["):
            names = [name for name in iter(lambda: self.take().text, "]") if name != ","]
            self.expect("=")
            if (function := self.name()) not in _COLUMNS:
                raise self.refusal(function)
            self._define(names, _COLUMNS[function])
        else:
            self._assignment(self.name())
        if self.peek().kind != "end" and not self.accept(*_ENDS):
            raise self.refusal(self.take().text)

    def _define(self, names: list[str], columns: dict[str, int]) -> None:
        for name, column in zip(names, columns.values(), strict=False):
            self.values[name] = np.array([[column]], dtype=float)

    def _assignment(self, name: str) -> None:
        struct, _, field = name.partition(".")
        if field and struct == (self._struct or "mpc"):
            self._struct = struct
            if field == "bus_name" and self.peek(1).text == "{":
                self.bus_names = [text[1:-1].replace("''", "'").strip() for text in self._skip()]
                return
            if field.lower() not in self._fields:
                self.skipped.add(field.lower())
                self._skip()  # Costs, areas and the like. A later use of one is refused.
                return
            field = self._fields[field.lower()]
            name = f"{struct}.{field}"
        if name in self.values and self.accept("("):
            self._assign_part(name)
        elif name == self._struct or not self.accept("="):
            raise self.refusal(name)
        elif self.peek().kind == "text" and not field:
            self.values.pop(name, None)
            self.take()
        else:
            literal = self.peek().text == "["
            self.values[name] = self.expression()
            if literal:
                self.lines[field] = self.row_lines

    def _assign_part(self, name: str) -> None:
        self.spend(self.values[name].size)
        matrix = self.values[name].copy()
        where = self.subscripts(matrix.shape)
        self.expect("=")
        value, shape = self.expression(), (where[0].size, where[1].size)
        if value.size != 1 and np.squeeze(value).shape != tuple(size for size in shape if size != 1):
            raise self.error(
                f"{value.shape[0]} by {value.shape[1]} values cannot fill {shape[0]} by {shape[1]}."
            )
        matrix[where] = value if value.size == 1 else value.reshape(shape)
        self.values[name] = matrix

    def _skip(self) -> list[str]:
        """Pass over the rest of a statement, and return the quoted texts in it."""
        depth, texts = 0, []
        while depth > 0 or not (self.peek().text in _ENDS or self.peek().kind == "end"):
            token = self.take()
            depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
            if token.text in ("eval", "evalc", "evalin", "assignin", "run", "load") or depth < 0:
                raise self.refusal(token.text)
            if token.kind == "text":
                texts.append(token.text)
        return texts
