"""Classes of drivers over periods: what each may choose, and their part of the convex program.

A *pool* is the drivers of one class and pair who travel in one period, wherever in the day they belong.
Under a logit it is split by station too, as each station is then a choice of its own. Routes carry a pool's
flow, and *moves* fill the pools from each period's own demand.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from tests.reference.program import Traffic, scatter
from tests.reference.routes import Graph, Route, Search

ANY = -2  # in place of a station, for a pool that is not split


class Kind(NamedTuple):
    """A class in one period, with its defaults filled in."""

    electric: bool
    stops: bool
    demand: np.ndarray  # [pairs] veh/h
    weights: np.ndarray  # [pairs] its value of time over the drivers'
    kwh: float
    reach: float
    elsewhere: float | None  # $ a vehicle
    max_shift: float
    shift_cost: float
    spread: float


class Way(NamedTuple):
    """A route of one class in one period."""

    kind: int
    period: int
    route: Route


def kinds(case):
    """The classes of a one-period case. Those that a fuel has by default follow the stated ones."""
    drivers, trips = case.drivers, case.roads.trips.flow * case.roads.demand_scale

    def kind(electric, stated=None):
        def own(name, default):
            return default if getattr(stated, name, None) is None else getattr(stated, name)

        stops = electric and own("charge_kwh", 1.0) > 0
        kwh, price = own("charge_kwh", drivers.charge_kwh) * stops, own("elsewhere_price", None)
        weight = own("value_of_time", drivers.value_of_time) / drivers.value_of_time
        return Kind(
            electric=electric,
            stops=stops,
            demand=trips * own("share", 1.0) * (drivers.ev_share if electric else 1 - drivers.ev_share),
            weights=weight * (case.time_weights() if electric else np.ones(len(trips))),
            kwh=kwh,
            reach=own("reach", np.inf),
            elsewhere=price * kwh if stops and price is not None else None,
            max_shift=own("max_shift_hours", 0.0),
            shift_cost=own("shift_cost", 0.0),
            spread=own("choice_spread", 0.0),
        )

    stated = [kind(each.electric, each) for each in case.classes]
    return stated + [kind(fuel) for fuel in (False, True) if all(k.electric != fuel for k in stated)]


def station_distances(case):
    """[pairs, stations] The length of the shortest road from the origin."""
    graph = Graph(case)
    by_length = Search(graph, case.roads.network.length.astype(float))
    from_origin = by_length.distance[by_length.row[graph.origin]]
    distance = np.full((len(from_origin), len(case.stations)), np.inf)
    for c, before, _, _ in graph.gates:
        distance[:, c] = np.minimum(distance[:, c], from_origin[:, before])
    return distance


class Fleet:
    """All drivers of all periods. Costs in the program are a driver's own over his time weight."""

    def __init__(self, cases, hours):
        self.cases, self.hours, self.graph = cases, hours, Graph(cases[0])
        self.roads, self.kinds = [Traffic(case) for case in cases], [kinds(case) for case in cases]
        self.links, self.arcs = self.roads[0].links, len(self.roads[0].free)
        self.owners, self.prosumers = cases[0].station_owners(), len(cases[0].prosumers)
        self.markups = np.array([[s.markup for s in case.stations] for case in cases])
        self.distance = station_distances(cases[0])
        self.split = np.array([[kind.spread > 0 for kind in row] for row in self.kinds]).any(axis=0)
        self.demand = np.array(
            [[kind.demand for kind in row] for row in self.kinds]
        )  # [periods, kinds, pairs]
        self.weights = np.array([[kind.weights for kind in row] for row in self.kinds])
        self.unit = self.demand.max(axis=0)  # [kinds, pairs] the veh/h that the program counts as one
        moving = [kind.max_shift >= hours for kind in self.kinds[0]]
        if np.ptp(self.weights[:, moving], axis=0).any():
            raise NotImplementedError("the time weight of a class that shifts differs by period")

    def free_costs(self):
        """[periods, arcs] $ of time on empty roads."""
        return np.array([roads.per_minute * (roads.free + roads.fixed) for roads in self.roads])

    def pool(self, way):
        """The pool that a way serves."""
        return way.kind, way.route.pair, way.period, way.route.station if self.split[way.kind] else ANY

    def cheapest(self, time_costs, prices):
        """The cheapest way of each class, pair, period and station, with its cost as the driver weighs it."""
        found = {}
        for t, roads in enumerate(self.roads):
            searches, tolls = {}, roads.tolls[: self.links]
            for k, pair in np.argwhere(self.unit > 0).tolist():
                kind = self.kinds[t][k]
                weight = kind.weights[pair]
                if weight not in searches:
                    search = Search(self.graph, weight * time_costs[t, : self.links] + tolls)
                    waits = weight * time_costs[t, self.links :]
                    searches[weight] = search, search.gate_costs(waits) if self.graph.gates else None
                search, through = searches[weight]
                direct = search.direct_costs()[pair] + (kind.elsewhere or 0.0)
                if (not kind.stops or kind.elsewhere is not None) and np.isfinite(direct):
                    found[Way(k, t, search.route(pair))] = direct
                for gate, (c, *_) in enumerate(self.graph.gates if kind.stops else ()):
                    if self.distance[pair, c] <= kind.reach * (1 + 1e-9) and np.isfinite(through[pair, gate]):
                        bill = kind.kwh * (prices[t, self.owners[c]] + self.markups[t, c])
                        found[Way(k, t, search.route(pair, gate))] = through[pair, gate] + bill
        return found

    def build(self, ways, last_prices):
        """Set `cost`, `constraints` and `charging`. Unequal weights are made up for at `last_prices`."""
        self.ways, periods = ways, len(self.cases)
        self.kind, self.period, pair, self.station = np.array(
            [(way.kind, way.period, way.route.pair, way.route.station) for way in ways]
        ).T
        self.weight, self.size = self.weights[self.period, self.kind, pair], self.unit[self.kind, pair]
        arcs = [(*r.links, self.links + r.station) if r.station >= 0 else r.links for *_, r in ways]
        counts = list(map(len, arcs))
        rows = np.concatenate(arcs) + np.repeat(self.period, counts) * self.arcs
        self.uses = sparse.csc_array(
            (np.ones(len(rows)), rows, np.cumsum([0, *counts])), (periods * self.arcs, len(ways))
        )
        own, stops = [self.kinds[way.period][way.kind] for way in ways], self.station >= 0
        kwh = np.array([kind.kwh for kind in own])
        self.fees = np.concatenate([roads.tolls for roads in self.roads]) @ self.uses
        self.fees[stops] += kwh[stops] * self.markups[self.period[stops], self.station[stops]]
        self.fees[~stops] += np.array([kind.elsewhere or 0.0 for kind in own])[~stops]
        supplier = np.where(stops, self.period * self.prosumers + np.append(self.owners, 0)[self.station], -1)
        self.kwh = scatter(supplier, periods * self.prosumers) @ sparse.diags_array(kwh)

        self.shares, self.constraints = cp.Variable(len(ways), nonneg=True), []
        flows = cp.multiply(self.size, self.shares)
        self.charging = cp.reshape(self.kwh @ flows / 1000, (periods, self.prosumers), order="C")
        cost = self._add_delays(flows) + self._add_moves() + (self.fees / self.weight) @ flows
        if (self.weight[stops] != 1).any():
            cost += last_prices @ ((self.kwh @ sparse.diags_array(1 / self.weight - 1)) @ flows)
        self.cost = cost / 1000

    def _each_arc(self, name):
        return np.concatenate([getattr(roads, name) for roads in self.roads])

    def _add_delays(self, flows):
        """Beckmann's objective in $ an hour, and the stations' capacities."""
        capacity, power = self._each_arc("capacity"), self._each_arc("power")
        per_minute = np.repeat([roads.per_minute for roads in self.roads], self.arcs)
        loading = cp.Variable(len(capacity))
        self.constraints.append(loading == sparse.diags_array(1 / capacity) @ self.uses @ flows)
        self.stations = np.flatnonzero(np.arange(len(capacity)) % self.arcs >= self.links)
        if self.stations.size:
            self.station_limit = loading[self.stations] <= 1
            self.constraints.append(self.station_limit)
        cost = (self.free_costs().ravel() * capacity) @ loading
        area = per_minute * self._each_arc("rise") * capacity / (power + 1)
        rising = (area > 0) & (self.uses.sum(axis=1) > 0)
        for value in np.unique(power[rising]):
            chosen = np.flatnonzero(rising & (power == value))
            cost += area[chosen] @ cp.power(loading[chosen], value + 1)
        return cost

    def _add_moves(self):
        """Meet each period's demand from the pools in its reach. Returns the costs of shifts and spreads."""
        pools = {pool: row for row, pool in enumerate(dict.fromkeys(map(self.pool, self.ways)))}
        within = {}
        for pool in pools:
            within.setdefault(pool[:2], []).append(pool)
        fixed, moves, wanted = np.zeros(len(pools)), [], []
        self.pools, self.staying = pools, np.zeros((len(pools), len(self.cases)))
        for s, k, pair in np.argwhere(self.demand > 0).tolist():
            kind, unit = self.kinds[s][k], self.unit[k, pair]
            apart = {pool: abs(pool[2] - s) * self.hours for pool in within.get((k, pair), ())}
            near = [pool for pool, hours in apart.items() if hours <= kind.max_shift * (1 + 1e-9)]
            if not near:
                raise LookupError("some drivers have no choice at all")
            if len(near) == 1 and not apart[near[0]] and not kind.spread:
                fixed[pools[near[0]]] += kind.demand[pair] / unit
                self.staying[pools[near[0]], s] = kind.demand[pair]
                continue
            own = s, len(wanted), kind.demand[pair], unit, kind.weights[pair], kind.spread
            moves += [(pools[pool], *own, kind.shift_cost * apart[pool]) for pool in near]
            wanted.append(1.0)
        carried = scatter([pools[self.pool(way)] for way in self.ways], len(pools)) @ self.shares
        self.moves = None
        if not moves:
            self.constraints.append(carried == fixed)
            return 0.0
        pool, period, group, self.moving, unit, weight, self.spread, self.shift = np.array(moves).T
        self.moved_from = pool.astype(int), period.astype(int)
        self.moves = cp.Variable(len(moves), nonneg=True)  # shares of a period's own demand
        arriving = scatter(pool, len(pools)) @ cp.multiply(self.moving / unit, self.moves)
        self.constraints += [carried == fixed + arriving, scatter(group, len(wanted)) @ self.moves == 1]
        cost = (self.moving * self.shift / weight) @ self.moves
        if (logit := np.flatnonzero(self.spread)).size:
            cost -= (self.moving * self.spread / weight)[logit] @ cp.entr(self.moves[logit])
        return cost

    def read(self, prices):
        """[periods, arcs] $ of time, [ways] their costs as drivers weigh them, and the drivers' fields."""
        periods, way_flows = len(self.cases), self.size * np.maximum(self.shares.value, 0)
        flows, queues = (self.uses @ way_flows).reshape(periods, -1), np.zeros(periods * self.arcs)
        if self.stations.size:
            capacity = self._each_arc("capacity")[self.stations]
            queues[self.stations] = 1000 * self.station_limit.dual_value / capacity
        queues, per_minute = queues.reshape(periods, -1), np.array([[r.per_minute] for r in self.roads])
        minutes = np.array([roads.minutes(x) for roads, x in zip(self.roads, flows, strict=True)])
        free, fixed, power = (
            self._each_arc(name).reshape(periods, -1) for name in ("free", "fixed", "power")
        )
        time_costs = per_minute * (minutes + fixed) + queues
        money = self.fees + prices.ravel() @ self.kwh
        shifts, entropy, origins = 0.0, 0.0, self.staying.copy()
        if self.moves is not None:
            moved = self.moving * np.maximum(self.moves.value, 1e-300)
            shifts, entropy = self.shift @ moved, self.spread @ (moved * (np.log(moved) - 1))
            np.add.at(origins, self.moved_from, moved)
        origins /= np.maximum(origins.sum(axis=1, keepdims=True), 1e-300)
        beckmann = (flows * per_minute * (free + fixed + (minutes - free) / (power + 1))).sum()
        by_class = np.zeros((periods, len(self.unit), len(self.owners) + 1))  # Last, those who do not stop.
        np.add.at(by_class, (self.period, self.kind, self.station), way_flows)
        fields = {
            "link_flows": flows[:, : self.links],
            "link_times": minutes[:, : self.links],
            "station_flows": flows[:, self.links :],
            "queue_min": (queues / per_minute)[:, self.links :],
            "charging_mw": self.charging.value,
            "class_station_flows": by_class[..., :-1],
            "elsewhere_flows": by_class[..., -1] * [kind.stops for kind in self.kinds[0]],
            "travel_cost": self.hours * ((flows * time_costs).sum() + money @ way_flows + shifts),
            "potential": self.hours * (beckmann + self.fees @ way_flows + shifts + entropy),
            "route_flows": way_flows,
            "own_periods": origins[[self.pools[self.pool(way)] for way in self.ways]],
        }
        return time_costs, self.weight * (time_costs.ravel() @ self.uses) + money, fields
