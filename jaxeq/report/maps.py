"""The road map and the feeder diagram."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from jaxeq.report.columns import congestion_measure, link_columns, station_columns, with_market
from jaxeq.report.labels import bus_positions, node_labels
from jaxeq.report.layout import LABELLED, FeederLayout, RoadLayout, headings
from jaxeq.report.style import BLUE, GREY, INK, RED, entitle, label, new_figure, plain
from jaxeq.report.view import View

CONGESTION = LinearSegmentedColormap.from_list(
    "congestion", ["#c5d3de", "#7fb8a4", "#f2c14e", "#e4572e", "#6d0f2b"]
)
RANGES = {"volume_over_capacity": (0, 2), "time_over_free_flow": (1, 3)}
PRICES, VOLTAGES = "plasma_r", "viridis"
DETAILED = 200  # the most links to draw with arrows
FULL = 1 - 1e-4  # of a station's capacity


def road_map(view: View) -> Figure:
    """Links by congestion, each to the right of its direction, with the stations."""
    network, columns = view.roads.network, link_columns(view)
    nodes, places, start, end, sites, thickness, schematic, named = RoadLayout.of(network, view.case)
    extent = np.ptp(places, axis=0)
    figure = new_figure(np.clip(7.5 * extent[1] / max(extent[0], 1e-9), 3.5, 7.5) + 0.7)
    axes = figure.subplots()
    entitle(axes, f"Road congestion{plain(view.when())}{' (schematic)' * schematic}; wider links carry more")

    measure = congestion_measure(columns)
    loading, scale = np.nan_to_num(columns[measure]), Normalize(*RANGES[measure])
    flows, order = np.nan_to_num(columns["flow_veh_per_h"]).clip(0), np.argsort(loading)
    links = LineCollection(
        list(np.stack([start, end], axis=1)[order]),
        array=loading[order],
        linewidths=thickness * (0.25 + 0.75 * np.sqrt(flows[order] / max(flows.max(), 1e-9))),
        cmap=CONGESTION,
        norm=scale,
        capstyle="round",
    )
    axes.add_collection(links)
    figure.colorbar(links, label=measure.replace("_", " "), shrink=0.6, extend="max")
    if len(start) <= DETAILED:
        _draw_arrows(axes, start + 0.72 * (end - start), headings(start, end), scale(loading), thickness / 30)
    if named:
        ring = {"boxstyle": "round,pad=0.3,rounding_size=0.7", "facecolor": "white", "edgecolor": GREY}
        for (x, y), name in zip(places, node_labels(network, nodes), strict=True):
            axes.text(x, y, label(name), ha="center", va="center", fontsize=8, bbox=ring, zorder=4)
    if len(sites):
        _mark_stations(axes, view, sites)
        figure.legend(loc="outside lower left", ncols=2, frameon=False, fontsize=9)
    _frame(axes, equal=True)
    return figure


def _draw_arrows(
    axes: Axes, places: np.ndarray, heading: np.ndarray, shade: np.ndarray, inches: float
) -> None:
    """Arrowheads with no shaft."""
    arrows = axes.quiver(
        *places.T,
        *heading.T,
        color=CONGESTION(shade),
        pivot="mid",
        units="inches",
        scale=1 / inches,
        width=inches / 5,
        headwidth=4.5,
        headlength=5,
        headaxislength=4.2,
    )
    arrows.set_zorder(2.5)


def _mark_stations(axes: Axes, view: View, sites: np.ndarray) -> None:
    stations = station_columns(view)
    full = stations["volume_over_capacity"] > FULL
    for chosen, colour, name in ((~full, BLUE, "station"), (full, RED, "full station")):
        if chosen.any():
            x, y = sites[chosen].T
            axes.scatter(x, y, s=70, marker="s", c=colour, edgecolors="white", zorder=5, label=name)
    _name(axes, sites, stations["station"], (6, 4))


def feeder_map(view: View) -> Figure:
    """The feeder twice: by price and by voltage, with the buses and lines that are at a limit."""
    case, market = with_market(view)
    feeder, count = case.grid.network, len(case.grid.network.bus)
    places, paths, schematic = FeederLayout.of(feeder)
    if schematic:
        rows = np.ptp(places[:, 1]) + 1
        side_by_side = rows > 25
        height = np.clip(0.17 * rows, 5, 10) if side_by_side else np.clip(0.6 * rows + 2.4, 5, 9)
    else:
        side_by_side, height = True, 5.5
    figure = new_figure(height)
    panels = figure.subplots(1, 2) if side_by_side else figure.subplots(2, 1)

    size = np.clip(5000 / count, 4, 70)
    limited, rated = at_limits(view)
    homes = places[bus_positions(feeder, [p.bus for p in case.prosumers])]
    layers = (
        ("Price", r"\$/kWh", market.bus_prices, PRICES),
        ("Voltage", "p.u.", market.voltages, VOLTAGES),
    )
    for axes, (title, unit, values, colours) in zip(panels, layers, strict=True):
        entitle(axes, title + plain(view.when()))
        axes.add_collection(LineCollection(list(paths), colors=GREY, linewidths=0.8, zorder=1))
        scale = Normalize(*colour_range(values))
        dots = axes.scatter(places[:, 0], places[:, 1], c=values, s=size, cmap=colours, norm=scale, zorder=2)
        figure.colorbar(dots, label=unit, location="bottom" if side_by_side else "right", shrink=0.85)
        _ring(axes, places[feeder.slack], 2 * size + 50, "s", INK, "substation")
        _frame(axes, equal=not schematic)
        if schematic:
            axes.set_ylim(places[:, 1].min() - 0.02 * rows - 0.5, places[:, 1].max() + 0.02 * rows + 0.5)
    _ring(panels[0], homes, 2 * size + 30, "o", INK, "prosumer")
    _name(panels[0], homes, [p.name for p in case.prosumers], (0, 7))
    _ring(panels[1], places[limited], 2 * size + 30, "o", RED, "voltage at its limit")
    _name(panels[1], places, feeder.bus, (0, 7))
    if rated.any():
        panels[0].add_collection(
            LineCollection(list(paths[rated]), colors=RED, zorder=1, label="line at its rating")
        )
    entries = {
        name: mark for axes in panels for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower left", ncols=4, frameon=False, fontsize=9)
    return figure


def at_limits(view: View) -> tuple[np.ndarray, np.ndarray]:
    """[buses] Whether a voltage is at its limit, and [lines in service] whether a line is at its rating."""
    case, market = with_market(view)
    feeder, (lower, upper) = case.grid.network, case.voltage_limits()
    limited = ~feeder.slack & (np.minimum(market.voltages - lower, upper - market.voltages) < 1e-5)
    rated = feeder.base_mva**2 * market.squared_currents > (1 - 1e-4) * feeder.rating_mva**2
    return limited, rated[..., feeder.in_service]


def colour_range(values: np.ndarray) -> tuple[float, float]:
    """The ends of a colour scale, wide enough that rounding noise does not fill it."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    margin = max(1e-3 - np.ptp(known), 0) / 2
    return float(known.min() - margin), float(known.max() + margin)


def _ring(axes: Axes, places: np.ndarray, size: float, marker: str, colour: str, name: str) -> None:
    if len(places):
        x, y = places.T
        axes.scatter(x, y, s=size, marker=marker, facecolors="none", edgecolors=colour, zorder=3, label=name)


def _name(axes: Axes, places: np.ndarray, names: Iterable[object], offset: tuple[int, int]) -> None:
    """Label a few places. Names on one spot share a label."""
    if len(places) > LABELLED:
        return
    spots = defaultdict(list)
    for (x, y), name in zip(places, names, strict=True):
        spots[x, y].append(label(name))
    for spot, sharing in spots.items():
        text = axes.annotate(", ".join(sharing), spot, offset, textcoords="offset points", zorder=6)
        text.set(fontsize=8, color=INK, ha="left" if offset[0] else "center", va="bottom")
        text.set_path_effects([withStroke(linewidth=2.5, foreground="white")])


def _frame(axes: Axes, *, equal: bool) -> None:
    axes.margins(0.04, 0.05)
    axes.autoscale_view()
    axes.set_axis_off()
    if equal:
        axes.set_aspect("equal", adjustable="datalim")
