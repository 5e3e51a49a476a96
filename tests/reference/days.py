"""Any case by CVXPY and Clarabel: a day or one period, with batteries, generators and classes of drivers."""

from dataclasses import dataclass, fields, replace

import cvxpy as cp
import numpy as np

from jaxeq import Periods
from jaxeq.equilibrium import Equilibrium, Routes
from jaxeq.overrides import OVERRIDES, item_keys, own_values
from tests.reference.convex import MAX_ROUNDS, PRICE_TOLERANCE, Reference, run
from tests.reference.fleet import Fleet
from tests.reference.program import Market, bounded, column, scatter

NOISE = 2e-6  # $/kWh; a fixed point that has stopped closing in counts if it is this close
TOTALS = ("utility", "travel_cost", "potential")
WORST = {"residual": max, "cone_slack_mva": max, "relaxation_tight": all}


@dataclass(frozen=True, eq=False, kw_only=True)
class DayReference(Reference):
    """Its `routes` are `fleet.Way`s. Fields by item have a period axis if the case has periods."""

    generated_mw: np.ndarray | None = None
    battery_mw: np.ndarray | None = None
    stored_mwh: np.ndarray | None = None
    simultaneous_mw: np.ndarray | None = None
    class_station_flows: np.ndarray | None = None
    elsewhere_flows: np.ndarray | None = None
    own_periods: np.ndarray | None = None  # [routes, periods] the share of its flow that belongs to each
    solves: int = 0  # calls of Clarabel


def each_period(case):
    """Each period as a day of one, by a reading of the profiles that is not the package's."""
    if case.periods is None:
        return [case]
    count, tables = len(case.periods), {}
    for header in sorted(case.periods.profiles, key=lambda header: "." in header):
        title, _, item = header.partition(".")
        name = title.removesuffix("_factor")
        own = own_values(case, name)
        table = tables.setdefault(name, np.tile(own, (count, 1)))
        for k in (
            np.flatnonzero(np.array(item_keys(case, OVERRIDES[name])) == item) if item else range(own.size)
        ):
            table[:, k] = case.periods.profiles[header] * (1.0 if name == title else own.flat[k])
    bare = replace(case, periods=Periods(profiles={"period": ["0"]}, hours=case.periods.hours))
    tables = {name: table if OVERRIDES[name] else table[:, 0] for name, table in tables.items()}
    return [bare.with_overrides(**{name: table[t] for name, table in tables.items()}) for t in range(count)]


class Plant:
    """Batteries and generators, with `output` [periods, prosumers] and their `cost` in $1,000 an hour."""

    def __init__(self, cases, hours):
        self.constraints, self.cost, periods = [], cp.Constant(0.0), len(cases)
        self.generated = [
            self._generator([case.generators[g] for case in cases], hours)
            for g in range(len(cases[0].generators))
        ]
        stores = [
            self._battery([case.batteries[b] for case in cases], hours)
            for b in range(len(cases[0].batteries))
        ]
        self.delivered, self.stored, self.wasted = ([store[k] for store in stores] for k in range(3))
        names = [prosumer.name for prosumer in cases[0].prosumers]
        owners = [names.index(u.prosumer) for u in (*cases[0].generators, *cases[0].batteries)]
        self.output = np.zeros((periods, len(names)))
        if owners:
            self.output = (scatter(owners, len(names)) @ cp.vstack(self.generated + self.delivered)).T

    def _generator(self, unit, hours):
        output = bounded(column(unit, "min_mw"), column(unit, "max_mw"), self.constraints)
        self.cost += column(unit, "cost") @ output
        if unit[0].cost_slope:
            self.cost += unit[0].cost_slope / 2 * cp.sum_squares(output)
        ramp = unit[0].ramp_mw_per_h
        if len(unit) > 1 and np.isfinite(ramp):
            step = np.full(len(unit) - 1, hours * ramp)
            self.constraints.append(cp.diff(output) == bounded(-step, step, self.constraints))
        return output

    def _battery(self, unit, hours):
        first, least = unit[0], np.zeros(len(unit))
        charge, discharge = (bounded(0.0, column(unit, "power_mw"), self.constraints) for _ in range(2))
        start = None if first.initial_share is None else first.initial_share * first.energy_mwh
        least[-1] = start or 0.0
        level = bounded(least, column(unit, "energy_mwh"), self.constraints)
        before = level[np.arange(len(unit)) - 1]
        if start is not None:
            before = cp.multiply(np.arange(len(unit)) > 0, before) + start * (np.arange(len(unit)) == 0)
        gain = first.efficiency * charge - discharge / first.efficiency
        self.constraints.append(level == before + hours * gain)
        self.cost += first.wear_cost * cp.sum(discharge)
        return discharge - charge, level, cp.minimum(charge, discharge) * float(first.efficiency < 1)

    def read(self):
        """The fields of the kinds of unit that the case has."""
        found = {"generated_mw": self.generated, "battery_mw": self.delivered, "stored_mwh": self.stored}
        found["simultaneous_mw"] = self.wasted
        return {name: np.array([unit.value for unit in units]).T for name, units in found.items() if units}


class Day:
    """The convex program on given ways: the sum of the periods' potentials, by the hour."""

    def __init__(self, case):
        self.case, self.cases = case, each_period(case)
        self.hours = case.periods.hours if case.periods else 1.0
        self.fleet = Fleet(self.cases, self.hours)

    def build(self, ways, last_prices):
        """The problem. `last_prices`, [periods · prosumers], matter only if EVs weigh time unequally."""
        fleet, self.plant = self.fleet, Plant(self.cases, self.hours)
        fleet.build(ways, last_prices)
        loads = cp.Variable(fleet.charging.shape)
        self.markets = [Market(case, loads[t]) for t, case in enumerate(self.cases)]
        self.grid_cost = self.plant.cost + cp.sum([market.cost for market in self.markets])
        rules = [rule for part in (fleet, self.plant, *self.markets) for rule in part.constraints]
        self.coupling = fleet.charging - self.plant.output == loads
        return cp.Problem(cp.Minimize(fleet.cost + self.grid_cost), [self.coupling, *rules])

    def prices(self):
        """[periods, prosumers]"""
        return np.array([market.balance.dual_value for market in self.markets])

    def read(self, drivers):
        """All fields, given the drivers'."""
        each = [market.read() for market in self.markets]
        found = {name: WORST.get(name, np.array)([one[name] for one in each]) for name in each[0]}
        found |= drivers | self.plant.read()
        found["utility"] = self.hours * found["utility"].sum()
        found["potential"] += 1000 * self.hours * float(self.grid_cost.value)
        for name in ("class_station_flows", "elsewhere_flows"):
            found[name] = found[name][:, : len(self.case.classes)] if self.case.classes else None
        whole = {*TOTALS, *WORST, "route_flows", "own_periods"}
        if self.case.periods is None:
            found = {name: v if name in whole or v is None else v[0] for name, v in found.items()}
        return found


def solve(case, *, routes=None, tolerance=1e-12):
    """Solve a case as `convex.solve` does. Given `routes`, the ways of an earlier answer, use only those."""
    day, grow = Day(case), routes is None
    fleet, effort = day.fleet, {"iterations": 0, "solve_time": 0.0, "solves": 0}
    prices = np.zeros((len(day.cases), fleet.prosumers))
    ways = tuple(fleet.cheapest(fleet.free_costs(), prices) if grow else routes)
    last, problem, before = cp.Parameter(prices.size), None, np.inf

    for count in range(MAX_ROUNDS):
        try:
            problem = problem or day.build(ways, last)
        except LookupError:
            return DayReference(status="infeasible", routes=ways, **effort)
        last.value, effort["solves"] = prices.ravel(), effort["solves"] + 1
        if (status := run(problem, tolerance, effort)) != "converged":
            return DayReference(status=status, routes=ways, **effort)

        time_costs, costs, drivers = fleet.read(day.prices())
        better, gap = _better_ways(
            fleet, costs, drivers["route_flows"], fleet.cheapest(time_costs, day.prices())
        )
        weights, change = np.r_[1.0, fleet.weight[fleet.station >= 0]], day.prices() - prices
        step = np.abs(change[:, fleet.owners]).max(initial=0.0) * (np.ptp(weights) > 0)
        settled = step < PRICE_TOLERANCE or before / 2 < step < NOISE
        if settled and not (grow and better):
            found = day.read(drivers) | {"route_costs": costs, "relative_gap": gap}
            return DayReference(status=status, routes=ways, **effort, **found)
        if grow and better:
            every = [way._replace(period=t) for way in better for t in range(len(day.cases))]
            ways, problem = tuple(dict.fromkeys([*ways, *every])), None
        damping = 2 / (1 / weights.min() + 1 / weights.max())
        prices, before = prices + (damping if count else 1) * change, step
    return DayReference(status="failed", routes=ways, **effort)


def feasibility(case):
    """The status of the constraints alone, which Clarabel settles even at the edge, where prices soar."""
    day = Day(case)
    prices = np.zeros((len(day.cases), day.fleet.prosumers))
    try:
        whole = day.build(tuple(day.fleet.cheapest(day.fleet.free_costs(), prices)), prices.ravel())
    except LookupError:
        return "infeasible"
    return run(cp.Problem(cp.Minimize(0), whole.constraints), 1e-9, {"iterations": 0, "solve_time": 0.0})


def _better_ways(fleet, costs, flows, cheapest):
    """The ways that beat all of their pool's in the set, and the Wardrop gap within the pools."""
    pools, known, least = list(map(fleet.pool, fleet.ways)), {}, {}
    for pool, cost in zip(pools, costs, strict=True):
        known[pool] = min(cost, known.get(pool, np.inf))
    for way, cost in cheapest.items():
        least[fleet.pool(way)] = min((cost, way), least.get(fleet.pool(way), (np.inf,)))
    better = [
        way for pool, (cost, way) in least.items() if cost < known.get(pool, np.inf) - 1e-11 * abs(cost)
    ]
    return better, flows @ (costs - [least[pool][0] for pool in pools]) / (flows @ costs)


def as_result(case, answer):
    """The answer as the package's own solvers would give it."""
    shared = {field.name for field in fields(Equilibrium)} - {"status", "converged", "routes"}
    flows = answer.route_flows[:, None] * answer.own_periods
    used, own = np.nonzero(flows > 0)
    ways = [answer.routes[k] for k in used]
    kinds = np.array([way.kind for way in ways])
    routes = Routes(
        pair=np.array([way.route.pair for way in ways]),
        station=np.array([way.route.station for way in ways]),
        flow=flows[used, own],
        starts=np.cumsum([0, *(len(way.route.links) for way in ways)]),
        links=np.concatenate([way.route.links for way in ways]),
        period=np.array([way.period for way in ways]) if case.periods else None,
        driver_class=np.where(kinds < len(case.classes), kinds, -1) if case.classes else None,
        own_period=own if case.periods and case.classes else None,
    )
    given = {name: getattr(answer, name) for name in shared if hasattr(answer, name)}
    return Equilibrium(status=np.int32(0), converged=np.True_, routes=routes, **given)
