"""A case made ready for compiled solves."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.api.jobs import refuse_parts
from jaxeq.case import OVERRIDES, Case
from jaxeq.checks import suggest
from jaxeq.engine.batch_inputs import Scenarios
from jaxeq.engine.batches import ALWAYS, solve_batches
from jaxeq.engine.city_sweeps import cover_city, sweep_city, sweeps_natively
from jaxeq.engine.fleet_routing import first_routing
from jaxeq.engine.growth import Progress
from jaxeq.engine.layer import Start, solve_one
from jaxeq.engine.prepared import Prepared
from jaxeq.engine.routing import Routing
from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.games.coupling import CoupledGame
from jaxeq.games.grid.building import market_of
from jaxeq.games.grid.market_game import Demand, MarketGame
from jaxeq.games.grid.price_parts import PriceParts, split_prices
from jaxeq.games.parameters import (
    Parameters,
    case_parameters,
    check_names,
    check_values,
    one_lane,
    override,
    own_table,
)
from jaxeq.games.roads.road_game import Supply
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.compiling import require_float64
from jaxeq.solvers.problem import Layout, Point, Settings, to_blocks
from jaxeq.solvers.registry import choose_method, read_options

_FIELDS = set(Equilibrium.__dataclass_fields__) - {"history", "details", "routes", "bids", "_state"}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A case with its route set and its own solution, from which other scenarios start. See `prepare`."""

    case: Case
    _prepared: Prepared

    def __repr__(self) -> str:
        return f"Model({self.case.name!r}, {count_routes(self):,} routes)"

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
            warm_start: An earlier result of this model's `solve` to start from. Others are passed over.
            smoothing: Rounds off every limit by a barrier of this weight, for which 1e-4 to 1e-2 are useful.
                Values and derivatives then both belong to the smoothed problem.
            **options: Overrides by name, `tolerance`, `max_steps` and the method's own.
        """
        p, options = self._scenario(options)
        solve = self._solver("solve", method, warm_start, smoothing, options)
        return cast(Equilibrium, solve(p, self._prepared.parameters))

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
        solve, game = self._solver("assign", method, warm_start, smoothing, options), self._prepared.game
        prices = game.to_suppliers(self._by_prosumer("prices", prices))
        flat, safe = np.zeros(prices.shape), self._prepared.parameters.in_lanes().roads
        result = solve(Supply(p.in_lanes().roads, prices, flat), Supply(safe, flat, flat))
        return replace(result, charging_mw=game.to_prosumers(result.charging_mw.T).T)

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
        solve = self._solver("share", method, warm_start, smoothing, options)
        loads = self._by_prosumer("charging_mw", charging_mw)
        safe = Demand(self._prepared.parameters.in_lanes().grid, np.zeros(loads.shape))
        return cast(Sharing, solve(Demand(p.in_lanes().grid, loads), safe))

    def sweep(
        self, *, wrt: tuple[str, ...] = (), fields: str | Sequence[str] | None = None, **options: Any
    ) -> Equilibrium:
        """Solve many scenarios on all cores or devices, adding routes where one needs them.

        Each override has a leading scenario axis, or else holds for all. So has each field of the result.

        Args:
            wrt: Overrides in which to differentiate the prices, into `details["d_prices_d_<name>"]`.
            fields: Return only these, with `status`, `converged`, `iterations`, `relaxation_tight` and
                `details`. The rest are None, and never leave an accelerator.
            **options: Overrides by name, `tolerance` and `max_steps`.
        """
        names = None if fields is None else _read_fields(fields)
        result = sweep_model(self, wrt, options, names)[0]
        if names is not None:
            result = replace(result, **dict.fromkeys(_FIELDS.difference(names, ALWAYS)))
        if loose := np.sum(result.converged & ~result.relaxation_tight):
            message = f"The cone relaxation is loose in {loose} scenario(s): see `relaxation_tight`."
            message += " Their prices describe no real power flow."
            warnings.warn(message, JaxeqWarning, stacklevel=2)
        return result

    def cover(self, **overrides: Any) -> "Model":
        """A model that has the routes that these scenarios need, and that starts from the nearest of them.

        They are given as for `sweep`.
        """
        if sweeps_natively(self._prepared):
            return Model(self.case, cover_city(self._prepared, *_read_sweep(self, (), overrides)))
        return sweep_model(self, (), overrides, ())[1]

    def price_parts(self, result: Equilibrium) -> PriceParts:
        """Split the prices of a result of `solve` into energy, loss, voltage and congestion. Pure."""
        game, parameters = self._prepared.game, self._prepared.parameters
        if (state := _state_of(result, game)) is None:
            raise InputError(
                "`price_parts` takes a result of this model's `solve`. Or use `jaxeq.sensitivity`."
            )
        return _price_parts(game, parameters, state.x)

    def _by_prosumer(self, name: str, value: Any) -> Array:
        """[prosumers, periods] An argument that is the same in every period, or has a row for each."""
        horizon, count = self._prepared.game.horizon, len(self.case.prosumers)
        if horizon.has_axis and np.shape(jax.eval_shape(jnp.asarray, value)) == (horizon.periods, count):
            return jnp.asarray(value, float).T
        return horizon.spread(one_lane(name, value, (count,)))

    def _scenario(self, options: dict[str, Any]) -> tuple[Parameters, dict[str, Any]]:
        """The parameters with any overrides, and the options that remain."""
        require_float64()
        base, rest = self._prepared.parameters.by_name(), dict(options)
        given = [name for name in OVERRIDES if name in rest]
        check_names(self.case, given)
        values = {name: one_lane(name, rest.pop(name), base[name].shape[:-1]) for name in given}
        check_values(self.case, {name: value[..., 0] for name, value in values.items()})
        if "profiles" in rest:
            table = _table(self, rest.pop("profiles"))
            if table.ndim > 2:
                raise InputError(
                    "`profiles` takes one value a period. For several days use `model.sweep` or `jax.vmap`."
                )
            values["profiles"] = table[..., None]
        return override(self._prepared.parameters, values), rest

    def _solver(
        self, job: str, name: str, warm_start: Result | None, smoothing: Any, options: dict[str, Any]
    ) -> Callable[[Any, Any], Any]:
        """From one of the three games' parameters, and some that are known to be valid, to its result."""
        refuse_parts(self.case, job, name)
        method, settings = choose_method(job, name, options)
        coupled, own = self._prepared.game, self._prepared.start
        split = Layout.of(coupled.roads).size
        games = {
            "solve": (coupled, slice(None)),
            "assign": (coupled.roads, slice(split)),
            "share": (coupled.grid, slice(split, None)),
        }
        game, rows = games[job]
        start: Start = None if warm_start is None else _state_of(warm_start, game)
        if start is None and own is not None and name == "newton":  # The distributed methods know no answer.
            start = Point(own.x[rows], own.f[rows])
            if job == "solve" and smoothing is None:
                start = self._prepared.anchors or start

        if smoothing is None or (isinstance(smoothing, numbers.Real) and not smoothing):
            smoothing = None
        elif name == "newton":
            smoothing = one_lane("smoothing", smoothing, ())
        else:
            raise InputError(f"`smoothing` needs the method newton, not {name}.")
        return lambda p, safe: solve_one(method, game, p, safe, start, settings, smoothing)


def count_routes(model: Model) -> int:
    """The size of a model's route set."""
    return len(model._prepared.routing.routes)


def _state_of(result: Result, game: Any) -> Point | None:
    """The solver's variables in a result, if it holds any of this game."""
    if not isinstance(result, Result) or jnp.ndim(result.status):
        raise InputError("Expected the result of one scenario. For a batch of results, use `jax.vmap`.")
    if result._state is None or len(result._state.x) != Layout.of(game).size:
        return None
    return Point(result._state.x[:, None], result._state.f[:, None])


def sweep_model(
    model: Model, wrt: Any, options: dict[str, Any], fields: Sequence[str] | None = None
) -> tuple[Equilibrium, Model]:
    """A sweep's results, of which only any given `fields` need be there, and the model with their routes."""
    wrt = (wrt,) if isinstance(wrt, str) else tuple(wrt)
    scenarios, settings = _read_sweep(model, wrt, options)
    if sweeps_natively(model._prepared):
        return sweep_city(model._prepared, scenarios, wrt, settings), model
    result, prepared = solve_batches(model._prepared, scenarios, wrt, settings, fields)
    return result, Model(model.case, prepared)


def _read_fields(fields: str | Sequence[str]) -> tuple[str, ...]:
    names = (fields,) if isinstance(fields, str) else tuple(fields)
    if unknown := [str(name) for name in names if name not in _FIELDS]:
        raise InputError(f"A sweep has no field `{unknown[0]}`. {suggest(unknown[0], sorted(_FIELDS))}")
    return names


def _read_sweep(model: Model, wrt: tuple[str, ...], options: dict[str, Any]) -> tuple[Scenarios, Settings]:
    require_float64()
    base = model._prepared.parameters
    overrides = {name: options[name] for name in options.keys() & OVERRIDES}
    rest = options.keys() - overrides - {"profiles"}
    settings = read_options("newton", {name: options[name] for name in rest})[0]
    check_names(model.case, [*overrides, *(name for name in wrt if name != "profiles" or not base.profiles)])
    if "profiles" in options:
        overrides["profiles"] = _table(model, options["profiles"])
    scenarios = Scenarios.of(base, overrides)
    check_values(model.case, {name: scenarios.values[name] for name in overrides if name != "profiles"})
    return scenarios, settings


def _table(model: Model, profiles: Any) -> Array:
    own = model._prepared.parameters.profiles
    return own_table(model.case, np.zeros((0, 0)) if own is None else own.values[..., 0], profiles)


@jax.jit
def _price_parts(game: CoupledGame, p: Parameters, x: Array) -> PriceParts:
    parts = split_prices(game.grid.market, to_blocks(game, x).grid, p.in_lanes().grid)
    return PriceParts(*(game.horizon.to_front(part)[..., 0] for part in parts))


def coupled_game(case: Case) -> tuple[Routing, CoupledGame, Parameters]:
    """A case's game on its first routes, and its own parameters."""
    require_float64()
    p = case_parameters(case).in_lanes()
    routing = first_routing(case, RoadModel.of_case(case), p.roads)
    return routing, CoupledGame(routing.game, MarketGame(market_of(case))), p


def prepare_case(case: Case, progress: Progress | None = None) -> Model:
    """The model of a case."""
    return Model(case, Prepared.of(*coupled_game(case)[:2], case_parameters(case), progress))
