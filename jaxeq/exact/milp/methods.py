"""Solve the coupled game as a MILP."""

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxeq.case import Case
from jaxeq.equilibrium import Equilibrium, Status
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.exact.conditions import cones
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.resizing import resized_dispatch, within_reach
from jaxeq.exact.conditions.road_arrays import RouteSet
from jaxeq.exact.milp.candidate import Game, Plan, Point, find_candidate
from jaxeq.exact.milp.formulation import Model, top_flows
from jaxeq.exact.milp.options import MAX_CONE_LEVELS, Options, check_limits, model_path, read_options, refusal
from jaxeq.exact.milp.result_fields import blank, ended, report
from jaxeq.exact.milp.whole import WholeModel
from jaxeq.exact.programs.clock import Clock, NoAnswer, Progress
from jaxeq.exact.programs.program import DOLLARS
from jaxeq.exact.programs.scip import FEASIBILITY, Scip

_MAX_ROUNDS = 6
_SAFETY = 20.0  # a price's error can exceed the worst residual, as residuals add up along the feeder
_FINER = 20.0  # the first resolution, below the residual aimed at
_FIRST = (1e-6, 1e-4)  # the range of the first resolution
_FINEST = 5e-8  # finer pieces drown in the solvers' tolerances
_NODES = 500  # if a start leads nowhere within these, a new candidate is the better hope
_ANY_POINT = 1e15  # an objective that every point beats


def solve(
    case: Case,
    method: str = "milp",
    *,
    tolerance: float = 1e-3,
    time_limit: float = 600.0,
    progress: Progress | None = None,
    write: str | PathLike[str] | None = None,
    **options: int | bool,
) -> Equilibrium:
    """The equilibrium by `milp`, `milp-mccormick` or `milp-kkt`. Having no answer is a status, not an error.

    Args:
        tolerance: On prices, in $/kWh. `milp` refines until it holds. The other two solve one fixed model,
            and warn if its point is further than this from an equilibrium.
        time_limit: Seconds, for the whole call.
        progress: Called with one line of text at a time.
        write: A path ending in .lp, .mps or .cip. It receives each model before SCIP solves it.
        **options: `cone_levels` (Z), `partitions` (|S|), `segments` and `start`; see docs/milp.md.
    """
    settings = read_options(method, options)
    check_limits(tolerance, time_limit)
    if part := refusal(method, case):
        raise InputError(f"The method {method} cannot take {part}. Use the method newton.")
    run = _Run(case, settings, Clock(time_limit, progress), None if write is None else model_path(write))
    try:
        status = run.refine(tolerance) if method == "milp" else run.solve_once()
    except NoAnswer as stop:
        status = stop.status
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    if status is Status.CONVERGED and run.accuracy > tolerance:
        warnings.warn(
            f"{method} solved its own approximate model: the market's residual is {run.result.residual:.1e} "
            f"and the drivers' gap {run.result.relative_gap:.1e}. Use the method milp for prices within "
            f"{tolerance:g} $/kWh.",
            JaxeqWarning,
            stacklevel=2,
        )
    details = run.details | {"accuracy": run.accuracy, "seconds": run.clock.elapsed}
    return ended(run.result, status, run.rounds, details)


class _Run:
    """One call of `solve`. It holds the best point so far, which outlives a time-out or Ctrl-C."""

    def __init__(self, case: Case, options: Options, clock: Clock, path: Path | None) -> None:
        self.options, self.clock, self.path = options, clock, path
        self.case_day = Day(case)
        self.unit = self.case_day.program_unit
        self.day = self.case_day if self.unit == 1 else Day(case, self.unit)
        self.powers = [within_reach(power) for power in self.day.powers]
        self.result = blank(self.case_day)
        self.accuracy, self.rounds = np.nan, 0
        self.details: dict[str, ArrayLike] = {"unit_mw": self.unit}
        self.per_residual = _SAFETY * max(self.day.price_scale, 0.5)  # $/kWh

    def _games(self, resolution: float, levels: int | None = None) -> list[Game]:
        pairs = zip(self.powers, self.day.graphs, strict=True)
        return [Game(power, graph, graph.traffic.delay, resolution, levels) for power, graph in pairs]

    def refine(self, tolerance: float) -> Status:
        """Gather the breakpoints more closely until the true conditions hold within the tolerance."""
        resolution = float(np.clip(tolerance / self.per_residual / _FINER, *_FIRST))
        levels, near = self.options.cone_levels, None
        for _ in range(_MAX_ROUNDS):
            games = self._games(resolution, levels)
            near = find_candidate(self.day, games, self.clock, near)
            models = list(map(Model, games, near.points))
            for each in models:
                each.exact()
            model = WholeModel(self.day, models, near.units)
            if self.options.start:
                status = self._solve(model, FEASIBILITY + 2 * model.candidate_gap, _NODES)
            else:
                status = self._solve(model, FEASIBILITY)
            if status is Status.TIME_LIMIT:
                return status
            if self.accuracy <= tolerance:
                return Status.CONVERGED
            resolution = max(resolution / 4, _FINEST)
            levels = levels and min(levels + 2, MAX_CONE_LEVELS)
        return Status.STALLED

    def solve_once(self) -> Status:
        """The paper's model, or B2: cones (17), and evenly spaced segments."""
        (game,), options = self._games(1e-5), self.options
        power, delay, segments = game.power, game.delay, options.segments or 1
        plan = find_candidate(self.day, [game], self.clock)
        (near,) = plan.points
        top = top_flows(game, near)
        widest = np.minimum(power.max_elastic, near.dispatch.elastic_mw + 10 * power.power_scale)
        game = replace(
            game,
            delay=replace(delay, spacing=np.where(top > 0, top, game.traffic.flow_unit) / segments),
            cone_levels=options.cone_levels,
            utility_knots=np.linspace(power.min_elastic, widest, segments + 1, axis=1),
        )
        model = Model(game, *find_candidate(self.day, [game], self.clock, plan).points)
        if options.partitions is None:
            model.kkt()
        else:
            model.mccormick(options.partitions)
        status = self._solve(WholeModel(self.day, [model], plan.units), good_enough=_ANY_POINT)
        # The case has just been shown feasible, so only this model's ranges can be at fault.
        return Status.STALLED if status is Status.INFEASIBLE else status

    def _solve(self, model: WholeModel, good_enough: float, nodes: int = -1) -> Status:
        program, clock = model.program, self.clock
        self.rounds += 1
        rows, columns, binaries = len(program.row_lower), len(program.cost), int(program.binary.sum())
        self.details |= {"variables": columns, "constraints": rows, "binaries": binaries}
        clock.say(f"MILP {self.rounds}: {columns} variables, {binaries} binary, {rows} constraints")
        scip = Scip(program, clock)
        if self.path is not None:
            scip.write(self.path)
        outcome = scip.solve(model.start(clock) if self.options.start else None, good_enough, nodes)
        self.details["nodes"] = outcome.nodes
        if outcome.values is not None:
            self._keep(model, outcome.values)
        clock.say(f"MILP {self.rounds}: {outcome.status.word}, accuracy {self.accuracy:.1e} $/kWh")
        return outcome.status

    def _in_case_units(self, plan: Plan) -> Plan:
        points = [
            Point(
                resized_dispatch(point.dispatch, self.unit),
                RouteSet(traffic, point.routes.routes),
                point.route_flows * self.unit,
                point.queues,
            )
            for traffic, point in zip(self.case_day.traffics, plan.points, strict=True)
        ]
        return Plan(points, plan.units * self.unit)

    def _keep(self, model: WholeModel, values: np.ndarray) -> None:
        plan, first = model.plan(values), model.models[0]
        result, violation = report(self.case_day, self._in_case_units(plan))
        flows = [point.dispatch.flow for point in plan.points]
        details: dict[str, ArrayLike] = {
            "cone_error": max(map(cones.cone_error, self.powers, flows)),
            "big_m_share": max(
                m.big_m_share(values[k]) for m, k in zip(model.models, model.parts, strict=True)
            ),
            "route_leeway": max(each.ranges.leeway for each in model.models),
        }
        if first.game.cone_levels is not None:
            details["cone_error_bound"] = cones.lifted_error(first.game.cone_levels)
        if first.envelope is not None:
            loads = plan.points[0].dispatch.charging_mw
            details["envelope_error"] = first.envelope.error(values, result.prices, loads)
        if self.options.segments is None:
            details["duality_gap"] = DOLLARS * self.unit * self.day.hours * (model.program.cost @ values)
        self.result = result
        self.accuracy = violation * self.per_residual
        self.details = self.details | details
