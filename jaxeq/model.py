"""A case made ready for compiled solves."""

import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.case import Case
from jaxeq.compiling import host_jit, require_float64
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing, Status
from jaxeq.errors import InputError
from jaxeq.games import CoupledGame, Demand, MarketGame, Supply
from jaxeq.grid.building import market_of
from jaxeq.grid.price_parts import PriceParts, split_prices
from jaxeq.lanes import Array
from jaxeq.parameters import Parameters, case_parameters, check_names, one_lane, override
from jaxeq.roads.routes import RouteSet
from jaxeq.roads.seed import with_near_ties
from jaxeq.routing import Routing
from jaxeq.solvers.growth import Progress, grow
from jaxeq.solvers.layer import solve_one
from jaxeq.solvers.methods import choose_method
from jaxeq.solvers.newton import NEWTON
from jaxeq.solvers.problem import Layout, Point, Problem, to_blocks, to_vector


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A case with its route set and its own solution, from which other scenarios start. See `prepare`."""

    case: Case
    _routing: Routing
    _game: CoupledGame  # on the device
    _parameters: Parameters
    _start: Point | None  # None if the case itself has no equilibrium

    def __repr__(self) -> str:
        return f"Model({self.case.name!r}, {len(self._routing.routes):,} routes)"

    def solve(
        self,
        method: str = "newton",
        *,
        warm_start: Result | None = None,
        smoothing: Any = None,
        **options: Any,
    ) -> Equilibrium:
        """The coupled equilibrium of one scenario. Pure: use it under `jit`, `vmap`, `grad` and `jacfwd`.

        It never raises for want of an answer: check `converged`.

        Args:
            method: `newton` or `splitting`.
            warm_start: An earlier result of this model to start from.
            smoothing: Rounds off every limit by a barrier of this weight, for which 1e-4 to 1e-2 are useful.
                Values and derivatives then both belong to the smoothed problem.
            **options: Overrides of the case's figures by name, `tolerance`, `max_steps` and the method's own.
        """
        p, options = self._scenario(options)
        result = self._run(
            "solve", method, self._game, p, self._parameters, warm_start, smoothing, options, slice(None)
        )
        return cast(Equilibrium, result)

    def assign(
        self,
        prices: Any,
        method: str = "newton",
        *,
        warm_start: Result | None = None,
        smoothing: Any = None,
        **options: Any,
    ) -> Assignment:
        """The drivers' equilibrium at given [prosumers] prices in $/kWh. Pure, like `solve`.

        The methods are `newton` and `projected-gradient`.
        """
        p, options = self._scenario(options)
        game, nothing = self._game, np.zeros((len(self._game.grid.market.suppliers), 1))
        prices = game.to_suppliers(one_lane("prices", prices, (len(self.case.prosumers),)))
        p, safe = Supply(p.roads, prices, nothing), Supply(self._parameters.roads, nothing, nothing)
        rows = slice(Layout.of(game.roads).size)
        result = cast(
            Assignment, self._run("assign", method, game.roads, p, safe, warm_start, smoothing, options, rows)
        )
        return replace(result, charging_mw=game.to_prosumers(result.charging_mw))

    def share(
        self,
        charging_mw: Any,
        method: str = "newton",
        *,
        warm_start: Result | None = None,
        smoothing: Any = None,
        **options: Any,
    ) -> Sharing:
        """The market's equilibrium at given [prosumers] charging loads in MW. Pure, like `solve`.

        The methods are `newton`, `splitting` and `bidding`.
        """
        p, options = self._scenario(options)
        game, loads = self._game.grid, one_lane("charging_mw", charging_mw, (len(self.case.prosumers),))
        p, safe = Demand(p.grid, loads), Demand(self._parameters.grid, np.zeros(loads.shape))
        rows = slice(-Layout.of(game).size, None)
        return cast(Sharing, self._run("share", method, game, p, safe, warm_start, smoothing, options, rows))

    def sweep(self, *, wrt: tuple[str, ...] = (), **options: Any) -> Equilibrium:
        """Solve many scenarios on all cores or devices, adding routes where one needs them.

        Each override has a leading scenario axis, or else holds for all. So has each field of the result.

        Args:
            wrt: Overrides in which to differentiate the prices, into `details["d_prices_d_<name>"]`.
            **options: Overrides by name, `tolerance` and `max_steps`.
        """
        from jaxeq.sweeps.batches import sweep_model

        return sweep_model(self, wrt, options)[0]

    def cover(self, **overrides: Any) -> "Model":
        """A model that also has the routes that these scenarios need. They are given as for `sweep`."""
        from jaxeq.sweeps.batches import sweep_model

        return sweep_model(self, (), overrides)[1]

    def price_parts(self, result: Equilibrium) -> PriceParts:
        """Split the prices of a result of `solve` into energy, loss, voltage and congestion. Pure."""
        return _price_parts(self._game, self._parameters, self._state_of(result, self._game).x)

    def _scenario(self, options: dict[str, Any]) -> tuple[Parameters, dict[str, Any]]:
        """The parameters with any overrides, and the options that remain."""
        require_float64()
        base = self._parameters.by_name()
        check_names(self.case, options.keys() & base.keys())
        values = {
            name: one_lane(name, options[name], base[name].shape[:-1])
            for name in options.keys() & base.keys()
        }
        return override(self._parameters, values), {
            name: value for name, value in options.items() if name not in base
        }

    def _run(
        self,
        job: str,
        name: str,
        game: Any,
        p: Any,
        safe: Any,
        warm_start: Result | None,
        smoothing: Any,
        options: dict[str, Any],
        rows: slice,
    ) -> Result:
        method, settings = choose_method(job, name, options)
        start = None
        if warm_start is not None:
            start = self._state_of(warm_start, game)
        elif name == "newton" and self._start is not None:
            start = Point(self._start.x[rows], self._start.force[rows])
        if isinstance(smoothing, numbers.Real) and not smoothing:
            smoothing = None
        smoothing = None if smoothing is None else one_lane("smoothing", smoothing, ())
        return solve_one(method, game, p, safe, start, settings, smoothing)

    def _state_of(self, result: Result, game: Any) -> Point:
        size = Layout.of(game).size
        if getattr(result, "_state", None) is None or jnp.shape(result._state.x) != (size,):
            raise InputError(
                "Expected the result of one scenario from the same method of this model. "
                "Saved results and sweeps do not keep the solver's state; a batch of results needs `jax.vmap`."
            )
        return Point(result._state.x[:, None], result._state.force[:, None])

    def _with_routes(self, routes: RouteSet, spare: float | None) -> "Model":
        """The model on another route set, which must hold the routes that its own solution uses."""
        routing = self._routing.with_routes(routes, spare)
        game, start = jax.device_put(self._game.with_roads(routing.game)), None
        if self._start is not None:
            x = to_blocks(self._game, self._start.x)
            x = to_vector(game, x._replace(roads=routing.start(x.roads)))
            start = jax.device_get(_restate(game, self._parameters, x))
        return Model(self.case, routing, game, self._parameters, start)


@partial(host_jit, optimise=False)
def _restate(game: CoupledGame, p: Parameters, x: Array) -> Point:
    problem = Problem.of(game, p)
    return problem.snap(problem.settle(problem.point(x)))


@jax.jit
def _price_parts(game: CoupledGame, p: Parameters, x: Array) -> PriceParts:
    parts = split_prices(game.grid.market, to_blocks(game, x).grid, p.grid)
    return PriceParts(*(part[:, 0] for part in parts))


def coupled_game(case: Case) -> tuple[Routing, CoupledGame, Parameters]:
    """A case's game on its first routes, and its own parameters."""
    require_float64()
    routing = Routing.of_case(case)
    return routing, CoupledGame(routing.game, MarketGame(market_of(case))), case_parameters(case)


def prepare_case(case: Case, progress: Progress | None = None) -> Model:
    """Find the case's own equilibrium, with its routes and those nearly as short."""
    routing, game, p = coupled_game(case)
    routing, game, solution, costs = grow(routing, game, p, NEWTON, progress=progress)
    if solution.status[0] != Status.CONVERGED:
        return Model(case, routing, jax.device_put(game), p, None)
    routes = routing.driven(to_blocks(game, solution.point.x).roads.share)
    if not routing.is_dense:
        routes = with_near_ties(
            routing.graph, routes, costs, np.geomspace(0.005, 0.05, 8), most=2 * len(routes) + 1000
        )
    return Model(case, routing, game, p, solution.point)._with_routes(routes, None)
