"""The host's side of the roads: the route set, and the road game that it compiles to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxeq.equilibrium import Routes
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import RoadParameters, in_lane
from jaxeq.games.roads.choices import Room, encode
from jaxeq.games.roads.day_settling import DaySettling
from jaxeq.games.roads.graph import Costs, RoadGraph
from jaxeq.games.roads.road_game import RoadGame
from jaxeq.games.roads.road_model import RoadModel, require_routes
from jaxeq.games.roads.routes import RouteSet
from jaxeq.games.roads.seed import seed_day, seed_routes, with_near_ties
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.games.roads.whole_network import build_whole_network
from jaxeq.numerics.arrays import Array, filled

DEAD = 1e-3  # relative excess cost at which an unused route is dropped


@dataclass(frozen=True, eq=False)
class Routing:
    """A route set with its compiled form."""

    model: RoadModel
    routes: RouteSet
    slots: np.ndarray  # the position in `routes` of each of the game's routes, short of padding
    room: Room
    game: RoadGame

    @classmethod
    def of(cls, model: RoadModel, p: RoadParameters, horizon: Horizon = Horizon()) -> "Routing":  # noqa: B008
        """First routes. Impossible trips are an error."""
        graph = model.graph
        require_routes(model.roads, graph.reachable[0])
        routes, trip_cost = (seed_routes if horizon.periods == 1 else seed_day)(model, p)
        choices, slots, room = encode(graph, routes, Room(), 1)
        evs = float(np.max(p.ev_share * p.demand_scale)) * model.roads.trips.flow.sum()
        traffic = Traffic(
            choices,
            model.links,
            model.stations,
            model.fixed_min,
            model.supplier,
            minutes_per_unit=np.array(model.roads.minutes_per_unit),
            suppliers=model.suppliers,
            horizon=horizon,
            weighted=bool((graph.time_weight != 1).any()),
            trip_cost=np.array(trip_cost),
            station_unit=np.minimum(np.max(p.station_capacity, 1, keepdims=True), evs or np.inf),
        )
        return cls(model, routes, slots, room, RoadGame(traffic, build_whole_network(graph)))

    @property
    def graph(self) -> RoadGraph:
        """The graph that the routes run on."""
        return self.model.graph

    @property
    def is_dense(self) -> bool:
        """Whether the network is small enough for its Newton system to be solved directly."""
        return self.game.traffic.choices.is_dense

    @property
    def identities(self) -> tuple[np.ndarray, np.ndarray]:
        """What the game's shares and least costs stand for, short of padding, whatever the route set."""
        return self.routes.identity[self.slots], np.unique(self.routes.group[self.slots])

    @property
    def padding_share(self) -> float:
        """That of each slot beyond the routes."""
        return 1 / (self.room.routes - len(self.slots))

    def with_routes(self, routes: RouteSet, spare: float | None) -> "Routing":
        """Compile another set. It keeps today's shapes if it fits, unless `spare` is None, which packs it."""
        choices, slots, room = encode(self.graph, routes, Room() if spare is None else self.room, spare or 1)
        game = replace(self.game, traffic=replace(self.game.traffic, choices=choices))
        return Routing(self.model, routes, slots, room, game)

    def driven(self, share: Array) -> RouteSet:
        """The routes with a solver's shares, [routes, periods]."""
        whole = np.ones((len(self.routes), share.shape[1]))
        whole[self.slots] = np.maximum(np.asarray(share)[: len(self.slots)], 0) + 1e-300
        return self.routes.with_shares(whole if share.shape[1] > 1 else whole[:, 0]).normalised()

    def start(self, stations: RoadVariables) -> RoadVariables:
        """The routes' own shares as a solver's start, with the stations' variables taken from `stations`."""
        padding = self.room.routes - len(self.slots)
        share = self.routes.share.reshape(len(self.routes), -1)[self.slots]
        share = np.pad(share, ((0, padding), (0, 0)), constant_values=self.padding_share)
        return stations._replace(share=share, least_cost=np.zeros((self.room.groups, 1)))

    def start_at(self, drivers: DaySettling) -> RoadVariables:
        """`start`, with the stations as these drivers leave them."""
        flow = np.minimum(drivers.each("station_flows"), drivers.each("capacity"))
        cost = np.array([period.costs.station_time for period in drivers.periods])
        return self.start(filled(RoadVariables, 0.0, station_flow=flow.T, station_cost=cost.T))

    def extended(self, routes: RouteSet, costs: Costs, p: RoadParameters) -> RouteSet:
        """`routes`, with the shortest at these costs, which end in a lane axis, added."""
        for lane in costs.by_lane():
            routes = self.graph.extend(routes, lane)
        return routes

    def survey(
        self, share: Array, p: RoadParameters, costs: Costs, prune: bool
    ) -> tuple[RouteSet, float, float]:
        """The next round's routes, and the worst period's relative gap and the part due to missing routes."""
        graph, routes = self.graph, self.driven(share)
        shares, found = routes.share.reshape(len(routes), -1).T, []
        reached, missing, alive = 0.0, 0.0, shares.max(0) > 1e-6
        for period, (driven, lane) in enumerate(zip(shares, costs.by_lane(), strict=True)):
            cost = graph.route_costs(routes, lane)
            best = routes.least_by_group(cost)
            least, shorter = graph.shortest_routes(lane, best - 1e-12 * np.abs(best))
            weight = graph.demand(in_lane(p, period)) * graph.time_weight
            reached = max(reached, _excess(weight, np.bincount(routes.group, driven * cost), least))
            for fuel in (graph.electric, ~graph.electric):
                missing = max(missing, _excess(graph.trips * graph.time_weight * fuel, best, least))
            alive |= cost <= (best + DEAD * np.abs(best))[routes.group]
            found.append(shorter)
        return (
            RouteSet.join([routes.select(np.flatnonzero(alive)) if prune else routes, *found]),
            reached,
            missing,
        )

    def with_near_ties(self, routes: RouteSet, costs: Costs, p: RoadParameters) -> RouteSet:
        """`routes`, with those added that are nearly as short at one period's costs."""
        return with_near_ties(self.graph, routes, costs, np.geomspace(0.005, 0.05, 8), 2 * len(routes) + 1000)

    def costs_of_seed(self, p: RoadParameters) -> Costs:
        """The busiest period's costs at the routes' own shares, short of queues and prices."""
        model, routes, period = self.model, self.routes, int(np.argmax(p.demand_scale))
        p, shares = in_lane(p, period), routes.share.reshape(len(routes), -1)
        flows = self.graph.demand(p)[routes.group] * shares[:, period % shares.shape[1]]
        minutes = model.links.time(
            (routes.incidence(len(self.graph.tail)).T @ flows)[:, None], p.link_capacity
        )
        per_minute, free = p.value_of_time / 60, model.stations.free[:, 0]
        return Costs(
            per_minute * (minutes + model.fixed_min)[:, 0], p.link_toll[:, 0], per_minute * free, 0 * free
        )

    def count_new_choices(self, share: Array, unused: np.ndarray) -> int:
        """How many of the `unused` routes would move flows in a way that swaps among used routes cannot.

        Under random costs at which no such swap gains anything, only those routes differ from their group's.
        """
        return self._count_new(self.driven(share), self.slots[unused[: len(self.slots)]])

    def count_unused_ties(self, costs: Costs) -> int:
        """`count_new_choices`, for a set that holds only the routes in use and their own shares."""
        wider = with_near_ties(self.graph, self.routes, costs, np.full(2, 1e-7), most=3 * len(self.routes))
        return self._count_new(wider, np.flatnonzero(wider.share == 0))

    def _count_new(self, routes: RouteSet, asked: np.ndarray) -> int:
        if not len(asked):
            return 0
        swaps, used = self._swaps(routes)
        costs = np.random.default_rng(0).normal(size=swaps.shape[1])
        driven = swaps[used]
        costs -= _least_squares(driven, driven @ costs)
        return int(np.sum(np.abs(swaps[asked] @ costs) > 1e-5))

    def _swaps(self, routes: RouteSet) -> tuple[Any, np.ndarray]:
        """[routes, links and stations] Each route less its group's busiest, and the other routes in use."""
        from scipy import sparse

        each = np.arange(len(routes))
        at_station = sparse.csr_array(
            (np.ones(len(each)), (each, routes.station + 1)), shape=(len(each), self.graph.stations + 1)
        )
        rows = sparse.hstack([routes.incidence(len(self.graph.tail)), at_station], format="csr")
        busiest = routes.first_by_group(-routes.share)[routes.group]
        return rows - rows[busiest], np.flatnonzero((routes.share > 1e-6) & (busiest != each))

    def in_use(self, share: Array, p: RoadParameters) -> Routes:
        """The routes that carry traffic in one scenario."""
        return self.graph.in_use(self.driven(share), p, self.game.horizon.has_axis)


def _excess(weight: np.ndarray, cost: np.ndarray, least: np.ndarray) -> float:
    return float(weight @ (cost - least) / max(abs(weight @ cost), 1e-300))


def _least_squares(matrix: Any, rhs: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import lsqr

    return (
        lsqr(matrix, rhs, atol=1e-12, btol=1e-12, iter_lim=5000)[0] if len(rhs) else np.zeros(matrix.shape[1])
    )
