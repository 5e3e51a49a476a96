"""The coupled equilibrium by CVXPY and Clarabel, with routes added until none is cheaper."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from tests.reference.program import Market, Traffic
from tests.reference.routes import Route, cheapest_routes

MAX_ROUNDS = 100
PRICE_TOLERANCE = 1e-7  # $/kWh between two rounds of the time weights' fixed point
# Clarabel's own settings first. In the few solves where it stalls, shorter steps get through.
ATTEMPTS = ({}, {"max_step_fraction": 0.7}, {"max_step_fraction": 0.8, "reduced_tol_feas": 1e-7})


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """The fields of `Equilibrium`, in its units. Without an answer they are None."""

    status: str  # "converged", "infeasible" or "failed"
    iterations: int  # Clarabel's, over all rounds
    solve_time: float  # s, Clarabel's own, over all rounds
    routes: tuple[Route, ...]
    route_flows: np.ndarray | None = None
    route_costs: np.ndarray | None = None  # $, as the driver weighs them
    prices: np.ndarray | None = None
    elastic_mw: np.ndarray | None = None
    shared_mw: np.ndarray | None = None
    charging_mw: np.ndarray | None = None
    curtailed_mw: np.ndarray | None = None
    reactive_mvar: np.ndarray | None = None
    link_flows: np.ndarray | None = None
    link_times: np.ndarray | None = None
    station_flows: np.ndarray | None = None
    queue_min: np.ndarray | None = None
    voltages: np.ndarray | None = None
    bus_prices: np.ndarray | None = None
    bus_reactive_prices: np.ndarray | None = None
    line_mw: np.ndarray | None = None
    line_mvar: np.ndarray | None = None
    squared_currents: np.ndarray | None = None
    import_mw: float | None = None
    utility: float | None = None
    travel_cost: float | None = None
    potential: float | None = None
    relative_gap: float | None = None
    residual: float | None = None
    cone_slack_mva: float | None = None
    relaxation_tight: bool | None = None

    @property
    def converged(self):
        return self.status == "converged"

    def used_routes(self, min_flow=1e-4):
        """The routes that carry traffic: a pruned set to pass to `solve`."""
        return tuple(r for r, flow in zip(self.routes, self.route_flows, strict=True) if flow > min_flow)


def solve(case, *, routes=None, tolerance=1e-12):
    """Solve a case. Given `routes`, use only those; `relative_gap` still looks at the whole network.

    With fixed routes and no time weights this is one call of Clarabel. An EV with time weight α ranks
    routes by time + money / α, which is the program's cost plus (1/α − 1) · money. That term is taken at
    the last prices. The slopes of this map lie between 1 − 1/min α and 1 − 1/max α, which gives the damping.
    """
    traffic, grow = Traffic(case), routes is None
    weights = np.r_[1.0, case.time_weights() if case.drivers.ev_share else []]
    damping = 2 / (1 / weights.min() + 1 / weights.max())
    prices = np.zeros(len(case.prosumers))
    free_costs = traffic.per_minute * (traffic.free + traffic.fixed)
    routes = tuple(_cheapest(traffic, free_costs, prices) if grow else routes)
    effort = {"iterations": 0, "solve_time": 0.0}

    for count in range(MAX_ROUNDS):
        traffic.build(routes, prices)
        market = Market(case, traffic.charging)
        rules = traffic.constraints + market.constraints
        status = run(cp.Problem(cp.Minimize(traffic.cost + market.cost), rules), tolerance, effort)
        if status != "converged":
            # Roads have no hard limit, so one route to each station in reach settles feasibility.
            wider = _union(routes, _cheapest(traffic, free_costs, prices, every_station=True))
            if not grow or wider == routes:
                return Reference(status=status, routes=routes, **effort)
            routes = wider
            continue

        fields = market.read()
        time_costs, drivers = traffic.read(fields["prices"])
        drivers["potential"] += 1000 * float(market.cost.value)
        better, gap = _better_routes(traffic, routes, drivers, time_costs, fields["prices"])
        change = fields["prices"] - prices
        settled = np.ptp(weights) == 0 or np.abs(change).max() < PRICE_TOLERANCE
        if settled and not (grow and better):
            return Reference(status=status, routes=routes, relative_gap=gap, **effort, **fields, **drivers)
        routes = _union(routes, better) if grow else routes
        prices = prices + (damping if count else 1) * change
    return Reference(status="failed", routes=routes, **effort)


def run(problem, tolerance, effort):
    """Call Clarabel and add to `effort`. An answer short of `tolerance` counts if it still meets 1e-8."""
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    settings = dict.fromkeys(names, tolerance) | {f"reduced_{name}": max(tolerance, 1e-8) for name in names}
    for attempt in ATTEMPTS:
        with warnings.catch_warnings(), np.errstate(invalid="ignore"):  # a fractional power of -1e-15
            warnings.filterwarnings("ignore", "Solution may be inaccurate|Power atom")
            try:
                problem.solve(solver=cp.CLARABEL, warm_start=False, **settings | attempt)
            except cp.SolverError:
                continue
        effort["iterations"] += problem.solver_stats.num_iters
        effort["solve_time"] += problem.solver_stats.solve_time
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return "converged"
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return "infeasible"
    return "failed"


def _cheapest(traffic, time_costs, prices, *, every_station=False):
    """Each group's cheapest route, with its cost."""
    links, stations = np.split(time_costs, [traffic.links])
    bills = traffic.money(prices)[traffic.links :]
    return dict(cheapest_routes(traffic.case, links, stations, bills, every_station=every_station))


def _better_routes(traffic, routes, drivers, time_costs, prices):
    """The routes that beat all of their group's in the set, and the Wardrop gap."""
    cheapest = _cheapest(traffic, time_costs, prices)
    least = {(route.pair, route.station >= 0): cost for route, cost in cheapest.items()}
    groups = [(route.pair, route.station >= 0) for route in routes]
    flows, costs = drivers["route_flows"], drivers["route_costs"]
    excess = costs - [least[group] for group in groups]
    served = {group for group, relative in zip(groups, excess / costs, strict=True) if relative < 1e-11}
    better = [route for route in cheapest if (route.pair, route.station >= 0) not in served]
    return better, (flows @ excess) / (flows @ costs)


def _union(routes, more):
    return tuple(dict.fromkeys([*routes, *more]))
