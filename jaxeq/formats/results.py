"""Results as versioned JSON."""

import json
import os
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq.equilibrium import Assignment, Equilibrium, Result, Routes, Sharing, Status
from jaxeq.errors import InputError
from jaxeq.formats.text import read_text

FORMAT = 1
RESULT_FILE = "result.json"

_KINDS: dict[str, type[Result]] = {"equilibrium": Equilibrium, "assignment": Assignment, "sharing": Sharing}
_ACCEPTED: dict[type, tuple[set[type], str]] = {
    float: ({float, int, type(None)}, "number"),
    int: ({int}, "whole number"),
    bool: ({bool}, "Boolean"),
}
_FLAGS = {"converged", "relaxation_tight"}
_AXES = {"import_mw": 0, "class_station_flows": 2}  # in one period; any other array has 1
_NUMBERS = {
    "utility",
    "residual",
    "cone_slack_mva",
    "relaxation_gap",
    "objective",
    "relative_gap",
    "travel_cost",
    "potential",
}


def to_dict(result: Result) -> dict[str, Any]:
    """The result as strict JSON data: `format`, `kind`, then its attributes. NaN and infinity become None."""
    kind = next((word for word, cls in _KINDS.items() if type(result) is cls), None)
    if kind is None or np.ndim(result.status):
        raise InputError("Expected the result of one solve. A sweep holds many: pick one scenario first.")
    values = {f.name: getattr(result, f.name) for f in fields(result) if not f.name.startswith("_")}
    values["status"] = Status(result.status).word
    return {"format": FORMAT, "kind": kind} | strict_json(values)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result from a `--json` file or an `--out` folder, as an Equilibrium, Assignment or Sharing."""
    file = Path(path) / RESULT_FILE if os.path.isdir(path) else Path(path)
    text = read_text(file)
    try:
        return _result(json.loads(text))
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno} is not valid JSON ({error.msg})"
    except (ValueError, RecursionError) as error:
        problem = str(error)
    raise InputError(f"{file}: {problem}. Results are written by `--json`, `--out` and `jaxeq.save`.")


def strict_json(value: Any) -> Any:
    """Arrays as lists, with None for what is not finite."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Routes):
        return strict_json(vars(value))
    if isinstance(value, dict):
        return {key: strict_json(entry) for key, entry in value.items()}
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()


def _result(data: Any) -> Result:
    """Keys that this version does not know are skipped, so that later ones may add some."""
    version = data.get("format") if isinstance(data, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("this is not a result, as it has no `format` number")
    if version > FORMAT:
        raise ValueError(f"format {version} is newer than this jaxeq reads ({FORMAT}); upgrade jaxeq")
    cls = _choice("kind", data.get("kind"), _KINDS)
    by_item = data.get("voltages" if cls is Sharing else "link_flows")
    values, day = {}, isinstance(by_item, list) and any(isinstance(row, list) for row in by_item[:1])
    for field in fields(cls):
        if field.default is MISSING and field.name not in data:
            raise ValueError(f"`{field.name}` is missing")
        if field.default is MISSING or (data.get(field.name) is not None and not field.name.startswith("_")):
            values[field.name] = _field(field.name, data[field.name], day)
    return cls(**values)


def _field(name: str, value: Any, day: bool) -> Any:
    if name == "status":
        return _choice(name, value, {status.word: status for status in Status})
    if name in _FLAGS:
        return _array(name, value, bool, 0).item()
    if name == "iterations":
        return _array(name, value, int, 0).item()
    if name in _NUMBERS or (name == "import_mw" and not day):
        return _array(name, value, float, 0).item()
    if name not in ("routes", "history", "details"):
        return _array(name, value, float, day + _AXES.get(name, 1))
    if not isinstance(value, dict):
        raise ValueError(f"`{name}` must be an object")
    if name == "routes":
        return _routes(value)
    return {key: _entry(f"{name}.{key}", entry) for key, entry in value.items()}


def _choice(name: str, word: Any, choices: dict[str, Any]) -> Any:
    if not isinstance(word, str) or word not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(choices)}")
    return choices[word]


def _array(name: str, value: Any, dtype: type, ndim: int) -> np.ndarray:
    """Refuse what NumPy would convert silently, such as "1" or true for a number."""
    allowed, noun = _ACCEPTED[dtype]
    entries = [value]
    for _ in range(ndim):
        even = all(isinstance(row, list) and len(row) == len(entries[0]) for row in entries)
        entries = [entry for row in entries for entry in row] if even else [{}]
    if not set(map(type, entries)) <= allowed:
        lists = f"a list of {'equally long lists of ' * (ndim - 1)}{noun}s"
        raise ValueError(f"`{name}` must be " + (lists if ndim else f"a {noun}"))
    try:
        return np.array(value, dtype=dtype)
    except OverflowError:
        raise ValueError(f"`{name}` holds a number that is too large") from None


def _entry(name: str, value: Any) -> Any:
    """An entry of `history` or `details`, whose type and shape are the method's own choice."""
    if not isinstance(value, list):
        return np.nan if value is None else value
    try:
        array = np.array(value)
        return array.astype(float) if array.dtype == object else array
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"`{name}` must be a rectangular array") from None


def _routes(data: dict[str, Any]) -> Routes:
    types = {"pair": int, "station": int, "flow": float, "starts": int, "links": int}
    optional = [key for key in ("period", "driver_class", "own_period") if data.get(key) is not None]
    types |= dict.fromkeys(optional, int)
    routes = Routes(**{key: _array(f"routes.{key}", data.get(key), dtype, 1) for key, dtype in types.items()})
    starts = routes.starts
    same_count = all(len(data[key]) == len(starts) - 1 for key in ("pair", "station", "flow", *optional))
    if not same_count or starts[0] != 0 or starts[-1] != len(routes.links) or (np.diff(starts) < 0).any():
        raise ValueError("the arrays of `routes` do not fit together")
    return routes
