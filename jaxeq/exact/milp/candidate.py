"""A candidate equilibrium from linear programs alone. It tells the MILP where to look closely.

Each round minimises a piecewise-linear model of the potential. Its pieces are finest at the last point and
grow with distance, so the model's error shrinks with the step, and the rounds converge linearly.

Unequal time weights leave no potential. The program then charges every EV the price times one common
factor, and adds the rest of each group's payment at the last round's prices.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.exact.conditions import cones
from jaxeq.exact.conditions.branch_flow import Flow, Power
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.market_program import Dispatch, add_utilities, market_program, read_dispatch
from jaxeq.exact.conditions.paths import Graph, Search
from jaxeq.exact.conditions.resizing import FAR
from jaxeq.exact.conditions.road_arrays import Delay, RouteSet, Traffic
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.knots import RATIO, Pieces, around, offsets, spanning
from jaxeq.exact.programs.lp import Solution, solve_lp
from jaxeq.exact.programs.program import Program, gather

_MAX_ROUNDS = 80
_FIRST_RESOLUTION = 0.05
_REACH = 8.0  # in capacities, or in the case's typical power
_STEEPEST = 1e6  # $ a vehicle; dearer pieces would only cost the solver digits
_PRUNE = 0.1  # unused routes that cost this share more than the cheapest are dropped


@dataclass(frozen=True)
class Point:
    """Everything that the players choose in one period, with the prices and queues."""

    dispatch: Dispatch
    routes: RouteSet
    route_flows: np.ndarray  # [routes]
    queues: np.ndarray  # [stations] $

    @property
    def flows(self) -> np.ndarray:
        """[elements]"""
        return self.routes.usage @ self.route_flows

    def waits(self, delay: Delay) -> np.ndarray:
        """[elements] Delay and queue."""
        return self.routes.traffic.waits(delay.at(self.flows), self.queues)


@dataclass(frozen=True)
class Plan:
    """A point of each period, and what the generators and batteries do."""

    points: list[Point]
    units: np.ndarray  # [columns of the plant]


def with_output(day: Day, points: list[Point], units: np.ndarray) -> Plan:
    """The plan in which each period's market has these units' output."""
    pairs = zip(points, day.plant.output_mw(units), strict=True)
    return Plan([replace(p, dispatch=replace(p.dispatch, output_mw=mw)) for p, mw in pairs], units)


def plant_program(day: Day, centre: np.ndarray, resolution: float) -> Program:
    """The units as a linear program, with the pieces of their costs finest at `centre`."""
    knots = around(centre, np.full(len(centre), day.power_scale), offsets(resolution, _REACH))
    return day.plant.linear(FAR * day.power_scale, knots)


@dataclass(frozen=True)
class Game:
    """One period, and how finely its curves are followed."""

    power: Power
    graph: Graph
    delay: Delay
    resolution: float  # the finest piece, as a share of a capacity or of the case's typical power
    cone_levels: int | None = None  # Z of (17); by default, chords gathered round the point
    utility_knots: np.ndarray | None = None  # [prosumers, knots]; by default, gathered round the point

    @property
    def traffic(self) -> Traffic:
        """The road side."""
        return self.graph.traffic

    @property
    def price_factor(self) -> float:
        """β, midway between the EVs' extreme 1 / α. With one time weight it is their 1 / α."""
        factors = 1 / self.traffic.weight[self.traffic.stops]
        return float(factors.min() + factors.max()) / 2 if len(factors) else 1.0

    def market(self, centre: Dispatch, relaxed: bool = False) -> Program:
        """The market as a linear program. A `relaxed` one admits every point of the true market."""
        power = self.power
        program = market_program(power)
        # Where losses cost nothing, prefer the real power flow to the others that the cone allows.
        tie_break = min(self.resolution, 1e-5) * power.price_scale
        program.cost[program.columns["squared_current"]] = tie_break * power.impedance
        knots = self.utility_knots
        if knots is None:
            unit = np.full(power.prosumers, power.power_scale)
            knots = around(centre.elastic_mw, unit, offsets(self.resolution, _REACH))
        add_utilities(program, power, spanning(knots, power.min_elastic, power.max_elastic))
        if self.cone_levels is not None:
            cones.add_lifted(program, power, self.cone_levels)
        elif relaxed:
            cones.add_tangents(
                program, power, cones.tangents_around(power, centre.flow, max(self.resolution, 1e-3))
            )
        else:
            cones.add_chords(program, power, centre.flow, self.resolution)
        return program

    def flow_knots(self, flows: np.ndarray, top: np.ndarray) -> np.ndarray:
        """[elements, knots] Breakpoints from zero to `top`, gathered round these flows."""
        knots = around(flows, self.traffic.flow_unit, offsets(self.resolution, _REACH))
        return spanning(knots, np.zeros(len(top)), top)


def find_candidate(day: Day, games: list[Game], clock: Clock, start: Plan | None = None) -> Plan:
    """Run rounds until the plan rests, or until their cap: the caller judges it by its residuals."""
    plan, finest = start or Plan(list(map(_empty_point, games)), day.plant.program.lower), games[0].resolution
    resolution = finest if start else max(_FIRST_RESOLUTION, finest)
    for count in range(1, _MAX_ROUNDS + 1):
        current = [replace(game, resolution=resolution) for game in games]
        routes = list(map(_next_routes, current, plan.points))
        found = _minimise(day, current, plan, routes, clock)
        if found is None:
            routes = list(map(_through_every_site, games, plan.points, routes))
            found = _minimise(day, current, plan, routes, clock, relaxed=True)
        if found is None:
            raise NoAnswer(Status.INFEASIBLE)
        moved = np.abs(found.units - plan.units)[day.plant.curvature > 0] / day.power_scale
        step, plan = max(*map(_step, games, plan.points, found.points), moved.max(initial=0.0)), found
        clock.say(f"linear program {count}: {sum(each.size for each in routes)} routes, step {step:.1e}")
        if resolution == finest and step <= 2 * resolution:
            break
        resolution = max(resolution / RATIO, finest)
    return plan


def _empty_point(game: Game) -> Point:
    """No flow anywhere, and each group's cheapest route on empty roads."""
    power, traffic, search = game.power, game.traffic, Search.free_flow(game.graph)
    if not np.isfinite(search.cost).all():
        raise NoAnswer(Status.INFEASIBLE)
    zero, at_buses = np.zeros(power.prosumers), np.zeros(power.buses)
    dispatch = Dispatch(power.flat(), power.min_elastic, zero, zero, zero, zero, zero, at_buses, at_buses)
    routes = RouteSet(traffic, map(search.route, range(traffic.groups)))
    return Point(dispatch, routes, np.zeros(routes.size), np.zeros(traffic.stations))


def _next_routes(game: Game, point: Point) -> RouteSet:
    """The routes in use or nearly so, and any cheaper one that the network offers."""
    routes, waits, prices = point.routes, point.waits(game.delay), point.dispatch.prices
    search, costs = Search(game.graph, waits, prices), routes.costs(waits, prices)
    kept = (point.route_flows > 0) | (routes.excess(costs) <= _PRUNE * np.abs(costs))
    improved = np.flatnonzero(search.cost < routes.least(costs) - 1e-9 * np.abs(search.cost))
    chosen = [*(routes.routes[k] for k in np.flatnonzero(kept)), *map(search.route, improved.tolist())]
    return RouteSet(game.traffic, dict.fromkeys(chosen))


def _through_every_site(game: Game, point: Point, routes: RouteSet) -> RouteSet:
    search = Search(game.graph, point.waits(game.delay), point.dispatch.prices)
    return RouteSet(game.traffic, dict.fromkeys(routes.routes + search.through_every_site()))


def _minimise(
    day: Day, games: list[Game], last: Plan, routes: list[RouteSet], clock: Clock, relaxed: bool = False
) -> Plan | None:
    whole = Program()
    programs = [_period_program(*each, relaxed) for each in zip(games, last.points, routes, strict=True)]
    parts = [whole.include(program) for program in programs]
    first = whole.include(plant_program(day, last.units, games[0].resolution), "unit_").columns.start
    day.plant.supply(whole, first)
    if (solution := solve_lp(whole, clock)) is None:
        return None
    points = list(map(_read_point, games, routes, programs, map(solution.of, parts)))
    return with_output(day, points, solution.values[first : first + len(last.units)])


def _period_program(game: Game, last: Point, routes: RouteSet, relaxed: bool) -> Program:
    traffic, factor = game.traffic, game.price_factor
    program = game.market(last.dispatch, relaxed)
    payment = (last.dispatch.prices @ routes.load) * (1 / routes.weight - factor)
    money = (routes.toll / routes.weight + payment) / factor
    flow = program.variables("route_flow", routes.size, lower=0.0, cost=money)
    pieces = Pieces.between(game.flow_knots(last.flows, traffic.limit))
    delays = np.minimum(game.delay.at(pieces.middle, pieces.owner), _STEEPEST)
    filled = program.variables("flow_piece", len(delays), 0.0, pieces.width, delays / factor)
    program.equate("demand", [(routes.members, flow)], traffic.demand)
    program.equate("charging_load", [(routes.load, flow), (-1.0, program.columns["charging_mw"])])
    program.equate("element_flow", [(gather(pieces.owner, traffic.elements), filled), (-routes.usage, flow)])
    return program


def _read_point(game: Game, routes: RouteSet, program: Program, solution: Solution) -> Point:
    traffic, factor, carried = game.traffic, game.price_factor, program.rows["element_flow"]
    route_flows = np.maximum(solution.values[program.columns["route_flow"]], 0.0)
    flows = routes.usage @ route_flows
    beyond_delay = np.maximum(factor * solution.duals[carried] - game.delay.at(flows), 0.0)
    queues = np.where(flows >= traffic.limit - 1e-9, beyond_delay, 0.0)[traffic.links :]
    return Point(read_dispatch(program, solution.values, solution.duals), routes, route_flows, queues)


def _step(game: Game, old: Point, new: Point) -> float:
    """The largest scaled change in anything that the next round's program depends on."""
    power, delay, before, after = game.power, game.delay, old.dispatch, new.dispatch
    waits = new.waits(delay)
    costs = new.routes.least(new.routes.costs(waits, after.prices))
    cheapest = Search(game.graph, waits, after.prices).cost
    changes = [
        (costs - cheapest) / np.maximum(np.abs(costs), 1e-9),
        np.minimum(
            np.abs(new.flows - old.flows) / game.traffic.flow_unit,
            np.abs(delay.at(new.flows) - delay.at(old.flows)) / np.maximum(delay.base, 1e-9),
        ),
        (after.elastic_mw - before.elastic_mw) * (power.slope > 0) / power.power_scale,
    ]
    if game.cone_levels is None:
        changes.append(_line_steps(power, before.flow, after.flow))
    if len(np.unique(game.traffic.weight[game.traffic.stops])) > 1:
        changes.append((after.prices - before.prices)[game.traffic.owner] / power.price_scale)
    return max(float(np.abs(change).max(initial=0.0)) for change in changes)


def _line_steps(power: Power, old: Flow, new: Flow) -> np.ndarray:
    """[2, lines] A line with no impedance and no rating has no curve to follow."""
    curved = (power.impedance > 0) | np.isfinite(power.rating)
    return (power.slopes(new) - power.slopes(old)) * curved / cones.line_units(power)
