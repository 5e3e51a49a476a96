"""The conditions of drivers in classes.

A slot's flow is its share of its group's demand, in the lane of the group's own period. Costs are in the
class's own dollars, α · time + money, and a choice taken by the share y costs spread · ln y more. So choices
in use that cost the same are taken in the logit's proportions. Stations' variables are of the travel period.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.classes.slots import Slots
from jaxeq.games.roads.classes.terms import Classes
from jaxeq.games.roads.graph import Costs
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.numerics.arrays import Array, filled, pick, pytree
from jaxeq.numerics.sparse import sum_into

_LEAST_SHARE = 1e-9  # is added within the logarithm, so that a choice far too dear is simply not taken


class Parties(NamedTuple):
    """Each [parties, lanes], or picked for the slots."""

    travels: Array  # 1 if its period lies within the day
    demand: Array  # veh/h of its whole group; 0 if it does not travel
    time_weight: Array  # α
    charge_kwh: Array
    elsewhere: Array  # $ for not stopping
    shift: Array  # $
    spread: Array  # $

    def at(self, parties: Array) -> "Parties":
        """Those of these parties."""
        return Parties(*(pick(values, parties) for values in self))


@pytree
class Fleet(Traffic):
    """Traffic with classes. In its `Costs`, a station's money is for one kWh."""

    choices: Slots  # type: ignore[assignment]
    classes: Classes

    @property
    def offsets(self) -> range:
        """By which drivers may shift."""
        return range(-self.choices.window, self.choices.window + 1)

    def ahead(self, values: Array) -> Array:
        """[rows, lanes] → [offsets · rows, lanes] As drivers meet them who shift by each offset."""
        return jnp.concatenate([self.horizon.later(values, k) for k in self.offsets])

    def arrived(self, values: Array) -> Array:
        """[offsets, ..., lanes] Each offset's part, moved from the drivers' own period to that of travel."""
        return jnp.stack([self.horizon.later(part, -k) for k, part in zip(self.offsets, values, strict=True)])

    def gathered(self, values: Array) -> Array:
        """[offsets · rows, lanes] → [rows, lanes] The transpose of `ahead`."""
        return self.arrived(values.reshape(len(self.offsets), -1, values.shape[-1])).sum(0)

    def demand(self, p: RoadParameters) -> Array:
        """[groups, lanes] veh/h"""
        return self.choices.trips * pick(self.classes.terms(p).scale, self.choices.kind)

    def parties(self, p: RoadParameters) -> Parties:
        """What each party wants and pays."""
        slots, terms, lanes = self.choices, self.classes.terms(p), len(p.ev_share)
        travels, kind = 1.0 * self._within_day(slots.party_offset, lanes), pick(slots.kind, slots.party_group)
        layer = slots.party_offset % len(self.offsets) * len(terms.scale) + kind
        weight, kwh, elsewhere = (
            pick(self.ahead(a), layer) for a in (terms.time_weight, terms.charge_kwh, terms.elsewhere)
        )
        hours = self.horizon.hours * jnp.abs(slots.party_offset - slots.window)[:, None]
        return Parties(
            travels,
            travels * pick(self.demand(p), slots.party_group),
            weight * pick(slots.preference, slots.party_group),
            kwh,
            elsewhere,
            hours * pick(terms.shift_cost, kind),
            pick(terms.spread, kind),
        )

    def to_links(self, flows: Array) -> Array:
        """[slots, lanes] → [links, lanes] On the detours alone."""
        return self.gathered(self.choices.detours.to_links(flows))

    def from_links(self, costs: Array, power: int = 1) -> Array:
        """The transpose of `to_links`, with its entries raised to `power`."""
        return self.choices.detours.to_routes(self.ahead(costs), power)

    def to_stops(self, flows: Array) -> Array:
        """[slots, ...] → [stations + 1, ...] The last row holds those who do not stop."""
        count = len(self.supplier) + 1
        sums = sum_into(len(self.offsets) * count, self._stop, flows)
        return self.arrived(sums.reshape(-1, count, *flows.shape[1:])).sum(0)

    def from_stations(self, costs: Array) -> Array:
        """[stations, lanes] → [slots, lanes]"""
        return pick(self.ahead(jnp.pad(costs, ((0, 1), (0, 0)))), self._stop)

    @property
    def _stop(self) -> Array:
        offset = pick(self.choices.party_offset, self.choices.party) % len(self.offsets)
        return offset * (len(self.supplier) + 1) + self.choices.station

    def flows(self, share: Array, p: RoadParameters) -> tuple[Array, Array]:
        flows = pick(self.parties(p).demand, self.choices.party) * share
        return self.choices.references.times(self.demand(p)) + self.to_links(flows), self.to_stops(flows)[:-1]

    def charging_mw(self, x: RoadVariables, p: RoadParameters) -> Array:
        parties = self.parties(p)
        bought = pick(parties.demand * parties.charge_kwh / 1e3, self.choices.party) * x.share
        return sum_into(self.suppliers, self.supplier, self.to_stops(bought)[:-1])

    def costs(self, link_flows: Array, station_cost: Array, p: RoadParameters, prices: Array) -> Costs:
        return super().costs(link_flows, station_cost, p._replace(charge_kwh=1 + 0 * p.charge_kwh), prices)

    def slot_costs(self, costs: Costs, mine: Parties) -> Array:
        """[slots, lanes] In $, short of the spread and of any reference route."""
        time = self.from_links(costs.link_time) + self.from_stations(costs.station_time)
        money = self.from_links(costs.link_money) + mine.charge_kwh * self.from_stations(costs.station_money)
        return mine.time_weight * time + money + self._own_money(mine)

    def _own_money(self, mine: Parties) -> Array:
        return mine.shift + mine.elsewhere * (self.choices.station == len(self.supplier))[:, None]

    def choice_shares(self, share: Array) -> Array:
        """[choices, lanes] y, kept above zero."""
        return jnp.maximum(self.choices.by_choice(share), -_LEAST_SHARE / 2) + _LEAST_SHARE

    def logit_costs(self, share: Array, mine: Parties) -> Array:
        """[slots, lanes] spread · ln y"""
        return mine.spread * self.choices.to_slots(jnp.log(self.choice_shares(share)))

    def bend(self, share: Array, step: Array, p: RoadParameters) -> Array:
        """A step in the shares, bent so that a logit choice falls by Newton's step in its logarithm."""
        spread = pick(self.parties(p).spread, self.choices.choice_party)
        falls = jnp.minimum(self.choices.by_choice(step) / self.choice_shares(share), 0.0) * (spread > 0)
        fall, factor = pick(falls, self.choices.choice), self.choices.to_slots(jnp.exp(falls))
        return (share + step - fall * share) * factor - share

    def fees(self, x: RoadVariables, p: RoadParameters) -> Array:
        mine = self.parties(p).at(self.choices.party)
        money = self._own_money(mine) + mine.charge_kwh * self.from_stations(p.station_markup)
        tolls = p.link_toll * self.flows(x.share, p)[0]
        return jnp.sum(tolls, 0) + jnp.sum(mine.demand * x.share * money, 0)

    def dispersion(self, x: RoadVariables, p: RoadParameters) -> Array:
        mine = self.parties(p).at(self.choices.choice_party)
        flows = mine.demand * self.choices.by_choice(x.share)
        flows = jnp.where(flows > 0, flows, 1e-300)
        return jnp.sum(mine.spread * flows * (jnp.log(flows) - 1), 0)

    def conditions(self, x: RoadVariables, p: RoadParameters, prices: Array) -> RoadVariables:
        """A slot that does not travel stands apart, at a cost that empties it."""
        slots, mine = self.choices, self.parties(p).at(self.choices.party)
        link_flows, station_flows = self.flows(x.share, p)
        costs = self.slot_costs(self.costs(link_flows, x.station_cost, p, prices), mine)
        costs += self.logit_costs(x.share, mine)
        return RoadVariables(
            share=jnp.where(mine.travels > 0, costs - slots.by_route(x.least_cost), self.trip_cost),
            least_cost=slots.by_group(mine.travels * x.share) - 1,
            station_flow=self.station_delay_cost(x.station_flow, p) - x.station_cost,
            station_cost=x.station_flow - station_flows,
        )

    def admits(self, p: RoadParameters) -> Array:
        return self.classes.admits(p)

    def units(self) -> tuple[RoadVariables, RoadVariables]:
        """Where a small network's group has many slots, a typical share is small."""
        variables, conditions = super().units()
        if not self.choices.is_dense:
            return variables, conditions
        count = self.choices.by_group(jnp.ones((len(self.choices.group), 1)) * self._is_real)
        return variables._replace(share=self.choices.by_route(jnp.minimum(1.0, 5 / count))), conditions

    @property
    def _is_real(self) -> Array:
        return (self.choices.party < len(self.choices.party_group) - 1)[:, None]

    def guess(self, p: RoadParameters) -> RoadVariables:
        travels = 1.0 * self.travels(len(p.ev_share))
        share = travels / self.choices.by_route(self.choices.by_group(travels))
        flow = jnp.minimum(self.flows(share, p)[1], p.station_capacity / 2)
        return RoadVariables._make([share, 0.0, flow, self.station_delay_cost(flow, p)])

    def travels(self, lanes: int) -> Array:
        """[slots, lanes] Whether the slot's period lies within the day."""
        return self._within_day(pick(self.choices.party_offset, self.choices.party), lanes)

    def _within_day(self, offset: Array, lanes: int) -> Array:
        inside = [*(self.horizon.has_later(lanes, k) for k in self.offsets), np.zeros((1, lanes), bool)]
        return pick(np.concatenate(inside), offset)

    def settle(self, conditions: RoadVariables) -> tuple[RoadVariables, RoadVariables]:
        travels = self.travels(conditions.share.shape[-1])
        shift = self.choices.least(jnp.where(travels, conditions.share, np.inf))
        in_conditions = filled(RoadVariables, 0.0, share=-self.choices.by_route(shift) * travels)
        return filled(RoadVariables, 0.0, least_cost=shift), in_conditions

    def by_class(self, share: Array, p: RoadParameters) -> Array:
        """[classes, stations + 1, lanes] The flows at each station, and of those who do not stop."""
        flows = pick(self.parties(p).demand, self.choices.party) * share
        member = (
            self.choices.by_route(self.choices.kind)[:, None] == np.arange(len(self.classes.electric))[None]
        )
        return jnp.swapaxes(self.to_stops(flows[:, None] * member[:, :, None]), 0, 1)
