"""Charts over a day's periods, and of where each class charges. A value holds for its whole period."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from jaxeq.report import fleets
from jaxeq.report.columns import battery_columns, station_columns, with_market
from jaxeq.report.day_columns import period_columns
from jaxeq.report.labels import names_of
from jaxeq.report.maps import FULL
from jaxeq.report.style import GREY, INK, POWER, RED, entitle, label, new_figure
from jaxeq.report.trip_columns import ELSEWHERE, class_columns
from jaxeq.report.view import View

COLOURS = [colormaps["tab10"](k) for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # Grey is for the rest.
_BATTERIES, _STATIONS, _CLASSES = 6, 40, 6
_STEPS = 700  # the most that a chart shows
_NOTHING = 1e-4


def price_chart(view: View) -> Figure:
    """The prosumers whose prices range most, over the span of all buses, with the substation's prices."""
    case, market = with_market(view)
    figure = new_figure(3.6)
    axes = figure.subplots()
    _entitle(axes, view, r"Prices, \$/kWh")
    low, high = market.bus_prices.min(axis=1), market.bus_prices.max(axis=1)
    _band(axes, view, low, high, color=GREY, alpha=0.2, label="all buses")
    shown = _largest(np.ptp(market.prices, axis=0), len(COLOURS))
    for k, colour in zip(shown, COLOURS, strict=False):
        _line(
            axes, view, market.prices[:, k], color=colour, linewidth=1.6, label=label(case.prosumers[k].name)
        )
    sides = {"import_price": ("--", True), "export_price": (":", market.import_mw.min() < _NOTHING)}
    for name, (dashes, matters) in sides.items():
        if matters and getattr(case.substation, name) is not None:
            _line(axes, view, view.given(name), color=INK, linestyle=dashes, label=name.replace("_", " "))
    _finish(axes, view)
    return figure


def power_chart(view: View) -> Figure:
    """Sources above zero and uses below. The two sides are equal, and curtailed power lies on top."""
    sums = period_columns(view)
    none = np.zeros(len(view.periods))
    figure = new_figure(4.6)
    axes = figure.subplots()
    _entitle(axes, view, "Sources above and uses below, MW")
    parts = {
        "renewable": sums["renewable_mw"] - sums["curtailed_mw"],
        "generated": sums.get("generated_mw", none),
        "fixed load": -sums["fixed_mw"],
        "losses": -sums["loss_mw"],
        "elastic load": -sums["elastic_mw"],
        "charging": -sums["charging_mw"],
        "battery": sums.get("battery_mw", none),
        "import": sums["import_mw"].clip(min=0),
        "export": sums["import_mw"].clip(max=0),
        "curtailed": sums["curtailed_mw"],
    }
    colours = POWER | {"import": POWER["bought"], "export": POWER["sold"]}
    _stack(axes, view, parts, [colours[name] for name in parts])
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):g}"))
    _finish(axes, view)
    return figure


def battery_chart(view: View) -> Figure:
    """Each battery's level, beside the price at which it trades."""
    case, columns = with_market(view)[0], battery_columns(view)
    shown = _largest(columns["capacity_mwh"][0], _BATTERIES)
    figure = new_figure(0.5 + 1.9 * len(shown))
    for axes, k in zip(figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], shown, strict=True):
        battery, level = case.batteries[k], columns["stored_mwh"][:, k]
        first = level[-1] if battery.initial_share is None else battery.initial_share * battery.energy_mwh
        rest = f" (the largest {len(shown)} of {len(case.batteries):,})" * (len(case.batteries) > len(shown))
        _entitle(
            axes,
            view,
            f"Battery {label(battery.name)} at {label(battery.prosumer)}{rest * int(k == shown[0])}",
        )
        curve = _steps(view, level) if _width(view) > 1 else (np.arange(len(level) + 1), np.r_[first, level])
        axes.plot(*curve, color=POWER["battery"], linewidth=1.6)
        axes.fill_between(curve[0], curve[1], color=POWER["battery"], alpha=0.25)
        axes.set_ylim(0, 1.05 * battery.energy_mwh or 1)
        axes.set_ylabel("stored, MWh", color=POWER["battery"], fontsize=9)
        _time_axis(axes, view)
        prices = axes.twinx()
        _line(prices, view, columns["price_usd_per_kwh"][:, k], color=INK)
        prices.set_ylabel(r"price, \$/kWh", color=INK, fontsize=9)
        prices.spines["top"].set_visible(False)
        prices.tick_params(labelsize=9)
    return figure


def station_chart(view: View) -> Figure:
    """A row for each station, shaded by its load. A dot marks a full one."""
    columns = station_columns(view)
    shown, count = _largest(columns["charging_mw"].sum(axis=0), _STATIONS), len(columns["station"])
    figure = new_figure(1.5 + 0.26 * max(len(shown), 3))
    axes, full = figure.subplots(), np.argwhere(columns["volume_over_capacity"][:, shown] > FULL)
    rest = f", the busiest {len(shown)} of {count:,}" * (count > len(shown))
    entitle(axes, f"Each station's load{rest}" + "; a dot marks a full one" * bool(len(full)))
    extent = (0, len(view.periods), len(shown) - 0.5, -0.5)
    image = axes.imshow(
        columns["charging_mw"][:, shown].T,
        cmap="Blues",
        vmin=0,
        extent=extent,
        aspect="auto",
        interpolation="none",
    )
    figure.colorbar(image, label="MW")
    axes.scatter(full[:, 0] + 0.5, full[:, 1], s=14, color=RED)
    axes.set_yticks(range(len(shown)), map(label, columns["station"][shown]))
    _time_axis(axes, view)
    return figure


def class_chart(view: View) -> Figure:
    """Where each class charges. Over a day also when, against when it would travel if it could not shift."""
    assert view.case is not None
    classes, stations, demand = fleets.fleets(view), fleets.station_flows(view), class_columns(view)
    totals = stations.sum(axis=tuple(range(stations.ndim - 1)))
    named = _largest(totals, len(COLOURS))
    places = {label(names_of(view.case.stations)[k]): stations[..., k] for k in named}
    places["other stations"] = np.delete(stations, named, axis=-1).sum(axis=-1)
    places[ELSEWHERE] = fleets.elsewhere_flows(view)
    colours = [*COLOURS[: len(named)], GREY, INK]
    rows = np.flatnonzero([given.charges for given in classes])
    if not view.periods:
        return _class_bars(
            [label(classes[k].name) for k in rows], {n: v[rows] for n, v in places.items()}, colours
        )
    rows = rows[_largest(demand["demand_veh_per_h"].sum(axis=0)[rows], _CLASSES)]
    figure = new_figure(0.5 + 2.1 * len(rows))
    panels = figure.subplots(len(rows), sharex=True, squeeze=False)[:, 0]
    for axes, k in zip(panels, rows, strict=True):
        _entitle(axes, view, f"Where and when the class {label(classes[k].name)} charges, veh/h")
        _stack(axes, view, {name: flows[:, k] for name, flows in places.items()}, colours)
        if classes[k].max_shift_hours:
            _line(
                axes,
                view,
                demand["demand_veh_per_h"][:, k],
                color=INK,
                linestyle="--",
                label="before shifting",
            )
        axes.set_ylim(bottom=0)
        _time_axis(axes, view)
    marks = {
        name: mark for axes in panels for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(marks.values(), marks, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def _class_bars(names: list[str], places: Mapping[str, np.ndarray], colours: Sequence[Any]) -> Figure:
    figure, left = new_figure(1.8 + 0.4 * len(names)), np.zeros(len(names))
    axes = figure.subplots()
    entitle(axes, "Where each class charges, veh/h")
    for (name, flows), colour in zip(places.items(), colours, strict=True):
        if (flows > _NOTHING).any():
            axes.barh(range(len(names)), flows, left=left, color=colour, label=name)
            left = left + flows
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    if axes.containers:
        figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Their positions, in the input's order."""
    return np.sort(np.argsort(-np.nan_to_num(values), kind="stable")[:count])


def _width(view: View) -> int:
    """How many periods make one step of a chart. Beyond three hours, it is whole days."""
    least, day = -(-len(view.periods) // _STEPS), max(round(24 / view.hours), 1)
    return 1 if least == 1 else -(-least // day) * day if least * view.hours > 3 else least


def _steps(view: View, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each step starts and the last one ends, and their means."""
    edges = np.r_[0 : len(values) : _width(view), len(values)]
    means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    return edges, np.r_[means, means[-1]]


def _entitle(axes: Axes, view: View, title: str) -> None:
    entitle(axes, title + f"; means of {_width(view) * view.hours:g} h" * (_width(view) > 1))


def _line(axes: Axes, view: View, values: np.ndarray, **style: Any) -> None:
    style.setdefault("linewidth", 1)
    axes.step(*_steps(view, values), where="post", **style)


def _band(axes: Axes, view: View, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
    edges, bottom = _steps(view, low)
    axes.fill_between(edges, bottom, _steps(view, high)[1], step="post", linewidth=0, **style)


def _stack(axes: Axes, view: View, parts: Mapping[str, np.ndarray], colours: Sequence[Any]) -> None:
    """Positive values upwards from zero, and negative ones downwards."""
    ends = np.zeros((2, len(next(iter(parts.values())))))
    for (name, values), colour in zip(parts.items(), colours, strict=True):
        sides = np.nan_to_num([values.clip(min=0), values.clip(max=0)])
        for order, side in enumerate(np.flatnonzero(np.abs(sides).max(axis=1) > _NOTHING)):
            _band(
                axes, view, ends[side], ends[side] + sides[side], color=colour, label=None if order else name
            )
        ends = ends + sides


def _time_axis(axes: Axes, view: View) -> None:
    """A label stands at the start of its period. Ticks fall on round hours or days where they can."""
    count, longest = len(view.periods), max(map(len, view.periods))
    most = 12 if longest <= 5 else 8 if longest <= 10 else 4
    steps = (hours / view.hours for hours in (view.hours, 1, 2, 3, 6, 12, 24, 48, 168, 336, 672))
    step = next((s for s in steps if s >= count / most and abs(s - round(s)) < 1e-9), None)
    axes.xaxis.set_major_locator(MultipleLocator(round(step)) if step else MaxNLocator(most, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: label(view.periods[round(x)]) if 0 <= x < count else "")
    )
    axes.set_xlim(0, count)


def _finish(axes: Axes, view: View) -> None:
    _time_axis(axes, view)
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
