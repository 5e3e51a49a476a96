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
from jaxeq.engine.bargaining import Bargaining, Deal, along
from jaxeq.engine.layer import examine
from jaxeq.engine.readout import read_out
from jaxeq.equilibrium import Equilibrium, Sharing, Status
from jaxeq.games.grid.market import GridVariables
from jaxeq.games.grid.market_game import Demand, MarketGame
from jaxeq.games.grid.refutation import least_weighted_balance
from jaxeq.games.parameters import GridParameters, Parameters
from jaxeq.games.roads.day_settling import DaySettling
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
    slopes: Array  # [suppliers, suppliers, periods] ∂λ/∂D
    potential: Array  # the market's part


class CityStart(NamedTuple):
    """Where a scenario's rounds begin."""

    drivers: tuple[Habits, ...] = ()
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
    potential = game.horizon.over_time(game.potential(x, p))[0]
    return Clearing(solution.point, jax.tree.map(lambda a: a[..., 0], sharing), slopes, potential)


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
        start: CityStart,
        threads: int | None = None,
        clear: Callable[..., Clearing] = _clear_once,
    ) -> None:
        self.grid = MarketGame(replace(grid.market, real_flows=False))
        self.given, self.p, self._clear_market, self.status = p, p.in_lanes(), clear, Status.ITERATION_LIMIT
        self.drivers = drivers = DaySettling(roads, self.p.roads, start.drivers, threads)
        self._suppliers = np.asarray(grid.market.suppliers)[: roads.suppliers]
        if start.clearing:
            self._point, paid = start.clearing.point, start.clearing.sharing.prices
        else:
            self._point = Point(*np.full((2, Layout.of(grid).size, 1), np.nan))
            paid = grid.market.variable_units.price[:, 0]
        self._first_prices = self._at_suppliers(paid)
        self._power_unit = np.asarray(grid.market.condition_units.price)[self._suppliers, 0]
        if not start.drivers:  # Loads that ignore all congestion would tell the market nothing.
            drivers.periods[-1].run(1e-3, 1)

    def solve(self, settings: Settings, progress: Progress | None = None) -> "City":
        """Go on until `status` is final. `max_steps` counts rounds."""
        drivers, tolerance, trend = self.drivers, float(settings.tolerance), Trend()
        tightest = min(max(tolerance / 100, 1e-12), tolerance / 4)
        accuracy = 1e-5  # of the market's solve
        kwh, unit = drivers.each("charge_kwh")[:, None], drivers.each("station_unit")
        room_mw = unit @ np.eye(len(self._suppliers))[drivers.model.supplier] * kwh / 1e3
        sensitivity = room_mw * kwh / drivers.each("trip_cost")[:, None]
        first = Deal(self._first_prices, drivers.each("charging_mw"))
        bargaining = Bargaining(first, sensitivity, self._power_unit, tolerance / 4)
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
            elif any(map(Settling.is_overfull, drivers.periods)) or (
                (idle >= _SUSPECT or not cleared) and self._is_refuted()
            ):
                self.status = Status.INFEASIBLE
            elif idle >= PATIENCE or not cleared or not np.isfinite(error):
                self.status = Status.STALLED
            if self.status != Status.ITERATION_LIMIT or number == settings.max_steps:
                break
            count = len(self._suppliers)
            tangent = np.moveaxis(np.asarray(self.clearing.slopes)[:count, :count], -1, 0)
            price, slopes = bargaining.offer(prices, tangent, drivers.each("charging_mw"))
            drivers.charge(price, slopes)
            for period in drivers.periods:
                period.equalise(
                    tolerance / 10 * min(5 * period.errors.worst / (period.errors.astray or 1e-300), 1)
                )
            loads = drivers.each("charging_mw")
            bargaining.answer(Deal(price + along(slopes, loads), loads))
            accuracy = min(accuracy, 1e-5 * error)
        return self

    @property
    def market(self) -> GridVariables:
        """The market's variables."""
        return to_blocks(self.grid, np.asarray(self._point.x))

    def end(self) -> CityStart:
        """Where it ended, for another scenario to start from."""
        return CityStart(self.drivers.habits(), self.clearing)

    def result(self, routes: bool = True) -> Equilibrium:
        """The equilibrium, with or without the routes in use."""
        drivers, p, horizon = self.drivers, self.p.roads, self.grid.horizon
        sharing = jax.tree.map(np.asarray, self.clearing.sharing)
        traffic, spent_min, integral_min = traffic_fields(drivers, self.status, horizon.has_axis)
        found: dict[str, Any] = {field.name: getattr(sharing, field.name) for field in fields(sharing)}
        found |= traffic | {"residual": np.array(self.residual)}
        fees = np.sum(p.link_toll * drivers.each("link_flows").T)
        fees += np.sum(p.charge_kwh * p.station_markup * drivers.each("station_flows").T)
        payments, per_minute = 1e3 * np.sum(sharing.prices * sharing.charging_mw), p.value_of_time / 60
        return Equilibrium(
            **found,
            travel_cost=np.array(horizon.hours * (per_minute @ spent_min + fees + payments)),
            potential=np.array(horizon.hours * (per_minute @ integral_min + fees) + self.clearing.potential),
            routes=drivers.in_use(horizon.has_axis) if routes else None,
        )

    def _at_suppliers(self, prices: Array) -> np.ndarray:
        """[periods, suppliers] From the prosumers' prices, as a result has them."""
        shape = (self.grid.horizon.periods, len(self.p.grid.fixed_mw))
        return np.broadcast_to(prices, shape)[:, self._suppliers]

    def _clear(self, bargaining: Bargaining, accuracy: float) -> np.ndarray:
        """Solve the market. Returns the suppliers' prices."""
        columns, driven = np.zeros((3, *self.p.grid.fixed_mw.shape)), self.drivers.each("charging_mw")
        columns[:, self._suppliers] = driven.T, bargaining.served_mw(0 * driven).T, bargaining.sensitivity.T
        demand, settings = Demand(self.p.grid, *columns[1:]), NEWTON._replace(tolerance=accuracy)
        self.clearing = self._clear_market(self.grid, demand, columns[0], self._point, settings)
        self._point, prices = self.clearing.point, self._at_suppliers(self.clearing.sharing.prices)
        imbalance = np.abs(driven - bargaining.served_mw(prices)) / self._power_unit
        self.residual = float(imbalance.max(initial=0.0)) + float(self.clearing.sharing.residual)
        return prices

    def _is_refuted(self) -> bool:
        """Whether the prices prove, well beyond rounding, that nothing is feasible."""
        least, weights = jax.device_get(_weighted_balance(self.grid, self.p.grid, self._point.x))
        paid = sum(map(Settling.least_payment, self.drivers.periods, weights[self._suppliers].T))
        return bool(least.sum() + paid > 1e-9 * np.abs(np.asarray(self._point.x)).max())
