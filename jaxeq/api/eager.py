"""The eager jobs. Each grows its routes, solves, and raises if there is no answer."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from jaxeq.api.jobs import CaseLike, as_case, by_prosumer, deliver, refuse_parts
from jaxeq.api.model import Model, coupled_game, prepare_case
from jaxeq.api.optimum import find_optimum
from jaxeq.case import Case
from jaxeq.engine.best_response import best_response
from jaxeq.engine.city import City, CityStart
from jaxeq.engine.growth import Progress, solve_growing, wants_real_flows
from jaxeq.engine.layer import solve_once
from jaxeq.equilibrium import Equilibrium, Sharing, Status
from jaxeq.errors import InputError
from jaxeq.formats.results import load_result
from jaxeq.games.grid.building import market_of
from jaxeq.games.grid.market_game import Demand, MarketGame
from jaxeq.games.parameters import case_parameters
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.games.roads.seed import is_city
from jaxeq.numerics.compiling import require_float64
from jaxeq.solvers.problem import Settings
from jaxeq.solvers.registry import choose_method, read_options

METHODS = ("newton", "splitting", "best-response", "milp", "milp-mccormick", "milp-kkt")


def prepare(case: CaseLike, *, progress: Progress | None = None) -> Model:
    """Do a case's host work once, for any number of compiled solves and sweeps."""
    return prepare_case(as_case(case), progress)


def solve(
    case: CaseLike,
    method: str = "newton",
    *,
    system_optimum: bool = False,
    throw: bool = True,
    progress: Progress | None = None,
    **options: Any,
) -> Equilibrium:
    """The coupled equilibrium.

    Args:
        case: A case, or the name or path of one.
        method: `newton`, `splitting`, `best-response`, `milp`, `milp-mccormick` or `milp-kkt`.
        system_optimum: Find the flows of least total cost instead, with their tolls in `details`.
        throw: Whether to raise `SolveError` if there is no answer. If not, check `converged`.
        progress: Called with one line of text at a time.
        **options: Overrides of the case's parameters by name, and the method's options (docs/methods.md).
    """
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    case = as_case(case, options)
    refuse_parts(case, "solve", method)
    find = partial(_equilibrium, method=method, options=options, progress=progress)
    result = find_optimum(case, find, case.drivers.value_of_time) if system_optimum else find(case)
    return deliver(case, result, method, throw)


def _equilibrium(case: Case, method: str, options: dict[str, Any], progress: Progress | None) -> Equilibrium:
    result: Any
    if method.startswith("milp"):
        from jaxeq import exact

        result = exact.solve(case, method, progress=progress, **options)
    elif method == "best-response":
        result = best_response(*coupled_game(case), read_options(method, options)[0], progress)
    else:
        solver, settings = choose_method("solve", method, options)
        result = _solve_city(case, settings, progress) if method == "newton" else None
        result = result or solve_growing(*coupled_game(case), solver, settings, progress=progress)
    return result


def _solve_city(case: Case, settings: Settings, progress: Progress | None) -> Equilibrium | None:
    """None if the case is no city, or needs the whole game: as its rounds stall, or for a real power flow."""
    require_float64()
    p = case_parameters(case)
    if case.classes or not is_city((roads := RoadModel.of_case(case)).graph):
        return None
    if (grid := MarketGame(market_of(case))).is_tied:
        return None
    result = City(roads, grid, p, CityStart()).solve(settings, progress).result()
    return None if result.status == Status.STALLED or wants_real_flows(grid, result) else result


def share(
    case: CaseLike, charging_mw: Any, method: str = "newton", *, throw: bool = True, **options: Any
) -> Sharing:
    """The market's equilibrium alone (Proposition 1), at given [prosumers] charging loads in MW.

    Args:
        method: `newton`, `splitting` or `bidding`.
        **options: Overrides of the case's parameters by name, and the method's options (docs/methods.md).
    """
    require_float64()
    case = as_case(case, options)
    refuse_parts(case, "share", method)
    solver, settings = choose_method("share", method, options)
    p = Demand(case_parameters(case).in_lanes().grid, by_prosumer(case, "charging_mw", charging_mw))
    result = jax.device_get(solve_once(solver, MarketGame(market_of(case)), p, p, None, settings))
    return deliver(case, result, method, throw)


def certify(
    case: CaseLike, result: Equilibrium | str | os.PathLike[str] | None = None, **options: Any
) -> Any:
    """Check a result, a saved one, or else a fresh solve, from its own numbers. Returns a `Certificate`.

    Args:
        **options: The overrides under which the result was solved, and `tolerance`, `time_limit`, `milp`
            and `progress` (docs/certificate.md).
    """
    from jaxeq import exact

    case = as_case(case, options)
    if result is None:
        result = solve(case)
    claim: Any = load_result(result) if isinstance(result, str | os.PathLike) else result
    relaxed = replace(case, grid=replace(case.grid, power_flow="cone"))

    def solve_relaxed() -> Equilibrium:
        with jax.enable_x64(True):
            return solve_growing(*coupled_game(relaxed), *choose_method("solve", "newton", {}))

    return exact.certify(case, claim, _relaxed=solve_relaxed, **options)
