"""The host's side of the roads, for drivers in classes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxeq.case import Case
from jaxeq.engine.routing import DEAD, Routing
from jaxeq.equilibrium import Routes
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.games.roads.classes.fleet_network import FleetNetwork, soft_least
from jaxeq.games.roads.classes.population import Population
from jaxeq.games.roads.classes.slots import Room, encode
from jaxeq.games.roads.classes.terms import Terms
from jaxeq.games.roads.graph import Costs
from jaxeq.games.roads.road_game import RoadGame
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.games.roads.routes import RouteSet, scramble
from jaxeq.games.roads.seed import is_city
from jaxeq.games.roads.traffic import RoadVariables
from jaxeq.numerics.arrays import Array

_SPREADS = 25  # above the best cost, beyond which no driver takes a choice


def first_routing(subject: Any, model: RoadModel, p: RoadParameters) -> Routing:
    """First routes for a case or for bare roads. The parameters have a lane for each period."""
    if not isinstance(subject, Case):
        return Routing.of(model, p)
    plain = Routing.of(model, p, Horizon.of(subject))
    return FleetRouting.beside(plain, Population.of(subject, model.graph), p) if subject.classes else plain


@dataclass(frozen=True, eq=False)
class FleetRouting(Routing):
    """Its routes' groups are those of `people`, and their shares are [routes, offsets, periods]."""

    room: Room  # type: ignore[assignment]
    people: Population
    offset: np.ndarray  # of each of `slots`, counted from the earliest

    @classmethod
    def beside(cls, plain: Routing, people: Population, p: RoadParameters) -> "FleetRouting":
        """First routes, from those that the drivers would take if they were all alike."""
        graph, known, periods = plain.graph, plain.routes, people.horizon.periods
        share = np.zeros((len(known), 2 * people.window.max() + 1, periods))
        share[:, people.window.max()] = known.share.reshape(len(known), -1)
        copies = []
        for kind, record in enumerate(people.records):
            group = kind * graph.pairs + known.group % graph.pairs
            part = np.where(known.station < 0, 0.1, 1.0) if record.charges else np.ones(len(known))
            copy = replace(known, group=group, share=share * part[:, None, None])
            copies.append(copy.select(np.flatnonzero(people.allowed[group, known.station])))

        costs, terms = plain.costs_of_seed(p), _by_period(people, p)[np.argmax(p.demand_scale)]
        least, trace = people.shortest(costs, terms)
        copies.append(trace(_is_near(least, terms.spread[people.kind]) | (not is_city(graph))))
        routes = RouteSet.join(copies)
        staying = np.arange(share.shape[1])[:, None] == people.window.max()
        routes = routes.with_shares(routes.share + 1e-3 * staying).normalised()

        slots, route, offset, room = encode(people, plain.model.supplier, routes, Room(), 1)
        fields: dict[str, Any] = vars(plain.game.traffic) | {"choices": slots, "classes": people.classes}
        fleet = Fleet(**fields)
        return cls(plain.model, routes, route, room, RoadGame(fleet, FleetNetwork.of(people)), people, offset)

    @property
    def identities(self) -> tuple[np.ndarray, np.ndarray]:
        return self.routes.identity[self.slots] + scramble(self.offset), np.arange(len(self.people.kind))

    @property
    def padding_share(self) -> float:
        return 0.0

    def with_routes(self, routes: RouteSet, spare: float | None) -> "FleetRouting":
        least = Room() if spare is None else self.room
        slots, route, offset, room = encode(self.people, self.model.supplier, routes, least, spare or 1)
        game = replace(self.game, traffic=replace(self.game.traffic, choices=slots))  # type: ignore[arg-type]
        return replace(self, routes=routes, slots=route, room=room, game=game, offset=offset)

    def driven(self, share: Array) -> RouteSet:
        whole: np.ndarray = np.zeros_like(self.routes.share)
        whole[self.slots, self.offset] = np.maximum(np.asarray(share)[: len(self.slots)], 0) + 1e-300
        window, periods = whole.shape[1] // 2, np.arange(whole.shape[2])
        travel = np.arange(-window, window + 1)[:, None] + periods
        return self.routes.with_shares(whole * ((travel >= 0) & (travel < len(periods)))).normalised()

    def start(self, stations: RoadVariables) -> RoadVariables:
        share = np.pad(
            self.routes.share[self.slots, self.offset], ((0, self.room.routes - len(self.slots)), (0, 0))
        )
        return stations._replace(share=share, least_cost=np.zeros((len(self.people.kind), 1)))

    def extended(self, routes: RouteSet, costs: Costs, p: RoadParameters) -> RouteSet:
        for lane, terms in zip(costs.by_lane(), _by_period(self.people, p), strict=True):
            routes = RouteSet.join([routes, self._search(routes, lane, terms)[-1]])
        return routes

    def with_near_ties(self, routes: RouteSet, costs: Costs, p: RoadParameters) -> RouteSet:
        random, most = np.random.default_rng(0), 2 * len(routes) + 1000
        terms = _by_period(self.people, p)[np.argmax(p.demand_scale)]
        for spread in np.geomspace(0.005, 0.05, 8):
            jolted = costs._replace(
                station_time=costs.station_time * random.lognormal(0, spread, self.graph.stations)
            )
            jolted = jolted._replace(
                link_time=costs.link_time
                * np.maximum(random.lognormal(0, spread, len(costs.link_time)), costs.link_money < 0)
            )
            wider = RouteSet.join([routes, self._search(routes, jolted, terms)[-1]])
            if len(wider) > most:
                break
            routes = wider
        return routes

    def survey(
        self, share: Array, p: RoadParameters, costs: Costs, prune: bool
    ) -> tuple[RouteSet, float, float]:
        """The gap that it gives is that of the routes within each choice, and of those that are missing."""
        people, routes, trips = self.people, self.driven(share), self.graph.trips[self.people.pair]
        flows = self._travelling(routes, p)
        reached, missing, alive, found = 0.0, 0.0, routes.share.max((1, 2)) > 1e-6, []
        for flow, lane, terms in zip(flows.sum(1).T, costs.by_lane(), _by_period(people, p), strict=True):
            cost, best, least, shorter = self._search(routes, lane, terms)
            spread, own = terms.spread[people.kind], (routes.group, routes.station)
            in_set, whole = soft_least(best.T, spread), soft_least(least.T, spread)
            excess, total = (np.bincount(people.kind, trips * a) for a in (in_set - whole, np.abs(in_set)))
            missing = max(missing, float(np.max(excess / np.maximum(total, 1e-300))))
            rival = np.where(spread[routes.group] > 0, least[own], whole[routes.group])
            reached = max(reached, missing, float(flow @ (cost - rival) / max(flow @ np.abs(cost), 1e-300)))
            alive |= (cost <= best[own] + DEAD * np.abs(cost)) & _is_near(best, spread, DEAD)[own]
            found.append(shorter)
        return (
            RouteSet.join([routes.select(np.flatnonzero(alive)) if prune else routes, *found]),
            reached,
            missing,
        )

    def _search(self, routes: RouteSet, costs: Costs, terms: Terms) -> Any:
        """The routes' costs, [groups, stops] the set's and the network's least, and what it lacks."""
        cost = self.people.route_costs(routes, costs, terms)
        best, (least, trace) = self.people.by_stop(routes, cost), self.people.shortest(costs, terms)
        shorter = np.where(np.isfinite(least), least + 1e-12 * np.abs(least), np.inf) < best
        return cost, best, least, trace(shorter & _is_near(least, terms.spread[self.people.kind]))

    def _travelling(self, routes: RouteSet, p: RoadParameters) -> np.ndarray:
        """[routes, offsets, periods] The flows, by the period of travel."""
        people = self.people
        demand = self.graph.trips[people.pair, None] * np.asarray(people.classes.terms(p).scale)[people.kind]
        flows = demand[routes.group, None] * routes.share * (routes.share > 1e-14)
        window = people.window.max()
        return np.stack([np.roll(flows[:, k], k - window, axis=-1) for k in range(flows.shape[1])], axis=1)

    def in_use(self, share: Array, p: RoadParameters) -> Routes:
        assert p.classes is not None
        people, routes = self.people, self.driven(share)
        flows = self._travelling(routes, p)
        period, offset, used = np.nonzero(flows.T)
        routes, dated = routes.select(used), people.horizon.has_axis
        kind = people.kind[routes.group]
        return Routes(
            pair=people.pair[routes.group],
            station=routes.station,
            flow=flows[used, offset, period],
            starts=routes.starts,
            links=routes.links,
            period=period if dated else None,
            driver_class=np.where(kind < len(p.classes.class_share), kind, -1),
            own_period=period - offset + people.window.max() if dated else None,
        )


def _by_period(people: Population, p: RoadParameters) -> list[Terms]:
    return [Terms(*lane) for lane in zip(*(np.asarray(a).T for a in people.classes.terms(p)), strict=True)]


def _is_near(costs: np.ndarray, spread: Array, margin: float = 0.0) -> np.ndarray:
    """[groups, stops] Whether anyone would stop there."""
    least = costs.min(axis=1)
    return costs <= (least + margin * np.abs(least) + _SPREADS * spread)[:, None]
