"""The eager job of the drivers alone. With the C++ kernels it imports no JAX, and compiles nothing."""

import math
import os
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jaxeq import formats
from jaxeq.api.jobs import CaseLike, as_case, by_prosumer, deliver, refuse_parts
from jaxeq.api.optimum import find_optimum
from jaxeq.case import Case, Drivers, Roads
from jaxeq.engine.assignment import assign_natively
from jaxeq.equilibrium import Assignment
from jaxeq.errors import InputError
from jaxeq.formats.roads.reading_choices import CHOICES
from jaxeq.games.parameters import RoadParameters, case_parameters, road_parameters
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.games.roads.settling import Progress
from jaxeq.native.library import kernels

_GAP, _MAX_ROUNDS = 1e-10, 200


def assign(
    roads: Roads | CaseLike,
    trips: str | os.PathLike[str] | None = None,
    *,
    prices: Any = None,
    method: str = "newton",
    gap: float | None = None,
    system_optimum: bool = False,
    throw: bool = True,
    progress: Progress | None = None,
    **options: Any,
) -> Assignment:
    """The drivers' equilibrium alone (Proposition 2).

    Args:
        roads: `Roads` or a network file, for gasoline drivers only. Or a case, whose EVs pay `prices`.
        trips: The trips file that goes with a network file.
        prices: [prosumers] $/kWh. By default they are all equal, and so steer nobody.
        method: `newton` or `projected-gradient`.
        gap: The relative gap to reach: by default 1e-10 and 1e-9.
        system_optimum: Find the flows of least total cost instead, with their tolls in `details`.
        **options: `toll_weight`, `distance_weight`, `link_toll` and `value_of_time`, the options of
            `read_roads` or a case's overrides, and the method's options.
    """
    own = {name: options.pop(name) for name in ("toll_weight", "distance_weight") if name in options}
    subject: Case | Roads
    if trips is not None or isinstance(roads, Roads):
        if prices is not None:
            raise InputError("`prices` need charging stations. Pass a case in place of the roads.")
        if not isinstance(roads, Roads):
            choices = {name: options.pop(name) for name in ("nodes", *CHOICES) if name in options}
            roads = formats.read_roads(roads, trips, **choices)  # type: ignore[arg-type]
        subject = replace(roads, link_toll=options.pop("link_toll", roads.link_toll), **own)
        drivers = Drivers(value_of_time=options.pop("value_of_time", 10.0), charge_kwh=0.0, ev_share=0.0)
        paid = np.zeros((0, 1))
    else:
        subject = as_case(roads, options)
        subject, drivers = replace(subject, roads=replace(subject.roads, **own)), subject.drivers
        paid = by_prosumer(subject, "prices", 0.0 if prices is None else prices)

    options = ({"tolerance": _GAP} if method == "newton" else {}) | options
    options |= {} if gap is None else {"tolerance": gap}
    find = partial(_assignment, drivers=drivers, paid=paid, method=method, options=options, progress=progress)
    result = (
        find_optimum(subject, find, drivers.value_of_time, paid[:, 0]) if system_optimum else find(subject)
    )
    return deliver(subject, result, method, throw)


def _assignment(
    subject: Case | Roads,
    drivers: Drivers,
    paid: np.ndarray,
    method: str,
    options: dict[str, Any],
    progress: Progress | None,
) -> Assignment:
    if isinstance(subject, Roads):
        model = RoadModel.of(drivers, subject, (), np.zeros(0, int), ())
        p, suppliers = road_parameters(drivers, subject, ()), np.zeros(0, int)
    else:
        refuse_parts(subject, "assign", method)
        model, p = RoadModel.of_case(subject), case_parameters(subject).in_lanes().roads
        suppliers = np.unique(subject.station_owners())
    if runs_natively(method) and _are_plain(options) and p.classes is None:
        rounds = int(options.get("max_steps", _MAX_ROUNDS))
        hours = subject.periods.hours if isinstance(subject, Case) and subject.periods else None
        result = assign_natively(model, p, hours, paid[suppliers], options["tolerance"], rounds, progress)
    else:
        result = _assign_in_jax(subject, model, p, paid[suppliers], method, options, progress)
    return replace(result, charging_mw=result.charging_mw @ np.eye(len(paid))[suppliers])


def runs_natively(method: str) -> bool:
    """Whether an assignment by this method needs no JAX."""
    return method == "newton" and kernels() is not None


def _are_plain(options: dict[str, Any]) -> bool:
    """If they are not, `choose_method` says what is wrong with them."""
    return options.keys() <= {"tolerance", "max_steps"} and all(
        isinstance(value, Real) and 0 < float(value) < math.inf for value in options.values()
    )


def _assign_in_jax(
    subject: Case | Roads,
    model: RoadModel,
    p: RoadParameters,
    prices: np.ndarray,
    method: str,
    options: dict[str, Any],
    progress: Progress | None,
) -> Assignment:
    from jaxeq.engine.fleet_routing import first_routing
    from jaxeq.engine.growth import solve_growing
    from jaxeq.games.roads.road_game import Supply
    from jaxeq.numerics.compiling import require_float64
    from jaxeq.solvers.registry import choose_method

    solver, settings = choose_method("assign", method, options)
    require_float64()
    routing = first_routing(subject, model, p)
    supply = Supply(p, prices, np.zeros(prices.shape))
    return solve_growing(routing, routing.game, supply, solver, settings, float(settings.tolerance), progress)
