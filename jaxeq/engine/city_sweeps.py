"""A city's scenarios, one to a core. Each starts from the case's own solution, and finds its own routes."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from threading import Lock
from typing import Any, TypeVar

import jax
import numpy as np

from jaxeq.engine.batch_inputs import Scenarios
from jaxeq.engine.batches import solve_batches
from jaxeq.engine.city import City, CityStart, clear_often
from jaxeq.engine.growth import restate, wants_real_flows
from jaxeq.engine.layer import admit, known, solve_lanes, with_price_derivatives
from jaxeq.engine.prepared import Prepared
from jaxeq.equilibrium import Equilibrium, Status
from jaxeq.games.coupling import CoupledGame, Variables
from jaxeq.games.parameters import Parameters
from jaxeq.games.roads.routes import RouteSet
from jaxeq.games.roads.seed import is_city
from jaxeq.native.library import cores
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.compiling import block_jit, host_jit
from jaxeq.numerics.kernels import use_kernels
from jaxeq.solvers.newton.loop import has_path
from jaxeq.solvers.problem import Settings, to_vector

T = TypeVar("T")


def sweeps_natively(model: Prepared) -> bool:
    """Whether the model's scenarios are for this module, and not for `solve_batches`."""
    city = is_city(model.routing.graph) and model.parameters.roads.classes is None
    return use_kernels() and city and not (has_path(model.game) or model.game.is_tied)


def sweep_city(
    model: Prepared, scenarios: Scenarios, wrt: tuple[str, ...], settings: Settings
) -> Equilibrium:
    """The results. A scenario that stalls, or that needs the AC equations, is left to `solve_batches`."""
    derivatives = _Derivatives(model, wrt, settings)

    def result_of(city: City) -> Equilibrium:
        return replace(city.result(routes=False), details=derivatives.of(city) if wrt else None)

    whole: Any = None
    for row, result in enumerate(_solve_each(model, scenarios, settings, result_of)):
        whole = whole or jax.tree.map(lambda a: np.empty((scenarios.count, *a.shape), a.dtype), result)
        _write(whole, row, result)
    if len(rows := np.flatnonzero(wants_real_flows(model.game, whole) | (whole.status == Status.STALLED))):
        values = {name: value[rows] for name, value in scenarios.values.items()}
        _write(
            whole,
            rows,
            solve_batches(model, replace(scenarios, values=values, count=len(rows)), wrt, settings)[0],
        )
    return whole


def cover_city(model: Prepared, scenarios: Scenarios, settings: Settings) -> Prepared:
    """The model with the routes that these scenarios use."""
    routes = model.routing.routes
    for city in _solve_each(model, scenarios, settings, lambda city: city):
        if city.status == Status.CONVERGED:
            used = city.drivers.routes()
            new = used.select(np.flatnonzero(~np.isin(used.identity, routes.identity)))
            routes = RouteSet.join([routes, new.with_shares(np.zeros(len(new)))]) if len(new) else routes
    return model if routes is model.routing.routes else model.with_routes(routes, 1)


def _solve_each(
    model: Prepared, scenarios: Scenarios, settings: Settings, read: Callable[[City], T]
) -> Iterator[T]:
    start, threads = model.city or CityStart(), max(cores() // scenarios.count, 1)
    workers, grid = cores(), model.game.grid

    def solve(row: int) -> T:
        with jax.enable_x64(True):  # A thread does not inherit the caller's context.
            p = scenarios.lanes(np.array([row]))
            valid = _admits(model.game, p)
            p = p if valid else model.parameters
            city = City(model.routing.model, grid, p, start, threads, clear_often).solve(settings)
            city.status = city.status if valid else Status.INVALID_INPUT
            return read(city)

    yield solve(0)  # It compiles for all.
    with ThreadPoolExecutor(workers) as pool:
        for first in range(1, scenarios.count, 16 * workers):  # So that few results wait to be read.
            yield from pool.map(solve, range(first, min(first + 16 * workers, scenarios.count)))


@partial(host_jit, optimise=False)
def _admits(game: CoupledGame, p: Parameters) -> Array:
    return admit(game, p.in_lanes(), p.in_lanes())[1][0]


def _write(whole: Equilibrium, rows: Any, part: Equilibrium) -> None:
    for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[rows] = values


class _Derivatives:
    """The prices' derivatives on each scenario's own routes, padded to shapes that seldom grow."""

    def __init__(self, model: Prepared, wrt: tuple[str, ...], settings: Settings) -> None:
        self.routing, self.game = model.routing, model.game
        self.wrt, self.settings, self.lock = wrt, settings, Lock()

    def of(self, city: City) -> dict[str, np.ndarray]:
        """The `details` of a result."""
        if city.status != Status.CONVERGED:
            prices, values = city.clearing.sharing.prices.shape, city.given.by_name()
            shapes = {name: prices + values[name].shape[:-1] for name in self.wrt}
            return {f"d_prices_d_{name}": np.full(shape, np.nan) for name, shape in shapes.items()}
        with self.lock:
            self.routing = routing = self.routing.with_routes(city.drivers.routes(few=True), 1.5)
        game = self.game.with_roads(routing.game)
        x = to_vector(game, Variables(routing.start_at(city.drivers), city.market))
        return jax.device_get(_differentiate(self.wrt)(game, city.given, x, self.settings))


@cache
def _differentiate(wrt: tuple[str, ...]) -> Any:
    def run(game: CoupledGame, p: Parameters, x: Array, settings: Settings) -> Any:
        solved = partial(
            solve_lanes, known(), game, safe=p, start=restate(game, p.in_lanes(), x), settings=settings
        )
        return jax.tree.map(lambda a: a[..., 0], with_price_derivatives(solved, p, wrt).details)

    return block_jit(run)
