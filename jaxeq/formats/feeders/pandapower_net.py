"""Feeders from pandapower networks. Only their tables are read, so pandapower itself is not needed."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq.checks import FieldError, listing, warn
from jaxeq.formats.feeders.pandapower_branches import Branch, Element, line, switch, transformer
from jaxeq.formats.text import error_at, located, read_text
from jaxeq.networks import MAX_VOLTAGE, MIN_VOLTAGE, Feeder, topology_of

_MODELLED = ("bus", "ext_grid", "gen", "load", "sgen", "storage", "ward", "shunt", "line", "trafo", "switch")
_REFUSED = (
    *("trafo3w", "impedance", "xward", "dcline", "motor", "asymmetric_load", "asymmetric_sgen"),
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bus_dc", "line_dc"),
)
_TABLES = (*_MODELLED, *_REFUSED, "controller", "bus_geodata", "poly_cost", "pwl_cost")

Tables = dict[str, list[Element]]


def from_pandapower(net: Any) -> Feeder:
    """The feeder of a pandapower network. Bus numbers are the indices of `net.bus`.

    Lines come first, then transformers, then the closed switches between buses. Static generators and
    storage count as fixed loads. An element that the model lacks is refused by name.
    """
    return feeder_of(*tables_of(net))


def read_feeder(path: Path) -> Feeder:
    """The feeder in a file from `pandapower.to_json`."""
    header, tables = read_tables(path)
    with located(path):
        return feeder_of(header, tables)


def tables_of(net: Any) -> tuple[Element, Tables]:
    """A network's own figures, and its tables."""
    if not isinstance(net, Mapping) or not hasattr(net.get("bus"), "to_dict"):
        raise FieldError(
            f"expected a pandapower network, not {type(net).__name__}. For a file, use read_feeder."
        )
    rows = {name: net[name].to_dict("split") for name in _TABLES if hasattr(net.get(name), "to_dict")}
    return _header(net), {name: _elements(name, table) for name, table in rows.items()}


def read_tables(path: Path) -> tuple[Element, Tables]:
    """Those of a file, read as plain data: no object in it is built."""
    text = read_text(path)
    try:
        net = json.loads(text)["_object"]
        net = json.loads(net) if isinstance(net, str) else net
        tables = {name: _elements(name, json.loads(net[name]["_object"])) for name in _TABLES if name in net}
        return _header(net), tables
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not JSON ({error.msg}). Is it cut short?") from None
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError):
        raise error_at(
            path, None, "this is no pandapower network. Save it with pandapower.to_json."
        ) from None


def _header(net: Mapping[str, Any]) -> Element:
    """The network's own figures, with the power flow's options that were saved in it."""
    figures = {name: net.get(name) for name in ("sn_mva", "f_hz")}
    return Element("net", "", dict(net.get("user_pf_options") or {}) | figures)


def _elements(table: str, split: dict[str, Any]) -> list[Element]:
    rows = zip(split["index"], split["data"], strict=True)
    return [Element(table, index, dict(zip(split["columns"], row, strict=True))) for index, row in rows]


def feeder_of(net: Element, given: Tables) -> Feeder:
    """The feeder with every unit in these tables at its stated power."""
    tables = {name: given.get(name, []) for name in _TABLES}
    _refuse_the_unmodelled(net, tables)
    every = {bus.whole("index"): bus for bus in tables["bus"]}
    buses = {number: bus for number, bus in every.items() if bus.in_service}
    if off := [number for number in every if number not in buses]:
        warn(f"buses out of service are left out, with what is connected to them: {listing(off)}.")
    base, load, shunt = net.positive("sn_mva"), dict.fromkeys(buses, 0j), dict.fromkeys(buses, 0j)

    def attached(*names: str) -> Iterator[tuple[int, Element]]:
        placed = ((e.bus("bus", every), e) for name in names for e in tables[name] if e.in_service)
        return ((bus, element) for bus, element in placed if bus in buses)

    held = {bus: source.number("vm_pu") for bus, source in attached("gen", "ext_grid")}
    if not held:
        raise FieldError("no external grid is in service. Add an `ext_grid` at the substation.")
    for bus, unit in attached("load", "sgen", "storage"):
        sign = -1 if unit.table == "sgen" else 1
        load[bus] += sign * unit.number("scaling", 1) * unit.power("p_mw", "q_mvar")
    for bus, ward in attached("ward"):
        load[bus] += ward.power("ps_mw", "qs_mvar")
        shunt[bus] += ward.power("pz_mw", "qz_mvar").conjugate()
    for bus, unit in attached("shunt"):
        kv = buses[bus].positive("vn_kv")
        ratio = kv / unit.positive("vn_kv", kv)
        shunt[bus] += unit.power("p_mw", "q_mvar").conjugate() * unit.number("step", 1) * ratio * ratio
    branches = _branches(net, tables, every)
    for branch in branches:
        for bus, admittance in branch.shunts():
            shunt[bus] += base * admittance
    branches = [branch for branch in branches if branch.start in buses and branch.end in buses]

    loads, shunts = np.array(list(load.values())), np.array(list(shunt.values()))
    feeder = Feeder(
        base_mva=base,
        bus=np.array(list(buses)),
        slack=np.array([bus in held for bus in buses]),
        set_voltage=np.array([held.get(bus, 1.0) for bus in buses]),
        load_mw=loads.real,
        load_mvar=loads.imag,
        shunt_mw=shunts.real,
        shunt_mvar=shunts.imag,
        min_voltage=np.array([bus.number("min_vm_pu", MIN_VOLTAGE) for bus in buses.values()]),
        max_voltage=np.array([bus.number("max_vm_pu", MAX_VOLTAGE) for bus in buses.values()]),
        from_bus=np.array([branch.start for branch in branches]),
        to_bus=np.array([branch.end for branch in branches]),
        resistance=np.array([branch.impedance.real for branch in branches]),
        reactance=np.array([branch.impedance.imag for branch in branches]),
        charging=np.array([branch.charging for branch in branches]),
        rating_mva=np.array([branch.rating_mva or math.inf for branch in branches]),
        tap=np.array([branch.tap for branch in branches]),
        in_service=np.array([all(branch.closed) for branch in branches]),
        bus_names=tuple(str(bus.get("name", number)) for number, bus in buses.items()),
        line_names=tuple(branch.name for branch in branches),
        coordinates=_coordinates(tables),
    )
    if net.get("calculate_voltage_angles", True):
        topology_of(feeder).require_equal_shifts(np.array([branch.shift for branch in branches]))
    return feeder


def _refuse_the_unmodelled(net: Element, tables: Tables) -> None:
    if net.get("tdpf"):
        raise FieldError(
            "the saved option `tdpf`, which heats lines by their current, is not modelled. "
            "Use `consider_line_temperature`, with the temperatures to expect."
        )
    live = {name: [element for element in table if element.in_service] for name, table in tables.items()}
    varying = [e for e in live["load"] if any(str(key).startswith("const_") and e.get(key) for key in e.row)]
    tabled = ("tap_dependency_table", "tap_dependent_impedance", "step_dependency_table")
    faults = {
        "elements of this kind are not modelled. Take them out of service": [
            element for name in _REFUSED for element in live[name]
        ],
        "a generator that holds its voltage is no part of a feeder. Take it with `assets = true` in [grid], "
        "or with read_assets": [gen for gen in live["gen"] if not gen.get("slack")],
        "loads that vary with voltage are not modelled. Set their `const_` percentages to 0": (
            varying if net.get("voltage_depend_loads", True) else []
        ),
        "characteristic tables are not modelled. Enter the values in force instead": [
            element for element in live["trafo"] + live["shunt"] if any(map(element.get, tabled))
        ],
    }
    for fault, elements in faults.items():
        if elements:
            raise FieldError(f"{listing(elements)}: {fault}.")
    if live["controller"]:
        warn("the network's controllers are left out: taps and set points stay as they stand.")


def _branches(net: Element, tables: Tables, buses: dict[int, Element]) -> list[Branch]:
    opened = [s for s in tables["switch"] if not s.get("closed")]
    cuts = {(str(s.get("et")), s.whole("element"), s.whole("bus")) for s in opened}
    branches = []
    for element in tables["line"] + tables["trafo"]:
        is_line = element.table == "line"
        try:
            branch = (line if is_line else transformer)(element, buses, net)
        except ArithmeticError:
            raise FieldError(f"{element}: its values give no usable impedance. Check them.") from None
        live = [buses[bus].in_service for bus in (branch.start, branch.end)]
        usable = element.in_service and (is_line or all(live))  # pandapower keeps a dangling line charged.
        start, end = (
            (element.table[0], element.whole("index"), bus) in cuts for bus in (branch.start, branch.end)
        )
        usable = usable and not ((start or end) and net.get("neglect_open_switch_branches"))
        branches.append(
            branch._replace(closed=(usable and live[0] and not start, usable and live[1] and not end))
        )
    return branches + list(_couplers(net, tables["switch"], buses))


def _couplers(net: Element, switches: list[Element], buses: dict[int, Element]) -> Iterator[Branch]:
    """The closed switches between buses. A ring of plain ones is one busbar, so the last is left out."""
    joined = {bus: {bus} for bus in buses}
    for element in switches:
        if element.get("et") != "b" or not element.get("closed"):
            continue
        branch = switch(element, buses, net)
        small, large = sorted((joined[branch.start], joined[branch.end]), key=len)
        if small is large or not (buses[branch.start].in_service and buses[branch.end].in_service):
            continue
        if element.number("z_ohm", 0) <= 0:
            large |= small
            joined.update(dict.fromkeys(small, large))
        yield branch


def _coordinates(tables: Tables) -> dict[int, tuple[float, float]]:
    """From the GeoJSON of pandapower 3, or the table of earlier versions. A bus may have none."""
    points = {row.whole("index"): (row.get("x"), row.get("y")) for row in tables["bus_geodata"]}
    for bus in tables["bus"]:
        try:
            geo = bus.get("geo")
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            points[bus.whole("index")] = x, y
        except (LookupError, TypeError, ValueError, RecursionError):
            continue
    return {bus: xy for bus, xy in points.items() if all(isinstance(v, int | float) and v == v for v in xy)}
