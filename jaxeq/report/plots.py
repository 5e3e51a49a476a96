"""Which plots a result has. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeq.case import Case, Roads
from jaxeq.equilibrium import Result
from jaxeq.errors import InputError
from jaxeq.report.view import View, view_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEEDS = {
    "roads": "link flows",
    "feeder": "a power flow",
    "balance": "prosumers' trades",
    "prices": "prices over periods",
    "power": "a power flow over periods",
    "batteries": "batteries",
    "stations": "stations' flows over periods",
    "classes": "classes of EVs",
    "convergence": "a `history`, which only some methods record",
}


def plot(case: Case | Roads, result: Result, kind: str, period: int | str | None = None) -> "Figure":
    """Draw a result. Keep the figure with its `savefig`.

    Args:
        kind: "roads", "feeder", "balance", "classes" or "convergence", and over a day also "prices", "power",
            "batteries" or "stations".
        period: A position or a label, for the first three. By default the busiest, or the dearest.
    """
    if kind not in _NEEDS:
        raise InputError(f"There is no plot {kind!r}. Choose from {', '.join(_NEEDS)}.")
    if period is not None and kind not in ("roads", "feeder", "balance"):
        raise InputError(f"The {kind} plot shows all periods. Leave out `period`.")
    view = view_of(case, result)
    drawings = available_plots(view if period is None else view.at(period))
    if kind not in drawings:
        raise InputError(f"The {kind} plot needs {_NEEDS[kind]}. This result has: {', '.join(drawings)}.")
    return drawings[kind]()


def plot_sensitivity(sensitivity: Any) -> "Figure":
    """Draw the elasticity of each price to each parameter, from what `jaxeq.sensitivity` returns."""
    from jaxeq.report.charts import sensitivity_chart

    table = sensitivity.table
    if table.empty:
        raise InputError("There is nothing to plot: the sensitivity has no prosumer or no parameter.")
    if "period" in table:
        table = table.assign(prosumer=table.prosumer + "@" + table.period)
    return sensitivity_chart(table)


def available_plots(view: View) -> dict[str, Callable[[], "Figure"]]:
    """How to draw each plot that the result supports."""
    from jaxeq.report import charts, day_charts, maps

    case, market, traffic = view.case, view.market, view.traffic
    found: dict[str, Callable[[], Figure]] = {}
    if traffic:
        found["roads"] = lambda: maps.road_map(_at_peak(view, traffic.link_flows * traffic.link_times))
    if case and market:
        found["feeder"] = lambda: maps.feeder_map(_at_peak(view, market.bus_prices))
        if case.prosumers:
            found["balance"] = lambda: charts.balance_chart(_at_peak(view, market.bus_prices))
    if case and view.periods:
        over_time = {
            "prices": (market, day_charts.price_chart),
            "power": (market, day_charts.power_chart),
            "batteries": (market and case.batteries, day_charts.battery_chart),
            "stations": (traffic and case.stations, day_charts.station_chart),
        }
        found |= {kind: partial(draw, view) for kind, (present, draw) in over_time.items() if present}
    if case and traffic and any(given.charges for given in case.classes):
        found["classes"] = partial(day_charts.class_chart, view)
    history = _recorded(view.result.history or {})
    errors = {name: rows for name, rows in history.items() if rows.ndim == 1 and np.nan_to_num(rows).any()}
    prices = history["prices"] if np.ndim(history.get("prices", 0)) in (2, 3) else None
    if prices is not None and prices.ndim == 3:  # The mean of a day's periods.
        prices = prices.mean(axis=1)
    if errors or prices is not None:
        names = [prosumer.name for prosumer in case.prosumers] if case else []
        found["convergence"] = lambda: charts.convergence_chart(errors, prices, names)
    return found


def _at_peak(view: View, values: np.ndarray) -> View:
    return view.at(int(np.nan_to_num(values).sum(axis=1).argmax())) if view.periods else view


def _recorded(history: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of real numbers, cut after their last round."""
    found = {}
    for name, entry in history.items():
        rows = np.asarray(entry)
        if rows.ndim and rows.dtype.kind == "f" and (finite := np.isfinite(rows)).any():
            found[name] = np.where(finite, rows, np.nan)[: np.nonzero(finite)[0].max() + 1]
    return found
