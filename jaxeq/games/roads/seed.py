"""First routes, from a few rounds of shortest paths and descent on the host."""

import numpy as np

from jaxeq.games.parameters import RoadParameters, in_lane
from jaxeq.games.roads.day_settling import DaySettling
from jaxeq.games.roads.graph import Costs, RoadGraph
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.games.roads.routes import RouteSet
from jaxeq.games.roads.settling import Settling
from jaxeq.native.library import kernels

_ROUNDS = 5  # of shortest paths
_MOVES = 4  # of drivers, in each round
_FEW_CHOICES = 1024  # EV groups times stations, up to which each group gets a route through each station
_FEW_LINKS = 300


def is_city(graph: RoadGraph) -> bool:
    """Whether the drivers are better settled by the native kernel than by Newton's method."""
    return kernels() is not None and not (_has_few_choices(graph) and len(graph.tail) <= _FEW_LINKS)


def _has_few_choices(graph: RoadGraph) -> bool:
    return graph.pairs * max(graph.stations, 8) <= _FEW_CHOICES


def seed_day(model: RoadModel, p: RoadParameters) -> tuple[RouteSet, float]:
    """`seed_routes` for a lane a period. A small network's come from its quietest and its busiest period."""
    if not is_city(model.graph):
        order = np.argsort(p.demand_scale, kind="stable")
        seeds = [seed_routes(model, in_lane(p, lane)) for lane in dict.fromkeys(order[[-1, 0]])]
        return RouteSet.join([routes for routes, _ in seeds]).normalised(), seeds[0][1]
    drivers = DaySettling(model, p)
    drivers.run(1e-3, _ROUNDS // 2)
    return drivers.routes(), float(drivers.each("trip_cost").max())


def seed_routes(model: RoadModel, p: RoadParameters) -> tuple[RouteSet, float]:
    """Routes with rough shares, and the typical cost of a trip. Prices are not known yet, so are left out."""
    if is_city(model.graph):
        drivers = Settling(model, p)
        drivers.run(1e-3, _ROUNDS // 2)
        return drivers.routes(), drivers.trip_cost
    graph, links, stations = model.graph, model.links, model.stations
    count, demand, per_minute = len(graph.tail), graph.demand(p), p.value_of_time[0] / 60

    def costs_at(flows: np.ndarray) -> Costs:
        link_flows, station_flows = flows[:count, None], flows[count:, None]
        crowding = 1 + 10 * np.maximum(station_flows / p.station_capacity - 0.7, 0)  # stands in for the queue
        station_min = (stations.time(station_flows, p.station_capacity) + 1) * crowding
        link_min = links.time(link_flows, p.link_capacity) + model.fixed_min
        return Costs(
            per_minute * link_min[:, 0],
            p.link_toll[:, 0],
            per_minute * station_min[:, 0],
            np.zeros(graph.stations),
        )

    def uphill(flows: np.ndarray, direction: np.ndarray) -> bool:
        costs = costs_at(flows)
        return np.concatenate([costs.link_time + costs.link_money, costs.station_time]) @ direction > 0

    def improve(routes: RouteSet, patience: float) -> tuple[RouteSet, Costs, float]:
        """Move drivers to their group's cheapest route: all of those who would save `patience` dollars."""
        incidence, share, weight = routes.incidence(count).T, routes.share, demand[routes.group]

        def flows_of(share: np.ndarray) -> np.ndarray:
            flow = weight * share
            return np.concatenate(
                [incidence @ flow, np.bincount(routes.station + 1, flow, graph.stations + 1)[1:]]
            )

        flows = flows_of(share)
        for _ in range(_MOVES):
            cost = graph.route_costs(routes, costs_at(flows))
            cheapest = routes.first_by_group(cost)
            change = -share * np.minimum((cost - cost[cheapest][routes.group]) / patience, 1)
            change[cheapest] = -np.bincount(routes.group, change)
            direction, length = flows_of(change), 1.0
            if uphill(flows + direction, direction):
                length = 0.5
                for halving in range(2, 10):
                    length += 0.5**halving * (-1 if uphill(flows + length * direction, direction) else 1)
            share, flows = share + length * change, flows + length * direction
            patience /= 1.5 * length
        return routes.with_shares(share), costs_at(flows), patience

    least, routes = graph.shortest_routes(costs_at(np.zeros(count + graph.stations)))
    trip_cost = float(np.average(least, weights=demand + 1e-9 * graph.trips)) or 1.0
    routes, costs, patience = improve(routes.with_shares(np.ones(len(routes))), trip_cost)
    for _ in range(_ROUNDS):
        routes = graph.extend(routes.select(np.flatnonzero(routes.share > 1e-4)), costs)
        routes, costs, patience = improve(routes.normalised(), min(4 * patience, trip_cost))

    if _has_few_choices(graph):
        for only in np.where(np.eye(graph.stations), costs.station_time, np.inf):
            routes = RouteSet.join([routes, graph.shortest_routes(costs._replace(station_time=only))[1]])
        routes = with_near_ties(graph, routes, costs, np.linspace(0.05, 0.4, 24), most=max(256, len(routes)))
    return routes, trip_cost


def with_near_ties(
    graph: RoadGraph, routes: RouteSet, costs: Costs, spreads: np.ndarray, most: int
) -> RouteSet:
    """Add the routes that are shortest when times are jolted by each relative spread, up to `most` routes."""
    random = np.random.default_rng(0)
    for spread in spreads:
        links, stations = (
            time * random.lognormal(0, spread, len(time)) for time in (costs.link_time, costs.station_time)
        )
        links = np.maximum(links, -costs.link_money / graph.time_weight.min())  # No cost may be negative.
        wider = RouteSet.join(
            [routes, graph.shortest_routes(costs._replace(link_time=links, station_time=stations))[1]]
        )
        if len(wider) > most:
            break
        routes = wider
    return routes
