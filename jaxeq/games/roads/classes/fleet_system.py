"""The Newton system of drivers in classes.

Choices and groups are eliminated in closed form. What remains is the core of each period, tied to those of
its neighbours by the drivers who shift, and any plant. On a small network that is the whole solve. On a large
one the core lacks the links, and preconditions conjugate gradients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.games.parameters import RoadParameters
from jaxeq.games.plant.devices import Plant, PlantVariables
from jaxeq.games.plant.ports import AtPorts, enter_ports
from jaxeq.games.roads.classes.fleet import Fleet, Parties
from jaxeq.games.roads.drivers_system import damp_links, through_links
from jaxeq.games.roads.traffic import RoadVariables
from jaxeq.numerics.arrays import Array, pick
from jaxeq.numerics.chain import Chain
from jaxeq.numerics.kernels import use_kernels
from jaxeq.numerics.sparse import sum_into

_LEAST_DIAGONAL = 1e-8  # of a share, in trip costs. The elimination subtracts terms of the inverse's size.
_HELD = 1e-9  # the inverse diagonal, likewise, below which a share does not move

FleetSolve = Callable[[RoadVariables, AtPorts, bool, float], tuple[RoadVariables, AtPorts]]
"""(right-hand side, that of the plant and the prices' own change, whether transposed, accuracy) → solution"""


class _Shares:
    """The inverse of D plus the spread's curvature, on each group's simplex."""

    def __init__(self, fleet: Fleet, parties: Parties, share: Array, diagonal: Array) -> None:
        self.slots = slots = fleet.choices
        self.inverse, self.travels = 1 / diagonal, pick(parties.travels, slots.party)
        curvature = pick(parties.spread * parties.travels, slots.choice_party) / fleet.choice_shares(share)
        total = slots.by_choice(self.inverse)
        self.part = self.inverse / pick(total, slots.choice)  # of a change in its choice's share
        self.kept = pick(1 / (1 + curvature * total), slots.choice)  # of the choice's response, by the spread
        self.pull = self.travels * self.inverse * self.kept  # by the group's least cost
        self.group_inverse = 1 / slots.by_group(self.pull)

    def solve(self, rhs: Array, group_rhs: Array) -> tuple[Array, Array]:
        """The change in the shares and in the least costs."""
        slots = self.slots
        least_cost = (group_rhs - slots.by_group(self.pull * rhs)) * self.group_inverse
        mean = self._over_choice(self.part * rhs)
        swaps = self.inverse * (rhs - mean)
        swaps -= self.part * self._over_choice(swaps)  # Rounding would swamp a choice that is hardly taken.
        return swaps + self.inverse * self.kept * (
            mean + self.travels * slots.by_route(least_cost)
        ), least_cost

    def _over_choice(self, values: Array) -> Array:
        return pick(self.slots.by_choice(values), self.slots.choice)


def factor_fleet(
    fleet: Fleet,
    x: RoadVariables,
    p: RoadParameters,
    diagonal: RoadVariables,
    price_slopes: Array,
    plant: tuple[Plant, PlantVariables] | None = None,
) -> FleetSolve:
    """Factor J + D at x. `price_slopes` is ∂λ/∂D, for the stations' suppliers and then any of the plant."""
    slots, parties, lanes = fleet.choices, fleet.parties(p), x.share.shape[-1]
    mine, (link_slope, station_slope) = parties.at(slots.party), fleet.slopes(x, p)
    weight, kwh = mine.travels * mine.time_weight, mine.travels * mine.charge_kwh
    links = len(link_slope) * slots.is_dense
    link_diagonal: Array = np.zeros((1, 1))
    if not slots.is_dense:
        own_slope = weight * fleet.from_links(link_slope, power=2)
        link_diagonal = mine.travels * damp_links(slots, own_slope, mine.demand, diagonal.share)
    least = _LEAST_DIAGONAL * fleet.trip_cost
    shares = _Shares(fleet, parties, x.share, jnp.maximum(diagonal.share + link_diagonal, least))

    chain, stations, trip_cost = Chain(fleet.horizon.periods, lanes), len(station_slope), fleet.trip_cost
    flow = chain.unknowns(stations, fleet.station_unit)
    link, cost = chain.unknowns(links, trip_cost), chain.unknowns(stations, trip_cost)
    by_groups = _ties_by_groups(fleet, links + stations + fleet.suppliers)
    if by_groups or not slots.window:
        chain.mark_inner()
    typical_kwh = jnp.max(parties.charge_kwh) + 1
    price, _ = enter_ports(
        chain, trip_cost / typical_kwh, jnp.mean(fleet.station_unit) * typical_kwh / 1e3, price_slopes
    )
    chain.add(link, link, 1.0)
    chain.add(flow, flow, station_slope + diagonal.station_flow)
    chain.add(flow, cost, -1.0)
    chain.add(cost, flow, 1.0)
    core = np.concatenate([link, cost, price[: fleet.suppliers]])
    scale = jnp.pad(link_slope[:links], ((0, len(core) - links), (0, 0)), constant_values=1.0)
    if plant:
        plant[0].enter(chain, plant[1], price[np.array(plant[0].supplier)])
    _enter_response(chain, core, scale, _response(fleet, parties, shares, len(core)), fleet, by_groups)
    solve = chain.factor()

    def forward(rhs: RoadVariables, given: AtPorts) -> tuple[RoadVariables, AtPorts]:
        moved = mine.demand * shares.solve(rhs.share, rhs.least_cost)[0]
        on_links = link_slope * fleet.to_links(moved) if links else link_slope[:0]
        bought = sum_into(len(price), fleet.supplier, fleet.to_stops(moved * kwh / 1e3)[:-1])
        known = rhs.station_flow, on_links, rhs.station_cost + fleet.to_stops(moved)[:-1], bought
        flows, link_costs, costs, prices, loads, step = solve((*known, given.ports, given.plant), False)
        time = fleet.from_stations(costs) + (fleet.from_links(link_costs) if links else 0.0)
        dearer = weight * time + kwh * fleet.from_stations(pick(prices, fleet.supplier))
        return RoadVariables(*shares.solve(rhs.share - dearer, rhs.least_cost), flows, costs), AtPorts(
            step, loads
        )

    def respond(rhs: RoadVariables, given: AtPorts, transpose: bool) -> Any:
        return jax.vjp(forward, rhs, given)[1]((rhs, given)) if transpose else forward(rhs, given)

    def solve_whole(rhs: RoadVariables, given: AtPorts, transpose: bool, accuracy: float) -> Any:
        if slots.is_dense:
            return respond(rhs, given, transpose)

        def congestion(flows: Array) -> Array:
            return fleet.from_links(link_slope * fleet.to_links(flows))

        sides = jnp.maximum(mine.demand, 1e-30), mine.travels * weight + (1 - mine.travels) * 1e-30
        return through_links(
            respond, congestion, link_diagonal, sides, fleet.horizon, rhs, given, transpose, accuracy
        )

    return solve_whole


class _Response(NamedTuple):
    """By how much the core's flows and loads fall as its costs rise.

    That is `within` a period, less for each group that shifts `outward` times the rise of its least cost.
    """

    within: Array  # [core, core, lanes]
    outward: Array  # [groups, offsets, core, lanes] in the group's own period
    inward: Array  # likewise: the rise of the least cost with each of the core's


def _ties_by_groups(fleet: Fleet, core: int) -> bool:
    """Whether so few groups shift that their least costs are the narrower tie between periods."""
    return use_kernels() and 0 < len(fleet.choices.trips) - fleet.choices.settled <= 2 * core


def _enter_response(
    chain: Chain, core: np.ndarray, scale: Array, response: _Response, fleet: Fleet, by_groups: bool
) -> None:
    """Add the response to the equations of the `core`, each times its `scale`."""
    within, outward, inward = response
    offsets = np.array(fleet.offsets)
    chain.add(core[:, None], core[None], scale[:, None] * within)
    if by_groups:
        least = chain.unknowns(len(outward), fleet.trip_cost)
        arrived = fleet.arrived(jnp.swapaxes(outward, 0, 1))
        chain.add(core, least[:, None], -scale[None, None] * arrived, -offsets[:, None, None])
        chain.add(least, least, 1.0)
        chain.add(least[:, None, None], core, -inward, offsets[:, None])
    elif len(outward):
        blocks = fleet.arrived(jnp.einsum("gkib,gljb->klijb", outward, inward))
        apart = (offsets[None] - offsets[:, None]).ravel()
        ties = sum_into(2 * len(offsets) - 1, apart - apart.min(), blocks.reshape(-1, *within.shape))
        chain.add(core[:, None], core[None], -scale[None, :, None] * ties, np.unique(apart)[:, None, None])


def _response(fleet: Fleet, parties: Parties, shares: _Shares, size: int) -> _Response:
    slots, offsets, lanes = fleet.choices, len(fleet.offsets), shares.inverse.shape[-1]
    outward: Array = jnp.stack([parties.demand, parties.demand * parties.charge_kwh / 1e3], axis=1)
    inward: Array = jnp.stack([parties.time_weight, parties.charge_kwh], axis=1)

    free = shares.inverse * fleet.trip_cost > _HELD  # Exact zeros spare work, and tie no periods.

    # Within a choice, its routes' response less their crowding of each other.
    first, second = slots.twins
    same = (first == second)[:, None]
    twin = pick(shares.inverse, second) * (same - pick(shares.part * (1 - shares.kept), first))
    twin, party = jnp.where(pick(free, first) & pick(free, second), twin, 0.0), pick(slots.party, first)
    scales = pick(outward[:, :, None] * inward[:, None], party).reshape(-1, 4, lanes)
    own = slots.products.times((jnp.swapaxes(scales, 0, 1) * twin[None]).reshape(-1, lanes))

    # Within a group, what one choice loses the others gain.
    means = slots.core.times(jnp.where(free, shares.pull, 0.0)).reshape(-1, size, lanes)
    priced = 1 * (np.arange(size) >= size - fleet.suppliers)
    outward = means * outward[:-1, priced]
    inward = means * inward[:-1, priced] * pick(shares.group_inverse, slots.party_group[:-1])[:, None]
    settled = jnp.einsum("gib,gjb->ijb", outward[: slots.settled], inward[: slots.settled])
    return _Response(
        fleet.gathered(own).reshape(size, size, lanes) - settled,
        *(side[slots.settled :].reshape(-1, offsets, size, lanes) for side in (outward, inward)),
    )
