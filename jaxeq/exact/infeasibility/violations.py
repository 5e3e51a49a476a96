"""The least by which a case's limits must give way, from linear programs with cuts on the cones."""

from dataclasses import dataclass

import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.exact.conditions.branch_flow import Flow, Power
from jaxeq.exact.conditions.cones import add_cuts, add_tangents
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.market_program import market_program, read_flow
from jaxeq.exact.conditions.resizing import FAR, resized_flow, within_reach
from jaxeq.exact.infeasibility.charging import Charging
from jaxeq.exact.programs.clock import NoAnswer
from jaxeq.exact.programs.lp import GrowingLp
from jaxeq.exact.programs.program import Program

_MAX_ROUNDS = 100
_COLLAPSE = 0.3**2  # no feeder runs below this squared voltage, whatever its limits
_EXACT = 1e-5  # losses that may go unseen in a feasible case, in its typical power
_RELATIVE = 1e-3  # likewise in an infeasible one, as a share of its violation
_ROUNDING = 1e-7  # MVA², above the solver's own tolerance
_LOSSES = 1e-4  # the weight of losses, which picks the real power flow among equally good points


@dataclass(frozen=True)
class Strain:
    """One period of a point that breaks the limits as little as possible."""

    program: Program
    values: np.ndarray
    flow: Flow
    unit: float  # the MW, or thousands of vehicles an hour, that the program counts as one

    def __getitem__(self, name: str) -> np.ndarray:
        """A block of powers or of station flows."""
        return self.unit * self.values[self.program.columns[name]]


def soften(program: Program, name: str, unit: np.ndarray | float, chosen: np.ndarray | bool = True) -> None:
    """Let the chosen variables of a block pass their bounds, at a cost of one for each `unit`."""
    columns = program.columns[name]
    chosen = np.broadcast_to(chosen, len(columns))
    picked, cost = columns[chosen], np.broadcast_to(1 / unit, len(columns))[chosen]
    within = program.variables(f"{name}_within", len(picked), program.lower[picked], program.upper[picked])
    over = program.variables(f"{name}_over", len(picked), lower=0.0, cost=cost)
    under = program.variables(f"{name}_under", len(picked), lower=0.0, cost=cost)
    program.equate(f"{name}_limit", [(-1.0, picked), (1.0, within), (1.0, over), (-1.0, under)])
    program.lower[picked], program.upper[picked] = np.where(program.lower[picked] < 0, -np.inf, 0.0), np.inf


def least_strain(
    day: Day, stretch: range, loads: Charging | np.ndarray, *, unserved: bool, insist: bool
) -> list[Strain] | None:
    """Minimise the relative violations of all limits, or with `unserved` the load lost when all are lifted.

    `day` is in the unit of its programs, and `loads` in the case's own. A stretch that is not the whole day
    has any help that other periods might give. None if no point is found, which only with `insist` shows that
    there is none.
    """
    size, whole = day.plant.unit, Program()
    powers = [within_reach(day.powers[t]) for t in stretch]
    programs = [_soft_program(power, loads, k, unserved, size) for k, power in enumerate(powers)]
    parts = [whole.include(program).columns for program in programs]
    if isinstance(loads, Charging):
        loads.add_loads(whole, size)
    _add_help(whole, day, stretch, visitors=isinstance(loads, Charging))
    solver, before = GrowingLp(whole), 0.0
    for count in range(_MAX_ROUNDS):
        if (values := solver.solve(insist)) is None:
            return None
        flows = [read_flow(program, values[part]) for program, part in zip(programs, parts, strict=True)]
        violation = float(whole.cost @ values)
        cuts = [_worth_cutting(power, flow, violation) for power, flow in zip(powers, flows, strict=True)]
        # Lost load is reported as "at least", so it need not wait for every line's cone.
        missing = np.sum(list(map(_missing_losses, powers, flows)))
        settled = unserved and max(violation - before, missing / 10) < _RELATIVE * violation
        if settled or not any(map(len, cuts)):
            each = zip(programs, parts, flows, strict=True)
            return [
                Strain(program, values[part], resized_flow(flow, size), size) for program, part, flow in each
            ]
        before = violation
        for k, cut in enumerate(cuts):
            columns = {name: parts[k].start + block for name, block in programs[k].columns.items()}
            tangents = [(cut, slope[cut]) for slope in powers[k].slopes(flows[k])]
            add_cuts(whole, columns, powers[k], tangents, f"cut{count}_{k}")
    raise NoAnswer(Status.ITERATION_LIMIT)


def _add_help(program: Program, day: Day, stretch: range, visitors: bool) -> None:
    """The generators and batteries, and for part of a day the load of EVs that might shift into it."""
    if len(stretch) == day.periods:
        units = day.plant.linear(FAR * day.power_scale)
        units.cost[:] = 0.0
        day.plant.supply(program, program.include(units, "unit_").columns.start)
        return
    least, most = (bound[stretch] for bound in day.plant.output_range())
    for row, traffic in zip(least, (day.traffics[t] for t in stretch), strict=True):
        row -= visitors * (traffic.kwh @ (traffic.most - traffic.demand)) * (traffic.supplier.sum(axis=1) > 0)
    output = program.variables("output_mw", least.size, least.ravel(), most.ravel())
    program.extend(program.rows["prosumer_balance"], [(1.0, output)])


def _missing_losses(power: Power, flow: Flow) -> np.ndarray:
    """[lines] How far each lies outside its cone, in the typical power."""
    return np.maximum(-power.cone_slack(flow), 0.0) / power.power_scale


def _worth_cutting(power: Power, flow: Flow, violation: float) -> np.ndarray:
    """The lines whose missing losses, or hidden overload, matter beside the violation found so far."""
    allowed = max(_EXACT, _RELATIVE * min(violation, 1.0))
    missing = _missing_losses(power, flow)
    seen = np.maximum(flow.squared_current, power.rating**2)
    hidden = power.true_current(flow) > seen * (1 + allowed) + _ROUNDING
    lossy = (missing > allowed / max(power.lines, 1)) & (missing.sum() > allowed)
    return np.flatnonzero(lossy | hidden)


def _soft_program(
    power: Power, loads: Charging | np.ndarray, period: int, unserved: bool, size: float
) -> Program:
    """`power` is in units of `size` MW already. The loads, of which this is one period, are not."""
    program, unit, terms = market_program(power, unserved), power.power_scale, power.case.substation
    columns = program.columns
    if isinstance(loads, Charging):
        traffic = loads.traffics[period]
        loads.add_stations(program, period, size)
        soften(program, "station_flow", traffic.flow_unit[traffic.links :] / size)
    else:
        program.lower[columns["charging_mw"]] = program.upper[columns["charging_mw"]] = loads[period] / size
    inner = ~power.feeder.slack
    soften(program, "squared_voltage", 0.2, inner)
    voltage = columns["squared_voltage"][inner]
    program.lower[voltage] = np.minimum(_COLLAPSE, power.min_squared[inner])
    soften(
        program, "squared_current", 2 * np.maximum(power.rating, unit / 10) ** 2, np.isfinite(power.rating)
    )
    soften(program, "shared_mw", unit)
    program.lower[columns["shared_mw"]] = -np.inf
    soften(program, "import_mw", unit, terms.import_price is not None)
    soften(program, "export_mw", unit, terms.export_price is not None)
    program.cost[columns["import_mw"]] = program.cost[columns["export_mw"]] = 0.0
    if unserved:
        program.cost *= _LOSSES**2
        for name in ("short_mw", "spare_mw", "short_mvar", "spare_mvar"):
            program.cost[columns[name]] = 1 / unit
    program.cost[columns["squared_current"]] = _LOSSES * power.impedance / unit
    add_tangents(program, power, [(np.zeros(0, dtype=int), np.zeros(0))] * 2)
    return program
