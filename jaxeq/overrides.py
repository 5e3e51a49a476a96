"""The parameters that a scenario or a period may change, and the columns that name them in a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeq.checks import FINITE, NON_NEGATIVE, POSITIVE, SHARE, FieldError, Range, column_key, suggest

# What each override has one value for. None stands for the case as a whole.
OVERRIDES: dict[str, str | None] = {
    **dict.fromkeys(
        ("value_of_time", "charge_kwh", "ev_share", "demand_scale", "import_price", "export_price")
    ),
    **dict.fromkeys(("renewable_mw", "fixed_mw", "max_elastic_mw", "utility", "utility_slope"), "prosumer"),
    "station_capacity": "station",
    "link_capacity": "link",
    "link_toll": "link",
    "load_scale": "bus",
    "station_markup": "station",
    **dict.fromkeys(("battery_energy_mwh", "battery_power_mw"), "battery"),
    **dict.fromkeys(("generator_max_mw", "generator_cost"), "generator"),
    **dict.fromkeys(("class_share", "elsewhere_price", "choice_spread", "shift_cost"), "class"),
}

GROUPS = {
    "prosumer": "prosumers",
    "station": "stations",
    "battery": "batteries",
    "generator": "generators",
    "class": "classes",
}
"""The field of a case that lists each kind of named item."""

TRADE_PRICES = ("import_price", "export_price")

_RANGES = {
    **dict.fromkeys(("value_of_time", "station_capacity"), POSITIVE),
    **dict.fromkeys(("ev_share", "class_share"), SHARE),
    **dict.fromkeys(
        (*TRADE_PRICES, "utility", "generator_cost", "station_markup", "elsewhere_price"), FINITE
    ),
}

# A case is passed as `Any` here, as `case.py` stands on this module.


class Column(NamedTuple):
    """What a header names."""

    position: int
    override: str
    item: str = ""  # as the case spells it; empty for all items
    places: tuple[int, ...] = ()
    factor: bool = False  # whether it multiplies the case's value, as only a profile can

    @property
    def title(self) -> str:
        name = f"{self.override}_factor" if self.factor else self.override
        return f"{name}.{self.item}" if self.item else name


def allowed_range(override: str) -> Range:
    """The values that an override may take."""
    return _RANGES.get(override, NON_NEGATIVE)


def field_of(override: str) -> str:
    """The field of a named item that an override sets."""
    return override.removeprefix(f"{OVERRIDES[override]}_")


def item_keys(case: Any, kind: str) -> list[str]:
    """What stands after the dot in a column's name, for each item of a kind."""
    if kind == "link":
        roads = case.roads.network
        return [f"{a}-{b}" for a, b in zip(roads.tail.tolist(), roads.head.tolist(), strict=True)]
    if kind == "bus":
        return list(map(str, case.grid.network.bus.tolist()))
    return [member.name for member in getattr(case, GROUPS[kind])]


class ItemPositions(dict[str, dict[str, list[int]]]):
    """By kind, the positions that each name stands for. A name can cover several links."""

    def __init__(self, case: Any) -> None:
        self.case = case

    def __missing__(self, kind: str) -> dict[str, list[int]]:
        case = self.case
        names = {"link": case.roads.network.link_names, "bus": case.grid.network.bus_names}.get(kind)
        self[kind] = _positions(names or ()) | _positions(item_keys(case, kind))  # Numbers go before names.
        return self[kind]


def _positions(names: Any) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(name, []).append(position)
    return positions


def read_column(
    position: int, header: str, items: Mapping[str, dict[str, list[int]]], label: str, factors: bool = False
) -> Column:
    """The column under a header that is not the table's `label`."""
    name, _, item = (part.strip() for part in header.partition("."))
    override = column_key(name).removesuffix("_factor" if factors else "")
    if override not in OVERRIDES:
        known = [*OVERRIDES, label, *(f"{other}_factor" for other in OVERRIDES if factors)]
        raise FieldError(f"the column `{header:.60}` is unknown. {suggest(name, known)}")
    column = Column(position, override, factor=override != column_key(name))
    if not item:
        return column
    if (kind := OVERRIDES[override]) is None:
        raise FieldError(
            f"`{override}` is one number for the whole case. Remove `.{item:.60}` from its header."
        )
    named = items[kind]
    matches = [item] if item in named else [other for other in named if other.casefold() == item.casefold()]
    if len(matches) != 1:
        raise FieldError(f"in the column `{header:.60}`, the case has no such {kind}. {suggest(item, named)}")
    return column._replace(item=matches[0], places=tuple(named[matches[0]]))


def own_values(case: Any, override: str) -> np.ndarray:
    """[] or [items] The case's values of an override. A price that it lacks is 0."""
    roads, kind = case.roads, OVERRIDES[override]
    if kind in GROUPS:
        members = getattr(case, GROUPS[kind])
        return np.array([getattr(member, field_of(override)) or 0.0 for member in members], dtype=float)
    if override == "link_capacity":
        return roads.network.capacity
    if override == "link_toll":
        return np.zeros(len(roads.network.tail)) if roads.link_toll is None else roads.link_toll
    if override == "load_scale":
        return np.ones(len(case.grid.network.bus))
    part = (
        roads if override == "demand_scale" else case.substation if override in TRADE_PRICES else case.drivers
    )
    return np.array(getattr(part, override) or 0.0)


def lacks(case: Any, override: str) -> str | None:
    """Why an override can have no effect on this case, if it cannot."""
    kind = OVERRIDES[override]
    if override in TRADE_PRICES and getattr(case.substation, override) is None:
        return (
            f"the substation of {case.name} does not trade that way. "
            f"Give [substation] an `{override}` in the case first."
        )
    if kind in ("battery", "generator", "class") and not getattr(case, GROUPS[kind]):
        return f"{case.name} has no {GROUPS[kind]}. Add [[{GROUPS[kind]}]] to the case first."
    if override == "elsewhere_price" and all(given.elsewhere_price is None for given in case.classes):
        return f"no class of {case.name} may charge elsewhere. Give one an `elsewhere_price` first."
    return None
