"""The limits that bind at the edge of what a case can take."""

import numpy as np

from jaxeq.case import Case
from jaxeq.checks import listing
from jaxeq.equilibrium import Equilibrium
from jaxeq.overrides import item_keys
from jaxeq.report.labels import period_labels

FIELDS = ("voltages", "squared_currents", "shared_mw", "import_mw", "station_flows", "elastic_mw")
"""Those of a result that are read here."""

SUPPLY = "supply"
"""What binds if no stated limit does: the power that a feeder has, or that its lines carry at any voltage."""

_NEAR = 1e-3  # of a limit. The edge itself is only known to a tenth of this.
_NEAR_VOLTAGE = 1e-4  # p.u.


def binding_limits(
    case: Case, result: Equilibrium, station_capacity: np.ndarray, *, surplus: bool
) -> list[tuple[str, ...]]:
    """For each scenario of a sweep, the limits that it has reached, as `key.item`, and over a day when.

    Args:
        station_capacity: [scenarios, periods, stations], or with 1 for an axis.
        surplus: Whether the edge is one of too much power, and not of too much load. Limits that face the
            other way are left out, and so is the feeder if every station is full.
    """
    voltages, squared_currents, shared_mw, import_mw, station_flows, elastic_mw = (
        getattr(result, name) if case.periods else getattr(result, name)[:, None] for name in FIELDS
    )
    feeder, terms, (lower, upper) = case.grid.network, case.substation, case.voltage_limits()
    buses, prosumers = item_keys(case, "bus"), item_keys(case, "prosumer")
    lines = [f"{a}-{b}" for a, b in zip(feeder.from_bus, feeder.to_bus, strict=True)]
    sign, side, trade, ours = (
        (-1, "max", "max_export_mw", "max_sell_mw") if surplus else (1, "min", "max_import_mw", "max_buy_mw")
    )
    room = sign * (voltages - (upper if surplus else lower))
    current = feeder.base_mva * np.sqrt(np.maximum(squared_currents, 0))
    traded = getattr(terms, trade) * np.count_nonzero(feeder.slack)
    grid = [
        ([f"{side}_voltage.{bus}" for bus in buses], (room < _NEAR_VOLTAGE) & ~feeder.slack),
        ([f"rating_mva.{line}" for line in lines], _reaches(current, feeder.rating_mva)),
        ([trade], _reaches(sign * import_mw[..., None], traded)),
        (
            [f"{ours}.{name}" for name in prosumers],
            _reaches(sign * shared_mw, np.array([getattr(p, ours) for p in case.prosumers])),
        ),
    ]
    spare = _NEAR / 10 * station_flows.sum(-1, keepdims=True)  # One station may have all that is left.
    full = _reaches(station_flows + spare, station_capacity) & (not surplus)
    crowded = full.all(-1, keepdims=True) & bool(case.stations)
    names = [*(f"station_capacity.{s.name}" for s in case.stations), *(n for g in grid for n in g[0])]
    marks = np.concatenate([full, *(reached & ~crowded for _, reached in grid)], axis=-1)
    if case.periods and not surplus:
        # Where every elastic load could still give way, the feeder stops nothing.
        least, most = (
            np.array([(p.min_elastic_mw, p.max_elastic_mw) for p in case.prosumers]).reshape(-1, 2).T
        )
        easy = (elastic_mw > least + _NEAR * most)[..., most > least].all(-1) & (most > least).any()
        strained = marks & ~(easy[..., None] & (np.arange(len(names)) >= len(case.stations)))
        marks = np.where(strained.any(axis=(1, 2), keepdims=True), strained, marks)
    return [
        tuple(names[k] + _when(case, row[:, k]) for k in np.flatnonzero(row.any(0))) or (SUPPLY,)
        for row in marks
    ]


def _when(case: Case, marks: np.ndarray) -> str:
    labels = period_labels(case)
    return f" at {listing([labels[k] for k in np.flatnonzero(marks)])}" if labels else ""


def _reaches(value: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    return value >= (1 - _NEAR) * limit - 1e-9
