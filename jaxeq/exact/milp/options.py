"""The methods, the options that each takes, and the checks on both."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

from jaxeq.case import Case
from jaxeq.errors import InputError

METHODS: dict[str, dict[str, Any]] = {
    "milp": {"cone_levels": None, "start": True},
    "milp-mccormick": {"cone_levels": 6, "partitions": 10, "segments": 10, "start": True},
    "milp-kkt": {"cone_levels": 6, "segments": 10},
}
"""Each method's own options, with their defaults."""

MAX_DAY_LINES = 2000
"""The most lines, added over a day's periods, that `milp` takes."""

MAX_CONE_LEVELS = 20
_COUNTS = {"cone_levels": (2, MAX_CONE_LEVELS), "partitions": (1, 1000), "segments": (1, 1000)}
_FORMATS = (".lp", ".mps", ".cip")


@dataclass(frozen=True)
class Options:
    """One method's settings. Those that it does not take are None or False."""

    cone_levels: int | None = None
    partitions: int | None = None
    segments: int | None = None
    start: bool = False


def read_options(method: str, given: dict[str, Any]) -> Options:
    """The method's defaults, replaced by what is given."""
    if method not in METHODS:
        raise InputError(f"There is no MILP method {method!r}. Choose from {', '.join(METHODS)}.")
    for name, value in given.items():
        if name not in METHODS[method]:
            known = ", ".join(["tolerance", "time_limit", "progress", "write", *METHODS[method]])
            raise InputError(f"The method {method} does not take the option {name}. It takes {known}.")
        if name == "start":
            if not isinstance(value, bool):
                raise InputError(f"start must be True or False, not {value!r}.")
            continue
        least, most = _COUNTS[name]
        if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
            raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return Options(**(METHODS[method] | given))


def refusal(method: str, case: Case) -> str | None:
    """The part of the case that the method cannot take, if there is one."""
    for name, part in (("periods", case.periods), ("generators", case.generators)):
        if part and method != "milp":
            return f"{name}, which the paper's model lacks"
    periods, hours = (len(case.periods), case.periods.hours) if case.periods else (1, 1.0)
    for each in case.classes:
        if each.choice_spread > 0:
            return f"the `choice_spread` of class {each.name}, as a logit is not linear"
        if each.window(hours, periods):
            return f"the `max_shift_hours` of class {each.name}, as its drivers keep to their period"
    lines = int(case.grid.network.in_service.sum())
    if periods > 1 and periods * lines > MAX_DAY_LINES:
        return f"{periods} periods of {lines} lines, which are more than {MAX_DAY_LINES:,} lines in all"
    return None


def check_limits(tolerance: float, time_limit: float) -> None:
    """Both are positive numbers. The time limit may be infinite."""
    if not isinstance(tolerance, Real) or not 0 < tolerance < math.inf:
        raise InputError(f"tolerance must be a positive number, not {tolerance!r}.")
    if not isinstance(time_limit, Real) or not time_limit > 0:
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}.")


def model_path(write: str | PathLike[str]) -> Path:
    """Refuse a path that cannot take a model before any work is spent on it."""
    path = Path(write)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot tell the format of {path}. End its name in {', '.join(_FORMATS)}.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write the model to {path}: there is no folder {path.parent}.")
    return path
