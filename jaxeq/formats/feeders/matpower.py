"""Feeders in MATPOWER's case format, version 2."""

from pathlib import Path

import numpy as np

from jaxeq.checks import Items, Range, listing, warn
from jaxeq.formats.feeders.matlab import Script
from jaxeq.formats.text import error_at, located
from jaxeq.networks import Feeder, topology_of

_BUS_I, _BUS_TYPE, _PD, _QD, _GS, _BS, _VM, _VMAX, _VMIN = 0, 1, 2, 3, 4, 5, 7, 11, 12
_F_BUS, _T_BUS, _BR_R, _BR_X, _BR_B, _RATE_A, _TAP, _SHIFT, _BR_STATUS = 0, 1, 2, 3, 4, 5, 8, 9, 10
_GEN_BUS, _VG, _GEN_STATUS = 0, 5, 7
_PV, _SLACK, _ISOLATED = 2, 3, 4
_TYPES = Range("1, 2, 3 or 4", lambda x: np.isin(x, (1, 2, 3, 4)))
_IMPLAUSIBLE_DROP = 0.4  # p.u.
_IMPLAUSIBLE_MW = 2000


def read_feeder(path: Path) -> Feeder:
    """The feeder of a case file, after the file's own closing statements."""
    script = Script(path)
    feeder, gen = feeder_of(script), matrix(script, "gen", 8)[0]
    remedy = "To take them, set `assets = true` in [grid], or use read_assets."
    if (elsewhere := np.intersect1d(gen[gen[:, _GEN_STATUS] > 0, _GEN_BUS], feeder.bus[~feeder.slack])).size:
        warn(
            f"{path}: generators away from the slack bus are left out, at bus {_numbers(elsewhere)}. {remedy}"
        )
    if "storage" in script.skipped:
        warn(f"{path}: the units in `mpc.storage` are left out. {remedy}")
    return feeder


def feeder_of(script: Script) -> Feeder:
    """The buses and branches, with no generator but as a slack bus."""
    path, base = script.path, script.field("baseMVA")
    if base is None or base.size != 1:
        raise error_at(path, None, "`mpc.baseMVA` must be set to one number. Is this a MATPOWER case file?")
    (bus, bus_lines), (branch, branch_lines) = matrix(script, "bus", 13), matrix(script, "branch", 11)
    with located(path, {"bus": bus_lines.tolist()}):
        kept = Items("bus", len(bus)).floats("type", bus[:, _BUS_TYPE], _TYPES) != _ISOLATED
    isolated = bus[~kept, _BUS_I]
    if isolated.size:
        warn(f"{path}: isolated buses (type 4) are left out, with their branches: {_numbers(isolated)}.")
    if (dcline := script.field("dcline")) is not None and dcline.size:
        warn(f"{path}: the DC lines in `mpc.dcline` are left out.")
    names = tuple(np.array(script.bus_names)[kept]) if len(script.bus_names) == len(bus) else None
    joined = ~np.isin(branch[:, [_F_BUS, _T_BUS]], isolated).any(axis=1)
    bus, branch = bus[kept], branch[joined]
    with located(path, {"bus": bus_lines[kept].tolist(), "line": branch_lines[joined].tolist()}):
        voltage, powered = _generators(script, bus, isolated)
        slack = _slack_buses(script, bus, powered)
        feeder = Feeder(
            base_mva=base.item(),
            bus=bus[:, _BUS_I],
            slack=slack,
            set_voltage=np.where(slack, voltage, bus[:, _VM]),
            load_mw=bus[:, _PD],
            load_mvar=bus[:, _QD],
            shunt_mw=bus[:, _GS],
            shunt_mvar=bus[:, _BS],
            min_voltage=bus[:, _VMIN],
            max_voltage=bus[:, _VMAX],
            from_bus=branch[:, _F_BUS],
            to_bus=branch[:, _T_BUS],
            resistance=branch[:, _BR_R],
            reactance=branch[:, _BR_X],
            charging=branch[:, _BR_B],
            rating_mva=np.where(branch[:, _RATE_A] == 0, np.inf, branch[:, _RATE_A]),
            tap=np.where(branch[:, _TAP] == 0, 1.0, branch[:, _TAP]),
            in_service=branch[:, _BR_STATUS],
            bus_names=names,
        )
        topology_of(feeder).require_equal_shifts(branch[:, _SHIFT])
    _doubt_units(path, feeder)
    return feeder


def matrix(script: Script, name: str, width: int, *, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The first `width` columns of a field, or the `whole`, and each row's line, or 0 if that is unknown."""
    rows, lines = script.field(name), script.lines.get(name, [])
    if rows is None:
        raise error_at(script.path, None, f"`mpc.{name}` is not set. Is the file cut short?")
    if rows.size and rows.shape[1] < width:
        message = f"`mpc.{name}` has {rows.shape[1]} columns, and needs at least {width}."
        raise error_at(script.path, lines[0] if lines else None, message)
    rows = rows if whole and rows.size else rows[:, :width].reshape(-1, width)
    return rows, np.array(lines if len(lines) == len(rows) else [0] * len(rows), dtype=int)


def _generators(script: Script, bus: np.ndarray, isolated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[buses] Each set point, a generator's or else the bus's own; and whether a generator is in service."""
    gen, lines = matrix(script, "gen", 8)
    position = {number: i for i, number in enumerate(bus[:, _BUS_I].tolist())}
    voltage, powered = bus[:, _VM].copy(), np.zeros(len(bus), dtype=bool)
    for row, line in zip(gen, lines.tolist(), strict=True):
        at = row[_GEN_BUS]
        if row[_GEN_STATUS] <= 0 or at in isolated:
            continue
        if at not in position:
            raise error_at(script.path, line, f"this generator is at bus {at:.12g}, which `mpc.bus` lacks.")
        voltage[position[at]], powered[position[at]] = row[_VG], True
    return voltage, powered


def _slack_buses(script: Script, bus: np.ndarray, powered: np.ndarray) -> np.ndarray:
    """[buses] As in MATPOWER: the type 3 buses with a generator in service, or else the first of type 2."""
    marked = bus[:, _BUS_TYPE] == _SLACK
    if not matrix(script, "gen", 8)[0].size or powered[marked].all():
        return marked
    slack, stand_in = marked & powered, np.flatnonzero(powered & (bus[:, _BUS_TYPE] == _PV))
    dead = f"no generator is in service at the reference bus {_numbers(bus[marked & ~powered, _BUS_I])}"
    if slack.any():
        warn(f"{script.path}: {dead}, so it is a load bus.")
    elif stand_in.size:
        slack[stand_in[0]] = True
        warn(f"{script.path}: {dead}, so bus {_numbers(bus[slack, _BUS_I])} takes its place.")
    else:
        raise error_at(script.path, None, f"{dead}. Put one there in `mpc.gen`, with the status 1.")
    return slack


def _numbers(buses: np.ndarray) -> str:
    return listing([f"{number:.12g}" for number in np.unique(buses)])


def _doubt_units(path: Path, feeder: Feeder) -> None:
    """Warn where the loads, flowing without losses, would collapse the voltage."""
    feeds = topology_of(feeder).feeds
    loads = map(complex, feeder.load_mw.tolist(), feeder.load_mvar.tolist())
    flow, drop = dict(zip(feeder.bus.tolist(), loads, strict=True)), dict[int, float]()
    resistance, reactance = feeder.resistance.tolist(), feeder.reactance.tolist()
    for bus, (parent, _) in reversed(feeds.items()):
        flow[parent] += flow[bus]
    for bus, (parent, line) in feeds.items():
        fall = resistance[line] * flow[bus].real + reactance[line] * flow[bus].imag
        drop[bus] = drop.get(parent, 0.0) + fall / feeder.base_mva
    worst, total = max(drop.values(), default=0.0), sum(feeder.load_mw.tolist())
    if worst > _IMPLAUSIBLE_DROP or total > _IMPLAUSIBLE_MW:
        warn(
            f"{path}: implausible values: {total:.4g} MW of load would lower the voltage by {worst:.2g} p.u. "
            "Check that loads are in MW, not kW, and impedances in per unit, not ohms."
        )
