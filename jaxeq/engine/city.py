"""A city's coupled equilibrium, with the drivers settled natively and only the market compiled.

The two meet in the suppliers' few prices and loads, through `Bargaining`. No compiled shape depends on the
routes, so nothing is compiled again as they grow.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.engine.assignment import traffic_fields
from jaxeq.engine.bargaining import Bargaining, Deal
from jaxeq.engine.layer import examine
from jaxeq.engine.readout import read_out
from jaxeq.equilibrium import Equilibrium, Sharing, Status
from jaxeq.games.grid.market import GridVariables
from jaxeq.games.grid.market_game import Demand, MarketGame
from jaxeq.games.grid.refutation import least_weighted_balance
from jaxeq.games.parameters import GridParameters, Parameters
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.games.roads.settling import PATIENCE, Habits, Progress, Settling, Trend
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.compiling import block_jit, host_jit
from jaxeq.solvers.newton.loop import NEWTON, newton
from jaxeq.solvers.problem import REGULARISATION, Layout, Point, Problem, Settings, to_blocks

_SUSPECT = 3  # rounds without progress, from which to seek a proof of infeasibility


class Clearing(NamedTuple):
    """The market's answer in a round."""

    point: Point
    sharing: Sharing  # its fields, less the lane axis
    slopes: Array  # [suppliers, suppliers] ∂λ/∂D


class Start(NamedTuple):
    """Where a scenario's rounds begin."""

    drivers: Habits | None = None
    clearing: Clearing | None = None


def _clear(game: MarketGame, p: Demand, driven_mw: Array, start: Point, settings: Settings) -> Clearing:
    """A start of NaN is a cold one. The fields report `driven_mw` as the loads."""
    problem = Problem.of(game, p)
    solution = newton(problem, start, settings)
    point, evidence = examine(problem, solution, settings.tolerance, np.ones(1, bool))
    x = problem.variables(point.x)
    sharing = read_out(game, x, Demand(p.grid, driven_mw), **evidence)
    diagonal = jnp.where(problem.slopes(point)[0] > 0, 1 / REGULARISATION, REGULARISATION)
    diagonal = problem.layout.split(diagonal * problem.condition_unit / problem.variable_unit)
    assert p.sensitivity is not None
    slopes = game.price_slopes(x, p._replace(sensitivity=p.sensitivity * 1e-4), diagonal)  # and so finite
    return Clearing(solution.point, *jax.tree.map(lambda a: a[..., 0], (sharing, slopes)))


_clear_once, clear_often = host_jit(_clear, optimise=False), block_jit(_clear)


@partial(host_jit, optimise=False)
def _weighted_balance(game: MarketGame, p: GridParameters, x: Array) -> tuple[Array, Array]:
    return least_weighted_balance(game.market, to_blocks(game, x), p)


class City:
    """One scenario, on its way to the equilibrium of the cone model."""

    clearing: Clearing
    residual: float  # the worst violation of the market's conditions, at the loads that drivers really draw

    def __init__(
        self,
        roads: RoadModel,
        grid: MarketGame,
        p: Parameters,
        start: Start,
        threads: int | None = None,
        clear: Callable[..., Clearing] = _clear_once,
    ) -> None:
        self.grid = MarketGame(replace(grid.market, real_flows=False))
        self.p, self._clear_market, self.status = p, clear, Status.ITERATION_LIMIT
        self.drivers = drivers = Settling(roads, p.roads, start.drivers, threads)
        self._suppliers = np.asarray(grid.market.suppliers)
        if start.clearing:
            self._point, paid = start.clearing.point, start.clearing.sharing.prices
        else:
            self._point = Point(*np.full((2, Layout.of(grid).size, 1), np.nan))
            paid = grid.market.variable_units.price[:, 0]
        self._first_prices = np.asarray(paid)[self._suppliers]
        self._power_unit = np.asarray(grid.market.condition_units.price)[self._suppliers, 0]
        if start.drivers is None:  # Loads that ignore all congestion would tell the market nothing.
            drivers.run(1e-3, 1)

    def solve(self, settings: Settings, progress: Progress | None = None) -> "City":
        """Go on until `status` is final. `max_steps` counts rounds."""
        drivers, tolerance, trend = self.drivers, float(settings.tolerance), Trend()
        tightest = min(max(tolerance / 100, 1e-12), tolerance / 4)
        accuracy = 1e-5  # of the market's solve
        room_mw = np.bincount(drivers.model.supplier, drivers.station_unit) * drivers.charge_kwh / 1e3
        first, sensitivity = Deal(self._first_prices, drivers.charging_mw), room_mw * drivers.charge_kwh
        bargaining = Bargaining(first, sensitivity / drivers.trip_cost, self._power_unit, tolerance / 4)
        for number in range(1, int(settings.max_steps) + 1):
            prices = self._clear(bargaining, max(accuracy, tightest))
            drivers.charge(prices)
            errors, residual = drivers.survey(), self.residual
            error = float(np.max([10 * errors.worst, 2 * errors.astray, 2 * residual]))
            if progress:
                progress(f"round {number}: gap {errors.gap:.1e}, residual {residual:.1e}")
            idle, cleared = trend.note(error), float(self.clearing.sharing.residual) <= max(tolerance, 1e-5)
            if error <= tolerance:
                self.status = Status.CONVERGED
            elif drivers.is_overfull() or ((idle >= _SUSPECT or not cleared) and self._is_refuted()):
                self.status = Status.INFEASIBLE
            elif idle >= PATIENCE or not cleared or not np.isfinite(error):
                self.status = Status.STALLED
            if self.status != Status.ITERATION_LIMIT or number == settings.max_steps:
                break
            price, slopes = bargaining.offer(prices, np.asarray(self.clearing.slopes), drivers.charging_mw)
            drivers.charge(price, slopes)
            drivers.equalise(tolerance / 10 * min(5 * errors.worst / (errors.astray or 1e-300), 1))
            bargaining.answer(Deal(price + slopes @ drivers.charging_mw, drivers.charging_mw))
            accuracy = min(accuracy, 1e-5 * error)
        return self

    @property
    def market(self) -> GridVariables:
        """The market's variables."""
        return to_blocks(self.grid, np.asarray(self._point.x))

    def end(self) -> Start:
        """Where it ended, for another scenario to start from."""
        return Start(self.drivers.habits(), self.clearing)

    def result(self, routes: bool = True) -> Equilibrium:
        """The equilibrium, with or without the routes in use."""
        drivers, p, x = self.drivers, self.p, self.market
        sharing = jax.tree.map(np.asarray, self.clearing.sharing)
        traffic, spent_min, integral_min = traffic_fields(drivers, self.status)
        found: dict[str, Any] = {field.name: getattr(sharing, field.name) for field in fields(sharing)}
        found |= traffic | {"residual": np.array(self.residual)}
        tolls = np.sum(p.roads.link_toll[:, 0] * drivers.link_flows)
        tolls += drivers.charge_kwh * p.roads.station_markup[:, 0] @ drivers.station_flows
        trade = p.grid.import_price[0] * x.imported.sum() - p.grid.export_price[0] * x.exported.sum()
        payments = 1e3 * sharing.prices @ sharing.charging_mw
        return Equilibrium(
            **found,
            travel_cost=np.array(drivers.per_minute * spent_min + tolls + payments),
            potential=np.array(drivers.per_minute * integral_min + tolls - sharing.utility + 1e3 * trade),
            routes=drivers.model.graph.in_use(drivers.routes(), p.roads) if routes else None,
        )

    def _clear(self, bargaining: Bargaining, accuracy: float) -> np.ndarray:
        """Solve the market. Returns the suppliers' prices."""
        columns, driven = np.zeros((3, len(self.p.grid.fixed_mw), 1)), self.drivers.charging_mw
        columns[:, self._suppliers, 0] = driven, bargaining.served_mw(0 * driven), bargaining.sensitivity
        demand, settings = Demand(self.p.grid, *columns[1:]), NEWTON._replace(tolerance=accuracy)
        self.clearing = self._clear_market(self.grid, demand, columns[0], self._point, settings)
        self._point, prices = self.clearing.point, np.asarray(self.clearing.sharing.prices)[self._suppliers]
        imbalance = np.abs(driven - bargaining.served_mw(prices)) / self._power_unit
        self.residual = float(imbalance.max(initial=0.0)) + float(self.clearing.sharing.residual)
        return prices

    def _is_refuted(self) -> bool:
        """Whether the prices prove, well beyond rounding, that nothing is feasible."""
        least, weights = jax.device_get(_weighted_balance(self.grid, self.p.grid, self._point.x))
        paid = self.drivers.least_payment(weights[self._suppliers, 0])
        return bool(least[0] + paid > 1e-9 * np.abs(np.asarray(self._point.x)).max())
