"""Column generation: solve, add each group's shortest route where the set lacks it, and solve again."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.engine.city import City, CityStart
from jaxeq.engine.layer import conclude, solve_once
from jaxeq.engine.routing import Routing
from jaxeq.equilibrium import Sharing, Status
from jaxeq.games.coupling import CoupledGame, Variables
from jaxeq.games.game import P, X
from jaxeq.games.parameters import Parameters
from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.games.roads.day_settling import DaySettling, habits_on
from jaxeq.games.roads.graph import Costs
from jaxeq.games.roads.road_game import GameWithRoads, Supply
from jaxeq.games.roads.routes import RouteSet
from jaxeq.games.roads.seed import is_city
from jaxeq.games.roads.settling import Progress as Progress
from jaxeq.games.roads.settling import Trend
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.compiling import host_jit
from jaxeq.solvers.newton.loop import COLD_BARRIER, NEWTON_METHOD, interior_point
from jaxeq.solvers.problem import Layout, Method, Point, Problem, Settings, Solution, to_blocks, to_vector

_MAX_ROUNDS = 80
_FIRST_ERROR, _FIRST_BARRIER = 3e-3, 0.03  # for the seed's shares, with all else cold
# Where plant ties a city's periods, its native rounds crawl in the end, and Newton's method takes over.
_HANDOVER, _HANDED_ERROR = Settings(tolerance=1e-2, max_steps=25), 1e-4
_GAIN = 0.03  # by which a rough round lowers the error
_PATIENCE = 5  # rounds in which a large network's gap does not fall


class Grown(NamedTuple):
    """A route set that holds a scenario's equilibrium, and the solution on it."""

    routing: Routing
    game: Any
    solution: Solution
    costs: Costs  # of a busy period
    city: CityStart | None = None  # the same, if it was found natively


def _solve(
    game: GameWithRoads[X, P], p: P, x: Array, barrier: float, settings: Settings, rough: float
) -> tuple[Solution, Costs]:
    """Interior-point steps from x, in which NaN stands for the cold start's value."""
    problem = Problem.of(game, p)
    solution = interior_point(problem, jnp.where(jnp.isnan(x), problem.guess(), x), barrier, settings, rough)
    return solution, game.roads.traffic.costs_at(*game.drivers(problem.variables(solution.point.x), p))


_solve_dense, _solve_sparse = host_jit(_solve, optimise=False), host_jit(_solve)


def restate(game: GameWithRoads[X, P], p: P, x: Array) -> Point:
    """The point of a solution that was found on other routes, or natively."""
    problem = Problem.of(game, p)
    return problem.snap(problem.settle(problem.point(x)))


_costs = host_jit(lambda traffic, *drivers: traffic.costs_at(*drivers), optimise=False)
restate_once = host_jit(restate, optimise=False)


def grow(
    routing: Routing,
    game: GameWithRoads[X, P],
    p: P,
    settings: Settings,
    gap: float = 0.0,
    progress: Progress | None = None,
) -> Grown:
    """Solve one scenario, and find the routes that it needs. A city's drivers settle natively."""
    native = is_city(routing.graph) and not isinstance(routing.game.traffic, Fleet)
    if native and isinstance(p, Supply) and not gap:
        drivers = DaySettling(routing.model, p.roads, habits_on(routing.routes))
        drivers.charge(np.asarray(p.price).T, np.array([np.diag(slope) for slope in np.asarray(p.slope).T]))
        status = drivers.run(float(settings.tolerance) / 100, int(settings.max_steps), progress)
        routing = routing.with_routes(drivers.routes(), 1.3)
        return _adopt(routing, game, p, routing.start_at(drivers), drivers, status)
    if native and isinstance(game, CoupledGame) and isinstance(p, Parameters):
        city = City(routing.model, game.grid, p, CityStart(habits_on(routing.routes)))
        city.solve(_HANDOVER if game.is_tied else settings, progress)
        if game.is_tied and city.status != Status.INFEASIBLE:
            routing = routing.with_routes(city.drivers.routes(few=True), 1.3)
            x = Variables(routing.start_at(city.drivers), city.market)
            return _grow_in_jax(routing, game, p, settings, gap, progress, x)
        if city.status != Status.STALLED:
            end = city.end()
            routing = routing.with_routes(city.drivers.routes(few=True), None)
            x = Variables(routing.start_at(city.drivers), city.market)
            return _adopt(routing, game, p, x, city.drivers, city.status)._replace(city=end)
    return _grow_in_jax(routing, game, p, settings, gap, progress)


def _adopt(routing: Routing, game: Any, p: Any, x: Any, drivers: DaySettling, status: Status) -> Grown:
    """A native solution, as the JAX side holds one."""
    game = game.with_roads(routing.game)
    point = jax.device_get(restate_once(game, p, to_vector(game, x)))
    solution = Solution(
        point, np.array([status], np.int32), np.array([drivers.each("rounds").max()], np.int32)
    )
    return Grown(routing, game, solution, drivers.periods[np.argmax(p.roads.demand_scale)].costs)


def _grow_in_jax(
    routing: Routing,
    game: GameWithRoads[X, P],
    p: P,
    settings: Settings,
    gap: float,
    progress: Progress | None,
    x: Any = None,
) -> Grown:
    """Solve one scenario, to `tolerance` or else to the relative `gap`. `max_steps` holds for each round.

    In a city the early rounds are rough, as accuracy on a wrong set is wasted, and each starts from the last.
    If its gap stops falling, the round with the least is returned.
    """
    steps, error, cold, goal = 0, _FIRST_ERROR if x is None else _HANDED_ERROR, routing.is_dense, gap / 5
    settings = settings._replace(tolerance=gap / 100) if gap else settings
    trend, best, least = Trend(), None, np.inf
    for number in range(1, _MAX_ROUNDS + 1):
        game, small = game.with_roads(routing.game), routing.is_dense
        if fresh := x is None or cold:
            x = to_blocks(game, np.full((Layout.of(game).size, 1), np.nan))
        if not cold:
            x = game.with_drivers(x, routing.start(game.drivers(x, p)[0]))
        rough = goal if small or error <= settings.tolerance else max(error * _GAIN, goal)
        barrier = COLD_BARRIER if cold else _FIRST_BARRIER if fresh else max(error, 1e-13)
        solve = _solve_dense if small else _solve_sparse
        solution, costs = jax.device_get(solve(game, p, to_vector(game, x), barrier, settings, rough))
        steps, status = steps + int(solution.steps[0]), Status(solution.status[0])
        solution = solution._replace(steps=np.array([steps], np.int32))
        grown = Grown(routing, game, solution, costs.by_lane()[np.argmax(costs.link_time.sum(0))])
        if status == Status.INFEASIBLE or not all(np.isfinite(c).all() for c in costs):
            return grown

        x = to_blocks(game, solution.point.x)
        drivers, roads, _ = game.drivers(x, p)
        routes, reached, missing = routing.survey(drivers.share, roads, costs, not small and not status)
        if progress:
            progress(_describe(number, reached, routing.routes, steps))
        complete = missing <= max(gap, settings.tolerance) / 10
        if status == Status.CONVERGED and (reached <= gap if gap else complete and not rough):
            return grown
        market_holds = status == Status.CONVERGED or isinstance(p, Supply)  # Else the gap says too little.
        if not small and market_holds and reached < least:
            best, least = grown, reached
        if status == Status.ITERATION_LIMIT and complete:
            return grown
        if status != Status.CONVERGED and complete and cold:
            break
        if not small and trend.note(max(missing, reached)) >= _PATIENCE:
            break

        goal = goal / 10 if complete and rough == goal else goal
        error = min(max(missing, reached), _FIRST_ERROR)
        routing = routing.with_routes(routes, 1 if small else 1.3)
        cold = small or (status == Status.STALLED and bool(complete))
    grown, stalled = best or grown, np.array([Status.STALLED], np.int32)
    return grown._replace(solution=grown.solution._replace(status=stalled, steps=solution.steps))


def _describe(number: int, gap: float, routes: RouteSet, steps: int) -> str:
    return f"round {number}: gap {gap:.1e}, {len(routes):,} routes, {steps} steps"


def solve_growing(
    routing: Routing,
    game: GameWithRoads[X, P],
    p: P,
    method: Method,
    settings: Settings,
    gap: float = 0.0,
    progress: Progress | None = None,
) -> Any:
    """The result of any JAX method on as many routes as it needs, in NumPy and with the routes in use."""
    if method is NEWTON_METHOD:
        routing, game, solution, *_ = grown = grow(routing, game, p, settings, gap, progress)
        result = jax.device_get(conclude(game, p, solution, max(settings.tolerance, gap)))
        if wants_real_flows(game, result):
            routing, game, result = go_on_to_real_flows(grown, p, settings, progress)
    else:
        routing, game, result = _regrow(routing, game, p, method, settings, progress)
    if result.status == Status.ROUTES_MISSING:  # The rounds have added all that they could find.
        result = replace(result, status=np.array(Status.STALLED, np.int32))
    drivers, roads, _ = game.drivers(to_blocks(game, result._state.x[:, None]), p)
    return replace(result, routes=routing.in_use(drivers.share, roads), _state=None)


def go_on_to_real_flows(grown: Grown, p: P, settings: Settings, progress: Progress | None) -> Any:
    """From the cone model's loose solution: the routing, the game, and the result under the AC equations."""
    x = to_blocks(grown.game, grown.solution.point.x)
    routing = replace(grown.routing, routes=grown.routing.driven(x.roads.share))
    routing, game, result = _regrow(routing, grown.game, p, NEWTON_METHOD, settings, progress, x)
    return routing, game, replace(result, iterations=result.iterations + grown.solution.steps[0])


def wants_real_flows(game: Any, result: Any) -> np.ndarray:
    """For each scenario, whether the cone model's result is loose, and the case asks for more than that."""
    if not isinstance(result, Sharing):
        return np.zeros_like(result.converged)
    return np.asarray(result.converged & ~result.relaxation_tight & game.grid.market.real_flows)


def _regrow(
    routing: Routing,
    game: GameWithRoads[X, P],
    p: P,
    method: Method,
    settings: Settings,
    progress: Progress | None,
    x: Any = None,
) -> Any:
    """Run a method to the end, from x if given, and on again from there for as long as it lacks routes."""
    steps, history = 0, []
    for number in range(1, _MAX_ROUNDS + 1):
        start = None
        if x is not None:
            vector = to_vector(game, game.with_drivers(x, routing.start(game.drivers(x, p)[0])))
            start = Point(vector, np.zeros_like(vector))
        result = jax.device_get(solve_once(method, game, p, p, start, settings))
        steps += result.iterations
        history.append({name: rows[: result.iterations] for name, rows in (result.history or {}).items()})
        if progress:
            progress(_describe(number, result.relative_gap, routing.routes, steps))
        if result.status != Status.ROUTES_MISSING or number == _MAX_ROUNDS:
            break
        x = to_blocks(game, result._state.x[:, None])
        drivers, roads, prices = game.drivers(x, p)
        costs = jax.device_get(_costs(game.roads.traffic, drivers, roads, prices))
        routing = routing.with_routes(routing.extended(routing.driven(drivers.share), costs, roads), 1.5)
        game = game.with_roads(routing.game)
    whole = {name: np.concatenate([part[name] for part in history]) for name in history[0]}
    return routing, game, replace(result, iterations=steps, history=whole or None)
