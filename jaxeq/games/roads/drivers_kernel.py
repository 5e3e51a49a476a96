"""The drivers' Newton system through native/src/drivers.h. Its twin is `drivers_system`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeq.games.game import Response
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.choices import DenseDetours
from jaxeq.games.roads.drivers_system import factor_traffic
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.kernels import call, in_lanes, opaque, use_kernels


class DriversSystem(NamedTuple):
    """See `TrafficSystem`."""

    respond: Response
    refine: Callable[..., Any] = lambda respond, rhs, given, transpose, _: respond(rhs, given, transpose)


_MOST_LINKS = 400  # Beyond this, conjugate gradients cost less than a dense factorisation.


def solves_directly(traffic: Traffic) -> bool:
    """Whether the system is factored, and not left to conjugate gradients."""
    return traffic.choices.is_dense or (use_kernels() and len(traffic.fixed_min) <= _MOST_LINKS)


def factor_drivers(
    traffic: Traffic, x: RoadVariables, p: RoadParameters, diagonal: RoadVariables, price_slopes: Array
) -> DriversSystem:
    """Factor J + D at x, with the kernel if there is one. `price_slopes` is ∂λ/∂D, in $/kWh per MW."""
    choices, lanes, links = traffic.choices, x.share.shape[-1], len(traffic.fixed_min)
    if not (use_kernels() and solves_directly(traffic)):
        system = factor_traffic(traffic, x, p, diagonal, price_slopes)
        return DriversSystem(system.respond, system.refine)
    detours = choices.detours.sparse if isinstance(choices.detours, DenseDetours) else choices.detours
    stations = len(traffic.supplier)
    suppliers = traffic.suppliers
    ends = np.cumsum([len(block) for block in x])
    sizes = [lanes, len(x.share), len(x.least_cost), links, stations, suppliers, traffic.weighted]
    sizes += [detours.count, len(detours.link)]
    known = [choices.group, choices.station, traffic.supplier]
    known += [detours.detour, detours.owner, detours.link, detours.sign.astype(float)]
    known += [choices.time_weight, traffic.station_unit, traffic.trip_cost]
    link_slope, station_slope = traffic.slopes(x, p)
    known += in_lanes(lanes, traffic.demand(p), link_slope, price_slopes, p.charge_kwh)

    order, small = links + 2 * stations, stations + suppliers
    (factors,) = call(
        "factor_drivers",
        sizes,
        [*known, station_slope, jnp.concatenate(diagonal)],
        opaque(ends[-1] + 1 + links + order * (order + 1) // 2 + small * (small + 2), lanes),
    )

    def respond(rhs: RoadVariables, prices: Array, transpose: bool) -> tuple[RoadVariables, Array]:
        arguments = [*known, factors, jnp.concatenate(rhs), *in_lanes(lanes, prices)]
        step, loads = call(
            "solve_drivers", [*sizes, transpose], arguments, (ends[-1], lanes), (suppliers, lanes)
        )
        return RoadVariables._make(jnp.split(step, ends[:-1])), loads

    return DriversSystem(respond)
