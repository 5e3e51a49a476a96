"""The same game in another size, and without the limits that are out of its reach.

Multiply every power, flow and capacity by one factor, and the equilibrium's amounts follow while its prices,
voltages and times stay. Linear solvers have absolute tolerances and a finite infinity, so they are given a
copy of a size that suits them. What they find is then judged on the case itself.
"""

import copy
import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxeq.case import Case
from jaxeq.exact.conditions.branch_flow import Flow, Power
from jaxeq.exact.conditions.market_program import Dispatch

FAR = 1e4
"""A limit beyond this many times the case's typical power, or of 1 p.u. squared, is out of reach."""

Part = TypeVar("Part")

_OWN = "renewable_mw fixed_mw min_elastic_mw max_elastic_mw reactive_mvar max_buy_mw max_sell_mw"
_AMOUNTS = "elastic_mw shared_mw curtailed_mw reactive_mvar charging_mw output_mw"


def program_unit(power: Power) -> float:
    """The MW that programs count as one: 1 for a typical power of 0.1 to 10 MW, or else a power of ten."""
    digits = math.log10(power.power_scale)
    return 1.0 if abs(digits) <= 1 else 10.0 ** round(digits)


def resized(case: Case, factor: float) -> Case:
    """The case with `factor` times the power and traffic."""
    if factor == 1:
        return case

    def times(part: Part, names: str, by: float = factor) -> Part:
        scaled = copy.copy(part)  # not `replace`, whose checks are for what users write
        for name in names.split():
            object.__setattr__(scaled, name, getattr(part, name) * by)
        return scaled

    feeder = times(case.grid.network, "base_mva load_mw load_mvar shunt_mw shunt_mvar rating_mva")
    return replace(
        case,
        roads=replace(times(case.roads, "demand_scale"), network=times(case.roads.network, "capacity")),
        grid=replace(case.grid, network=feeder),
        substation=times(case.substation, "max_import_mw max_export_mw"),
        prosumers=tuple(times(times(p, _OWN), "utility_slope", 1 / factor) for p in case.prosumers),
        stations=tuple(times(station, "capacity") for station in case.stations),
    )


def resized_flow(flow: Flow, factor: float) -> Flow:
    """The same state of the resized case's feeder."""
    current = flow.squared_current * factor**2
    return Flow(flow.line_mw * factor, flow.line_mvar * factor, current, flow.squared_voltage)


def resized_dispatch(point: Dispatch, factor: float) -> Dispatch:
    """The same point of the resized case's market."""
    amounts = {name: getattr(point, name) * factor for name in _AMOUNTS.split()}
    return replace(point, flow=resized_flow(point.flow, factor), **amounts)


def within_reach(power: Power) -> Power:
    """The market with no limit that is out of reach. Elastic load needs one, so its range is cut short."""
    near, far = copy.copy(power), FAR * power.power_scale
    for name in ("rating", "max_buy", "max_sell", "max_reactive"):
        limit = getattr(power, name)
        setattr(near, name, np.where(limit > far, np.inf, limit))
    near.max_import = math.inf if power.max_import > far else power.max_import
    near.max_export = math.inf if power.max_export > far else power.max_export
    near.max_squared = np.where(power.max_squared > FAR, np.inf, power.max_squared)
    near.max_elastic = np.minimum(power.max_elastic, power.min_elastic + far)
    return near
