"""MATPOWER's generators with their costs, and the storage that PowerModels adds to its format."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxeq.checks import FieldError
from jaxeq.formats.feeders.inventory import Assets, Inventory, Segment, piecewise, polynomial
from jaxeq.formats.feeders.matlab import Script
from jaxeq.formats.feeders.matpower import feeder_of, matrix
from jaxeq.formats.text import error_at

_BUS, _PG, _QMAX, _QMIN, _STATUS, _PMAX, _PMIN = 0, 1, 3, 4, 7, 8, 9
_CAPABILITY, _RAMPS = slice(10, 16), slice(16, 19)
_RAMPS_PER_HOUR = (60, 6, 2)
_MODEL, _SWITCHING, _NCOST, _COST = 0, slice(1, 3), 3, 4


def read_assets(path: Path, found: Inventory) -> Assets:
    """Units are named by their rows: `gen 2`, `storage 1`."""
    script = Script(path, "gencost", "storage")
    feeder = feeder_of(script)
    slack = dict(zip(feeder.bus.tolist(), feeder.slack.tolist(), strict=True))
    gen, lines = matrix(script, "gen", 10, whole=True)
    costs, cost_lines = _cost_rows(script, len(gen))
    for k, row in enumerate(gen):
        if row[_STATUS] <= 0 or row[_BUS] not in slack:
            continue
        name, bus = f"gen {k + 1}", int(row[_BUS])
        first = slack[bus] and not ((gen[:k, _BUS] == bus) & (gen[:k, _STATUS] > 0)).any()
        if first and not found.trading:
            continue
        with _at(path, cost_lines[k] if len(costs) else 0, name):
            curve = _curve(costs[k]) if len(costs) else None
        with _at(path, lines[k], name):
            if first:
                found.add_substation(name, (row[_PMIN], row[_PMAX]), curve)
            else:
                _add_generator(found, name, row, curve)
                found.note(
                    name, "costs of starting and stopping are left out", costs[k : k + 1, _SWITCHING].any()
                )
                reactive = costs[len(gen) + k : len(gen) + k + 1, _COST:]
                found.note(name, "the cost of reactive power is left out", reactive.any())
    if script.field("storage") is not None:
        for k, (row, line) in enumerate(zip(*matrix(script, "storage", 17), strict=True)):
            with _at(path, line, f"storage {k + 1}"):
                if row[-1] > 0 and row[_BUS] not in slack:
                    raise FieldError(f"the feeder has no bus {row[_BUS]:.12g}. Correct the row.")
                if row[-1] > 0:
                    _add_storage(found, f"storage {k + 1}", row)
    return found.assets(feeder, f"{path}: ")


@contextmanager
def _at(path: Path, line: int, name: str) -> Iterator[None]:
    try:
        yield
    except FieldError as error:
        raise error_at(path, int(line), f"{name}: {error}") from None


def _cost_rows(script: Script, count: int) -> tuple[np.ndarray, np.ndarray]:
    if script.field("gencost") is None:
        return np.zeros((0, _COST)), np.zeros(0, int)
    costs, lines = matrix(script, "gencost", _COST, whole=True)
    if len(costs) not in (0, count, 2 * count):
        message = f"`mpc.gencost` has {len(costs)} rows for {count} generators. Give each one a row."
        raise error_at(script.path, int(lines[0]), message)
    return costs, lines


def _curve(row: np.ndarray) -> list[Segment]:
    width = row[_NCOST] * (3 - row[_MODEL])  # Model 1 has points, and model 2 coefficients.
    if row[_MODEL] not in (1, 2) or width not in range(1, len(row) - _COST + 1):
        raise FieldError("its cost needs the model 1 or 2, and as many numbers as its fourth column says.")
    numbers = row[_COST : _COST + int(width)]
    if row[_MODEL] == 2:
        return polynomial(numbers[::-1].tolist())
    with np.errstate(all="ignore"):
        return piecewise(numbers[2::2].tolist(), (np.diff(numbers[1::2]) / np.diff(numbers[::2])).tolist())


def _add_generator(found: Inventory, name: str, row: np.ndarray, curve: list[Segment] | None) -> None:
    ramps = [rate * times for rate, times in zip(row[_RAMPS], _RAMPS_PER_HOUR, strict=False) if rate > 0]
    mw = (row[_PMIN], row[_PMAX]) if curve else (row[_PG], row[_PG])
    mvar = row[_QMIN], row[_QMAX]
    found.add_generator(name, int(row[_BUS]), mw, mvar, curve or polynomial([]), min(ramps, default=math.inf))
    found.note(name, "with no cost, it runs at its stated output", not curve)
    found.note(name, "the set point of the voltage is left out, as the market dispatches reactive power")
    found.note(name, "the capability curve is left out", row[_CAPABILITY].any())
    found.note(name, "a dispatchable load's fixed power factor is left out", mw[0] < 0 == mw[1] and any(mvar))


def _add_storage(found: Inventory, name: str, row: np.ndarray) -> None:
    bus, _, _, level, size, charge, discharge, into, out, thermal, least, most, *losses, _ = row.tolist()
    if not found.storing:
        return found.note(name, "storage is left out, as the case has no periods")
    found.add_battery(
        name,
        int(bus),
        (min(charge, thermal or math.inf), min(discharge, thermal or math.inf)),
        (least, most),
        energy_mwh=size,
        efficiency=math.sqrt(max(into * out, 0)),
        initial_share=level / size if size else None,
    )
    found.note(name, "the two efficiencies become one, with the same round trip", into != out)
    return found.note(name, "the converter's impedance and standing losses are left out", any(losses))
