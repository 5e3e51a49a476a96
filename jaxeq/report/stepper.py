"""The part of a day's report that steps through its periods: maps in SVG, which `stepper.js` colours."""

import json
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, to_hex

from jaxeq.formats.results import strict_json
from jaxeq.report import facts, maps
from jaxeq.report.columns import congestion_measure, link_columns, station_columns, with_market
from jaxeq.report.labels import Columns, bus_labels, bus_positions, node_labels
from jaxeq.report.layout import LABELLED, FeederLayout, RoadLayout, headings
from jaxeq.report.view import View

_CELLS = 500_000  # periods times links and buses. A longer day shows the periods around its peak.
_WIDTH, _MARGIN = 460, 18  # of a map, in its own pixels
_SHADES = 33
_FIGURES = (
    *("min_price_usd_per_kwh", "max_price_usd_per_kwh", "import_mw", "renewable_mw", "battery_mw"),
    *("charging_mw", "min_voltage_pu", "at_stations_veh_per_h", "on_the_road_veh"),
)


def stepper_html(view: View, periods: Columns) -> str:
    """It opens at the busiest period, or at the dearest if there is no traffic. Colours hold all day."""
    assert view.case is not None
    peak = int(np.argmax(periods["on_the_road_veh" if view.traffic else "max_price_usd_per_kwh"]))
    count = min(
        max(_CELLS // (len(view.roads.network.tail) + len(view.case.grid.network.bus)), 24), len(view.periods)
    )
    first = int(np.clip(peak - count // 2, 0, len(view.periods) - count))
    page = _Maps(view, slice(first, first + count))
    panels = [page.roads()] if view.traffic else []
    panels += page.feeder() if view.market else []
    figures = [facts.spelled(name, periods[name][page.rows]) for name in _FIGURES if name in periods]
    data = {
        "labels": view.periods[page.rows],
        "figures": [cells for _, _, cells in figures],
        "layers": page.layers,
    }
    cards = "".join(f"<div><dt>{heading}<br>{unit}</dt><dd></dd></div>" for heading, unit, _ in figures)
    part = f"<p>These are the {count:,} periods around the peak.</p>" * (count < len(view.periods))
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c")
    return f"""<h2>Period by period</h2>{part}
<noscript><p class="warning">The maps need JavaScript.</p></noscript>
<div id="stepper"><div class="controls">
<button id="back" aria-label="Previous period">&lsaquo;</button><button id="play">Play</button>
<button id="next" aria-label="Next period">&rsaquo;</button>
<input type="range" aria-label="Period" min="0" max="{count - 1}" value="{peak - first}">
<output></output></div>
<dl class="small">{cards}</dl>
<div class="maps">{"".join(panels)}</div></div>
<script type="application/json" id="day">{text}</script>
<script>{files("jaxeq.report").joinpath("stepper.js").read_text(encoding="utf-8")}</script>"""


class _Maps:
    """Draws the shapes, and gathers in `layers` the [periods, items] numbers that colour each group."""

    def __init__(self, view: View, rows: slice) -> None:
        self.view, self.rows, self.layers = view, rows, dict[str, dict[str, Any]]()

    def roads(self) -> str:
        view, links = self.view, link_columns(self.view)
        layout, measure = RoadLayout.of(view.roads.network, view.case), congestion_measure(links)
        frame = _Frame(layout.places, 420, equal=True)
        start, end, flows = frame(layout.start), frame(layout.end), links["flow_veh_per_h"].clip(0)
        paths = [_path(points) for points in np.stack([start, end], axis=1)]
        if len(paths) <= maps.DETAILED:
            ahead = headings(start, end)
            tip, wing = start + 0.75 * (end - start), 3.5 * ahead[:, ::-1] * (1, -1)
            arrows = np.stack([tip - 6 * ahead + wing, tip, tip - 6 * ahead - wing], axis=1)
            paths = [path + _path(points) for path, points in zip(paths, arrows, strict=True)]
        names = (f"{a} > {b}" for a, b in zip(links["from_node"], links["to_node"], strict=True))
        shapes = self._group("links", names, (f'path d="{path}"' for path in paths))
        legend = self._scale("links", links[measure], maps.RANGES[measure], maps.CONGESTION, 2)
        self.layers["links"] |= {
            "tips": {"veh/h": self._cut(flows, 0), "min": self._cut(links["time_min"], 1)},
            "sizes": self._cut(layout.thickness * (0.25 + 0.75 * np.sqrt(flows / max(flows.max(), 1e-9))), 1),
        }
        if layout.named:
            shapes += _names(frame(layout.places), node_labels(view.roads.network, layout.nodes), "node")
        note = "Wider links carry more."
        if len(layout.stations):
            shapes += self._stations(frame(layout.stations))
            note += " Stations grow with their load, and are red when full."
        title = f"Roads{' (schematic)' * layout.schematic}: {measure.replace('_', ' ')}"
        return frame.figure("roads", title, shapes, legend, note)

    def _stations(self, sites: np.ndarray) -> str:
        stations = station_columns(self.view)
        power = stations["charging_mw"].clip(0)
        shapes = self._group("stations", stations["station"], _circles(sites, 3))
        self.layers["stations"] = {
            "tips": {"veh/h": self._cut(stations["flow_veh_per_h"], 1), "MW": self._cut(power, 3)},
            "sizes": self._cut(2.5 + 8 * np.sqrt(power / max(power.max(), 1e-9)), 1),
            "limits": self._marks(stations["volume_over_capacity"] > maps.FULL),
        }
        return shapes + _names(sites + np.array([0, -14]), stations["station"], "name")

    def feeder(self) -> list[str]:
        case, market = with_market(self.view)
        feeder, (limited, rated) = case.grid.network, maps.at_limits(self.view)
        layout = FeederLayout.of(feeder)
        rows = np.ptp(layout.places[:, 1])
        frame = _Frame(layout.places, min(32 * rows, 300) if layout.schematic else 300, not layout.schematic)
        places, radius = frame(layout.places), np.clip(36 / np.sqrt(len(feeder.bus)), 1.5, 6)
        buses = [f"bus {name}".replace("bus Bus", "bus") for name in bus_labels(feeder, feeder.bus)]
        ends = zip(feeder.from_bus[feeder.in_service], feeder.to_bus[feeder.in_service], strict=True)
        paths = [_path(frame(points)) for points in layout.paths]
        lines = self._group("lines", (f"{a} > {b}" for a, b in ends), (f'path d="{path}"' for path in paths))
        roots = "".join(
            f'<rect class="root" x="{x - 9:.1f}" y="{y - 9:.1f}" width="18" height="18"/>'
            for x, y in places[feeder.slack]
        )
        homes = places[bus_positions(feeder, [p.bus for p in case.prosumers])]
        priced = lines + roots + self._group("prices", buses, _circles(places, radius))
        priced += _names(homes + np.array([0, -13]), [p.name for p in case.prosumers], "name")
        held = f'<path class="lines" d="{"".join(paths)}"/>' + roots
        held += self._group("voltages", buses, _circles(places, radius))
        held += _names(places + np.array([0, -12]), feeder.bus, "number")
        legends = [
            self._scale(name, values, maps.colour_range(values[self.rows]), colormaps[colours], 4)
            for name, values, colours in (
                ("prices", market.bus_prices, maps.PRICES),
                ("voltages", market.voltages, maps.VOLTAGES),
            )
        ]
        self.layers["lines"] = {"limits": self._marks(rated), "tips": {}}
        self.layers["prices"] |= {"unit": "$/kWh"}
        self.layers["voltages"] |= {"unit": "p.u.", "limits": self._marks(limited)}
        return [
            frame.figure("feeder", "Price, $/kWh", priced, legends[0], "A line at its rating is red."),
            frame.figure("feeder", "Voltage, p.u.", held, legends[1], "A red ring marks one at its limit."),
        ]

    def _group(self, layer: str, names: Iterable[Any], shapes: Iterable[str]) -> str:
        """Each shape is a tag with its attributes."""
        items = (
            f"<{shape}><title>{escape(str(name))}</title></{shape.partition(' ')[0]}>"
            for name, shape in zip(names, shapes, strict=True)
        )
        return f'<g class="{layer}">{"".join(items)}</g>'

    def _scale(self, layer: str, values: np.ndarray, span: Any, colours: Colormap, digits: int) -> str:
        """Colour a layer by these values, and return its legend."""
        palette = [to_hex(colours(share)) for share in np.linspace(0, 1, _SHADES)]
        self.layers[layer] = {
            "values": self._cut(values, digits),
            "span": span,
            "palette": palette,
            "tips": {},
        }
        ticks = "".join(f"<span>{value:z.{digits - 1}f}</span>" for value in np.linspace(span[0], span[1], 5))
        return (
            f'<div class="bar" style="background: linear-gradient(to right, {", ".join(palette)})"></div>'
            f'<div class="ticks">{ticks}</div>'
        )

    def _cut(self, values: np.ndarray, digits: int) -> Any:
        return strict_json(values[self.rows].round(digits))

    def _marks(self, marks: np.ndarray) -> list[list[int]]:
        return [np.flatnonzero(row).tolist() for row in marks[self.rows]]


class _Frame:
    """From places to pixels, in a map that is at most `height` high."""

    def __init__(self, places: np.ndarray, height: float, equal: bool) -> None:
        extent = np.maximum(np.ptp(places, axis=0), 1e-12)
        self.scale = np.array([_WIDTH - 2 * _MARGIN, height]) / extent
        self.scale[:] = self.scale.min() if equal else self.scale
        self.middle = (places.min(axis=0) + places.max(axis=0)) / 2
        self.size = np.array([_WIDTH, extent[1] * self.scale[1] + 2.4 * _MARGIN])

    def __call__(self, places: np.ndarray) -> np.ndarray:
        return self.size / 2 + (places - self.middle) * self.scale * (1, -1)

    def figure(self, kind: str, title: str, shapes: str, legend: str, note: str) -> str:
        return (
            f'<figure class="{kind}"><figcaption>{title}</figcaption>'
            f'<svg viewBox="0 0 {_WIDTH} {self.size[1]:.0f}" role="img" aria-label="{title}">{shapes}</svg>'
            f"{legend}<p>{note}</p></figure>"
        )


def _path(points: np.ndarray) -> str:
    return "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points)


def _circles(places: np.ndarray, radius: float) -> list[str]:
    return [f'circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}"' for x, y in places]


def _names(places: np.ndarray, names: Iterable[Any], kind: str) -> str:
    """Label a few places. Names on one spot share a label, and one that would cover another is left out."""
    spots: dict[tuple[float, float], list[str]] = {}
    for (x, y), name in zip(places, names, strict=True) if len(places) <= LABELLED else ():
        spots.setdefault((x, y), []).append(str(name)[:20])
    drawn: list[tuple[float, float, str]] = []
    for (x, y), sharing in spots.items():
        text = ", ".join(sharing)
        if all(abs(y - b) > 11 or abs(x - a) > 3 * len(text + other) for a, b, other in drawn):
            drawn.append((x, y, text))
    return "".join(
        f'<text class="{kind}" x="{x:.1f}" y="{y:.1f}">{escape(text)}</text>' for x, y, text in drawn
    )
