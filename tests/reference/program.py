"""The game's convex program in CVXPY, for one set of routes. Power is in MW and money in thousands of $."""

import cvxpy as cp
import numpy as np
from scipy import sparse

TIGHT_MVA = 1e-5


def column(items, name):
    """One attribute of every prosumer or station."""
    return np.array([getattr(item, name) for item in items], dtype=float)


def scatter(rows, size):
    """[size, len(rows)] The matrix that adds entry k of a vector to row rows[k]; -1 drops the entry."""
    rows = np.asarray(rows, dtype=int)
    kept = np.flatnonzero(rows >= 0)
    return sparse.csr_array((np.ones(len(kept)), (rows[kept], kept)), shape=(size, len(rows)))


def bounded(lower, upper, constraints):
    """A vector between bounds. Entries with equal bounds are constants, which keeps an interior."""
    lower, upper = np.broadcast_arrays(lower, upper)
    free = np.flatnonzero(lower < upper)
    constant = np.where(lower < upper, 0.0, lower)
    if not free.size:
        return cp.Constant(constant)
    variable = cp.Variable(free.size)
    for sign, bound in ((-1, lower[free]), (1, upper[free])):
        if (finite := np.flatnonzero(np.isfinite(bound))).size:
            constraints.append(sign * variable[finite] <= sign * bound[finite])
    return scatter(free, len(lower)) @ variable + constant


class Traffic:
    """Route flows and Beckmann's objective. Links and stations are both `arcs`, links first.

    An arc takes `free + rise · (flow / capacity) ** power` minutes.
    """

    def __init__(self, case):
        roads, network, stations = case.roads, case.roads.network, case.stations
        self.case, self.links = case, len(network.tail)
        minutes, flat = network.free_flow_time * roads.minutes_per_unit, network.power == 0
        self.fixed = np.r_[roads.fixed_time * roads.minutes_per_unit, np.zeros(len(stations))]
        self.free = np.r_[minutes * (1 + network.b * flat), column(stations, "service_min")]
        self.rise = np.r_[minutes * network.b * ~flat, column(stations, "max_wait_min")]
        self.power = np.r_[network.power, np.full(len(stations), 3.0)]
        self.capacity = np.r_[network.capacity, column(stations, "capacity")]
        self.tolls = np.zeros(len(self.free))
        if roads.link_toll is not None:
            self.tolls[: self.links] = roads.link_toll
        self.per_minute = case.drivers.value_of_time / 60

    def build(self, routes, last_prices):
        """Set `cost`, `constraints` and `charging`. The time weights' term is taken at `last_prices`."""
        case, drivers = self.case, self.case.drivers
        pair = np.array([route.pair for route in routes])
        station = np.array([route.station for route in routes])
        electric = station >= 0
        arcs = [(*r.links, self.links + r.station) if r.station >= 0 else r.links for r in routes]
        starts = np.cumsum([0, *map(len, arcs)])
        self.uses = sparse.csc_array(
            (np.ones(starts[-1]), np.concatenate(arcs), starts), (len(self.free), len(arcs))
        )
        self.weights = np.where(electric, case.time_weights()[pair], 1.0)
        trips = case.roads.trips.flow[pair] * case.roads.demand_scale
        self.demand = trips * np.where(electric, drivers.ev_share, 1 - drivers.ev_share)
        groups, group = np.unique(2 * pair + electric, return_inverse=True)

        self.shares = cp.Variable(len(routes), nonneg=True)
        self.loading = cp.Variable(len(self.free))  # flow / capacity
        loads = sparse.diags_array(1 / self.capacity) @ self.uses @ sparse.diags_array(self.demand)
        self.station_limit = self.loading[self.links :] <= 1
        self.constraints = [
            scatter(group, len(groups)) @ self.shares == 1,
            self.loading == loads @ self.shares,
        ]
        self.constraints += [self.station_limit] if case.stations else []

        linear = (self.per_minute * (self.free + self.fixed) + self.tolls) * self.capacity
        cost = linear @ self.loading
        area = self.per_minute * self.rise * self.capacity / (self.power + 1)
        rising = (area > 0) & (self.uses.sum(axis=1) > 0)
        for power in np.unique(self.power[rising]):
            chosen = np.flatnonzero(rising & (self.power == power))
            cost += area[chosen] @ cp.power(self.loading[chosen], power + 1)
        weighted = (1 / self.weights - 1) * (self.money(last_prices) @ self.uses)
        self.cost = (cost + (weighted * self.demand) @ self.shares) / 1000

        owners = np.r_[np.full(self.links, -1), case.station_owners()]
        draws = scatter(owners, len(case.prosumers)) @ sparse.diags_array(self.capacity)
        self.charging = (draws * drivers.charge_kwh / 1000) @ self.loading

    def money(self, prices):
        """[arcs] The toll or the charging bill, $."""
        bills = self.case.drivers.charge_kwh * prices[self.case.station_owners()]
        return self.tolls + np.r_[np.zeros(self.links), bills]

    def minutes(self, flows):
        """[arcs] The delay, without the weighted toll and length and without the queue."""
        return self.free + self.rise * (flows / self.capacity) ** self.power

    def read(self, prices):
        """The drivers' fields of the solved program, and [arcs] the $ of time that each costs."""
        route_flows = self.demand * np.maximum(self.shares.value, 0)
        flows, queue = self.uses @ route_flows, np.zeros(len(self.free))
        if self.case.stations:
            queue[self.links :] = 1000 * self.station_limit.dual_value / self.capacity[self.links :]
        minutes = self.minutes(flows)
        time_costs = self.per_minute * (minutes + self.fixed) + queue
        mean_minutes = self.free + self.fixed + (minutes - self.free) / (self.power + 1)
        return time_costs, {
            "route_flows": route_flows,
            "route_costs": self.weights * (time_costs @ self.uses) + self.money(prices) @ self.uses,
            "link_flows": flows[: self.links],
            "link_times": minutes[: self.links],
            "station_flows": flows[self.links :],
            "queue_min": queue[self.links :] / self.per_minute,
            "charging_mw": self.charging.value,
            "travel_cost": flows @ (time_costs + self.money(prices)),
            "potential": flows @ (self.per_minute * mean_minutes + self.tolls),
        }


class Market:
    """Prosumers and branch flow (2) on a base of 1 MVA. Each line keeps the direction that its file gives."""

    def __init__(self, case, charging):
        self.case, self.constraints = case, []
        self._add_prosumers(charging)
        self._add_substation()
        self._add_feeder()
        self.cost = self.trade_cost - self.utility

    def _add_prosumers(self, charging):
        def each(name):
            return column(self.case.prosumers, name)

        rules = self.constraints
        self.elastic = bounded(each("min_elastic_mw"), each("max_elastic_mw"), rules)
        self.shared = bounded(-each("max_sell_mw"), each("max_buy_mw"), rules)
        self.curtailed = bounded(0.0, each("renewable_mw") * each("curtailable"), rules)
        self.reactive = bounded(-each("reactive_mvar"), each("reactive_mvar"), rules)
        demand = self.elastic + charging + each("fixed_mw")
        self.balance = demand - self.shared + self.curtailed == each("renewable_mw")
        rules.append(self.balance)
        self.utility = each("utility") @ self.elastic
        if (curved := np.flatnonzero(each("utility_slope"))).size:
            self.utility -= (each("utility_slope")[curved] / 2) @ cp.square(self.elastic[curved])

    def _add_substation(self):
        terms, none = self.case.substation, np.zeros(self.case.grid.network.slack.sum())
        bought = bounded(none, 0.0 if terms.import_price is None else terms.max_import_mw, self.constraints)
        sold = bounded(none, 0.0 if terms.export_price is None else terms.max_export_mw, self.constraints)
        self.imported = bought - sold
        self.trade_cost = (terms.import_price or 0) * cp.sum(bought) - (terms.export_price or 0) * cp.sum(
            sold
        )

    def _add_feeder(self):
        feeder, rules = self.case.grid.network, self.constraints
        live, base = feeder.in_service, feeder.base_mva
        position = {bus: j for j, bus in enumerate(feeder.bus.tolist())}

        def at(buses):
            return scatter([position[bus] for bus in buses], len(position))

        start, end, slack = at(feeder.from_bus[live]), at(feeder.to_bus[live]), at(feeder.bus[feeder.slack])
        homes = at([prosumer.bus for prosumer in self.case.prosumers])
        r, x = feeder.resistance[live] / base, feeder.reactance[live] / base
        half, turns = feeder.charging[live] * base / 2, feeder.tap[live] ** -2.0
        lower, upper = self.case.voltage_limits()

        self.v = v = bounded(lower**2, upper**2, rules)
        self.current = ell = bounded(-np.inf, feeder.rating_mva[live] ** 2, rules)
        self.p, self.q = p, q = cp.Variable(len(r)), cp.Variable(len(r))
        self.sending = sending = cp.multiply(turns, start.T @ v)
        shunt_mvar = feeder.shunt_mvar + start @ (half * turns) + end @ half
        active_out = start @ p - end @ (p - cp.multiply(r, ell)) + cp.multiply(feeder.shunt_mw, v)
        reactive_out = start @ q - end @ (q - cp.multiply(x, ell)) - cp.multiply(shunt_mvar, v)
        self.active = active_out + homes @ self.shared - slack @ self.imported == -feeder.load_mw
        self.others = np.flatnonzero(~feeder.slack)
        self.reactive_balance = (reactive_out - homes @ self.reactive + feeder.load_mvar)[self.others] == 0
        drop = 2 * (cp.multiply(r, p) + cp.multiply(x, q)) - cp.multiply(r**2 + x**2, ell)
        cone = cp.SOC(ell + sending, cp.vstack([2 * p, 2 * q, ell - sending]), axis=0)
        rules += [self.active, self.reactive_balance, end.T @ v == sending - drop, cone]

    def read(self):
        """The market's fields of the solved program."""
        feeder = self.case.grid.network
        lines = scatter(np.flatnonzero(feeder.in_service), len(feeder.in_service))
        impedance = np.hypot(feeder.resistance, feeder.reactance) @ lines / feeder.base_mva
        p, q, ell = self.p.value, self.q.value, self.current.value
        slack = (impedance * (ell - (p**2 + q**2) / self.sending.value)).max()
        return {
            "prices": self.balance.dual_value,
            "elastic_mw": self.elastic.value,
            "shared_mw": self.shared.value,
            "curtailed_mw": self.curtailed.value,
            "reactive_mvar": self.reactive.value,
            "voltages": np.sqrt(self.v.value),
            "bus_prices": self.active.dual_value,
            "bus_reactive_prices": scatter(self.others, len(feeder.bus)) @ self.reactive_balance.dual_value,
            "line_mw": lines @ p,
            "line_mvar": lines @ q,
            "squared_currents": lines @ ell / feeder.base_mva**2,
            "import_mw": self.imported.value.sum(),
            "utility": 1000 * float(self.utility.value),
            "residual": max(np.max(rule.violation()) for rule in self.constraints),
            "cone_slack_mva": slack,
            "relaxation_tight": bool(slack <= TIGHT_MVA),
        }
