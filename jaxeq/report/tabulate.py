"""Which tables a result has."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxeq.case import Case, Roads
from jaxeq.equilibrium import Result
from jaxeq.report import columns, trip_columns
from jaxeq.report.day_columns import over_the_day, period_columns
from jaxeq.report.labels import Columns
from jaxeq.report.view import View, view_of

if TYPE_CHECKING:
    import pandas as pd

TABLES = (
    *("periods", "prosumers", "generators", "batteries", "stations", "classes", "choices"),
    *("links", "pairs", "routes", "buses", "lines"),
)
ROUTES_NOTE = "Route flows are not unique: other splits give the same link flows and the same costs."


def tables(case: Case | Roads, result: Result) -> "dict[str, pd.DataFrame]":
    """The tables that the result supports, by name: prosumers, stations, links, routes, buses and so on.

    Rows keep the input's order. Over a day, each table has them for one `period` after another.
    For an `Assignment`, `case` may be just the `Roads`.
    """
    import pandas as pd

    frames = {name: pd.DataFrame(found) for name, found in all_columns(view_of(case, result)).items()}
    if "routes" in frames:
        frames["routes"].attrs["note"] = ROUTES_NOTE
    return frames


def all_columns(view: View) -> dict[str, Columns]:
    """Every table that the result supports, in the order of `TABLES`."""
    found = _players(view)
    if view.market:
        found |= {"buses": columns.bus_columns(view), "lines": columns.line_columns(view)}
    if view.traffic:
        found["links"] = columns.link_columns(view)
    found = {name: view.flat(table) for name, table in found.items()}
    if view.traffic and view.traffic.routes:
        pairs, found["routes"] = trip_columns.pair_and_route_columns(view, view.traffic.routes)
        found["pairs"] = view.flat(pairs)
    if view.periods:
        found["periods"] = period_columns(view)
    return {name: found[name] for name in TABLES if name in found}


def digests(view: View) -> dict[str, Columns]:
    """The players' tables with one row each, which for a day covers all its periods."""
    found = {name: over_the_day(view, table) for name, table in _players(view).items()}
    return {name: table for name, table in found.items() if len(next(iter(table.values())))}


def _players(view: View) -> dict[str, Columns]:
    if (case := view.case) is None:
        return {}
    market, traffic = view.market, view.traffic
    makers: dict[str, tuple[object, Callable[[View], Columns]]] = {
        "prosumers": (market, columns.prosumer_columns),
        "generators": (market and case.generators, columns.generator_columns),
        "batteries": (market and case.batteries, columns.battery_columns),
        "stations": (traffic and case.stations, columns.station_columns),
        "classes": (traffic and case.classes, trip_columns.class_columns),
        "choices": (traffic and case.classes, trip_columns.choice_columns),
    }
    return {name: make(view) for name, (present, make) in makers.items() if present}
