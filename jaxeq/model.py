"""A case made ready for compiled solves."""

import numbers
import warnings
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.case import Case
from jaxeq.compiling import require_float64
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.games import CoupledGame, Demand, MarketGame, Supply
from jaxeq.grid.building import market_of
from jaxeq.grid.price_parts import PriceParts, split_prices
from jaxeq.lanes import Array
from jaxeq.parameters import Parameters, case_parameters, check_names, one_lane, override
from jaxeq.routing import Routing
from jaxeq.solvers.batches import solve_batches
from jaxeq.solvers.growth import Progress
from jaxeq.solvers.layer import solve_one
from jaxeq.solvers.methods import choose_method, read_options
from jaxeq.solvers.prepared import Prepared
from jaxeq.solvers.problem import Layout, Point, to_blocks
from jaxeq.solvers.scenarios import Scenarios


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A case with its route set and its own solution, from which other scenarios start. See `prepare`."""

    case: Case
    _prepared: Prepared

    def __repr__(self) -> str:
        return f"Model({self.case.name!r}, {len(self._prepared.routing.routes):,} routes)"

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
            "solve",
            method,
            self._prepared.game,
            p,
            self._prepared.parameters,
            warm_start,
            smoothing,
            options,
            slice(None),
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
        game, nothing = self._prepared.game, np.zeros((len(self._prepared.game.grid.market.suppliers), 1))
        prices = game.to_suppliers(one_lane("prices", prices, (len(self.case.prosumers),)))
        supply, safe = (
            Supply(p.roads, prices, nothing),
            Supply(self._prepared.parameters.roads, nothing, nothing),
        )
        rows = slice(Layout.of(game.roads).size)
        result = cast(
            Assignment,
            self._run("assign", method, game.roads, supply, safe, warm_start, smoothing, options, rows),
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
        game, loads = (
            self._prepared.game.grid,
            one_lane("charging_mw", charging_mw, (len(self.case.prosumers),)),
        )
        demand, safe = Demand(p.grid, loads), Demand(self._prepared.parameters.grid, np.zeros(loads.shape))
        rows = slice(-Layout.of(game).size, None)
        return cast(
            Sharing, self._run("share", method, game, demand, safe, warm_start, smoothing, options, rows)
        )

    def sweep(self, *, wrt: tuple[str, ...] = (), **options: Any) -> Equilibrium:
        """Solve many scenarios on all cores or devices, adding routes where one needs them.

        Each override has a leading scenario axis, or else holds for all. So has each field of the result.

        Args:
            wrt: Overrides in which to differentiate the prices, into `details["d_prices_d_<name>"]`.
            **options: Overrides by name, `tolerance` and `max_steps`.
        """
        result = sweep_model(self, wrt, options)[0]
        if loose := np.sum(result.converged & ~result.relaxation_tight):
            message = f"The cone relaxation is loose in {loose} scenario(s): see `relaxation_tight`."
            message += " Their prices describe no real power flow."
            warnings.warn(message, JaxeqWarning, stacklevel=2)
        return result

    def cover(self, **overrides: Any) -> "Model":
        """A model that also has the routes that these scenarios need. They are given as for `sweep`."""
        return sweep_model(self, (), overrides)[1]

    def price_parts(self, result: Equilibrium) -> PriceParts:
        """Split the prices of a result of `solve` into energy, loss, voltage and congestion. Pure."""
        return _price_parts(
            self._prepared.game, self._prepared.parameters, self._state_of(result, self._prepared.game).x
        )

    def _scenario(self, options: dict[str, Any]) -> tuple[Parameters, dict[str, Any]]:
        """The parameters with any overrides, and the options that remain."""
        require_float64()
        base = self._prepared.parameters.by_name()
        check_names(self.case, options.keys() & base.keys())
        values = {
            name: one_lane(name, options[name], base[name].shape[:-1])
            for name in options.keys() & base.keys()
        }
        return override(self._prepared.parameters, values), {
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
        elif name == "newton" and self._prepared.start is not None:
            start = Point(self._prepared.start.x[rows], self._prepared.start.force[rows])
        if isinstance(smoothing, numbers.Real) and not smoothing:
            smoothing = None
        if smoothing is not None and name != "newton":
            raise InputError(f"`smoothing` needs the method newton, not {name}.")
        smoothing = None if smoothing is None else one_lane("smoothing", smoothing, ())
        return solve_one(method, game, p, safe, start, settings, smoothing)

    def _state_of(self, result: Result, game: Any) -> Point:
        size = Layout.of(game).size
        if getattr(result, "_state", None) is None or jnp.shape(result._state.x) != (size,):
            raise InputError(
                "Expected the result of one scenario from the same method of this model. "
                "Eager, saved and swept results keep no solver's state, and a batch needs `jax.vmap`."
            )
        return Point(result._state.x[:, None], result._state.force[:, None])


def sweep_model(model: Model, wrt: Any, options: dict[str, Any]) -> tuple[Equilibrium, Model]:
    """The results of a sweep, and the model with the routes that they needed."""
    require_float64()
    wrt, base = (wrt,) if isinstance(wrt, str) else tuple(wrt), model._prepared.parameters
    overrides = {name: options[name] for name in options.keys() & base.by_name()}
    settings = read_options("newton", {name: options[name] for name in options.keys() - overrides})[0]
    check_names(model.case, [*overrides, *wrt])
    result, prepared = solve_batches(model._prepared, Scenarios.of(base, overrides), wrt, settings)
    return result, Model(model.case, prepared)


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
    """The model of a case."""
    return Model(case, Prepared.of(*coupled_game(case), progress))
