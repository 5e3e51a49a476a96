"""A lower bound on the potential that holds whatever point it is built round.

Price the coupling (12) at λ and the stations' capacities at their queues. By weak duality, the least
potential is at least the sum of what the roads and the market can then reach apart. With tangents below
Beckmann's integrals, the roads' part is a shortest-path problem over the whole network. The market's part
is its Lagrangian dual function. Linear programs suggest the multipliers, and nothing of them is trusted.

The same prices part the generators and batteries from the markets, and so each period's market from the
others. Drivers with a logit reach −spread · ln Σ exp(−cost / spread) each, and a constant.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import xlogy

from jaxeq.equilibrium import Status
from jaxeq.exact.certificate.claim import Claim, DayClaim
from jaxeq.exact.certificate.lagrangian import ROUNDING, Multipliers, dual_value, plant_value, sum_below
from jaxeq.exact.conditions.branch_flow import Power
from jaxeq.exact.conditions.cones import add_tangents, tangents_around
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.market_checks import flow_multipliers
from jaxeq.exact.conditions.market_program import add_utilities, market_program
from jaxeq.exact.conditions.resizing import program_unit, resized, resized_dispatch, within_reach
from jaxeq.exact.conditions.road_arrays import VEHICLES
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.knots import around, offsets, spanning
from jaxeq.exact.programs.lp import solve_lp
from jaxeq.exact.programs.program import DOLLARS, Program

_CONE_RESOLUTION = 0.02  # of the tangents beside the one at the point itself
_UTILITY_RESOLUTION, _UTILITY_REACH = 1e-5, 10.0  # in the case's typical power
_MARGIN = 1e-7  # of the price scale: well above the error in a linear program's multipliers


Range = tuple[np.ndarray, np.ndarray]
"""[prosumers] The least and the most output of their generators and batteries."""


def has_potential(day: Day) -> bool:
    """Whether the potential is least at the equilibrium: all who pay any money weigh time as it does."""
    return not any(
        (traffic.weight[traffic.stops | (day.window > 0) | traffic.toll.any()] != 1).any()
        for traffic in day.traffics
    )


def lower_bound(claim: DayClaim, clock: Clock, good_enough: float) -> float:
    """In dollars, or −∞, for a case that `has_potential`.

    The claim's own prices are tried first. The costlier program runs for a period at a time, the least sharp
    first, until the bound is `good_enough`.
    """
    day, ranges = claim.day, list(zip(*claim.day.plant.output_range(), strict=True))
    rest = [_roads(claim), plant_value(day.plant, claim.given["prices"], claim.replies.multipliers)]
    markets = np.full(day.periods, -np.inf)

    def bound() -> float:
        return sum_below(DOLLARS * day.hours * np.append(rest, markets))

    def improve(t: int, found: Multipliers) -> None:
        markets[t] = max(markets[t], _market(claim.periods[t], ranges[t], found))

    for t, period in enumerate(claim.periods):
        with suppress(NoAnswer):
            improve(t, _from_prices(period, ranges[t], clock))
    for t in np.argsort(markets - list(map(_market_cost, claim.periods))).tolist():
        if bound() >= good_enough:
            break
        try:
            improve(t, _suggest(claim.periods[t], ranges[t], clock))
        except NoAnswer:
            if markets[t] == -np.inf:
                raise
    return bound()


def _most_served(claim: Claim) -> np.ndarray:
    """[stations] No station serves more than its capacity, or than all the EVs."""
    traffic = claim.traffic
    every_ev = traffic.most[traffic.stops].sum() * (1 + ROUNDING * traffic.groups)
    return np.minimum(traffic.station_capacity, every_ev)


def _roads(whole: DayClaim) -> float:
    day, terms = whole.day, []
    # A route's cost is a sum over at most three paths, of which only the payment can be negative.
    payment = max(map(_largest_payment, whole.periods))
    for claim, least in zip(whole.periods, whole.choices.least, strict=True):
        traffic, flows, demand = claim.traffic, np.maximum(claim.flows, 0.0), claim.traffic.demand
        steps = claim.search.graph.vertices + day.periods * day.shifts + traffic.stations
        error = ROUNDING * steps * (np.abs(least) + 2 * payment + day.spread * traffic.elements)
        terms += [
            traffic.delay.integral(flows),
            -traffic.delay.at(flows) * flows,
            demand * (least - error) / traffic.weight,
            # Those with another weight have one choice, so their spread only adds this constant.
            day.spread * (xlogy(demand, VEHICLES * demand) - demand),
            -claim.queues * _most_served(claim),
        ]
    return sum_below(np.concatenate(terms))


def _largest_payment(claim: Claim) -> float:
    traffic = claim.traffic
    per_kwh = np.abs(claim.dispatch.prices).max(initial=0.0) + np.abs(traffic.markup).max(initial=0.0)
    return float(traffic.class_kwh.max() * per_kwh + np.abs(traffic.class_elsewhere).max())


def _market_cost(claim: Claim) -> float:
    """What the market's part is at the claim itself."""
    power, point = claim.power, claim.dispatch
    trade = power.trade_cost(power.imports(point.flow, point.shared_mw)[power.slack])
    return float(
        trade - power.utilities(point.elastic_mw).sum() - point.prices @ (point.charging_mw - point.output_mw)
    )


def _market(claim: Claim, output: Range, found: Multipliers) -> float:
    power, program = claim.power, _priced_market(claim, output, claim.power, 1.0)
    # Where power is free, only multipliers of exactly zero keep unlimited currents from counting.
    cleaned = np.where(np.abs(found.rows) > 10 * _MARGIN * power.price_scale, found.rows, 0.0)
    return max(
        dual_value(power, program, Multipliers(_repaired(power, program, rows), found.cones))
        for rows in (found.rows, cleaned)
    )


def _priced_market(claim: Claim, output: Range, power: Power, unit: float) -> Program:
    """The market, in units of `unit` MW, selling charging less the units' output at the claim's prices."""
    program = market_program(power)
    charging = program.columns["charging_mw"]
    program.cost[charging] = -claim.dispatch.prices
    most = claim.traffic.class_kwh.max() * (claim.traffic.supplier @ _most_served(claim))
    program.lower[charging], program.upper[charging] = -output[1] / unit, (most - output[0]) / unit
    return program


def _from_prices(claim: Claim, output: Range, clock: Clock) -> Multipliers:
    """The claim's prices, with the multipliers of the feeder's flows that fit them best."""
    clock.remaining()
    power, point, unit = claim.power, claim.dispatch, program_unit(claim.power)
    fitted, values = flow_multipliers(power, point)
    drop, cone, rating = (values[fitted.columns[name]] for name in ("voltage_drop", "cone", "rating"))
    program = market_program(power)
    rows = np.zeros(len(program.row_lower))
    rows[program.rows["active_balance"]] = point.bus_prices
    rows[program.rows["reactive_balance"]] = point.bus_reactive_prices
    rows[program.rows["prosumer_balance"]] = point.prices
    rows[program.rows["voltage_drop"]] = -drop * unit
    return Multipliers(rows, (rating > 0) * cone / unit)


def _suggest(claim: Claim, output: Range, clock: Clock) -> Multipliers:
    """The multipliers of a linear model of the market that is finest at the claim."""
    unit = program_unit(claim.power)
    whole, point = Power(resized(claim.power.case, 1 / unit)), resized_dispatch(claim.dispatch, 1 / unit)
    power = within_reach(whole)
    program = _priced_market(claim, output, power, unit)
    columns, rows = program.columns, len(program.row_lower)
    steps = offsets(_UTILITY_RESOLUTION, _UTILITY_REACH)
    knots = around(point.elastic_mw, np.full(power.prosumers, power.power_scale), steps)
    add_utilities(program, power, spanning(knots, power.min_elastic, power.max_elastic))
    add_tangents(program, power, tangents_around(power, point.flow, _CONE_RESOLUTION))
    # A small reward for moving towards a far limit leaves the true cost of doing so safely positive.
    reward = _MARGIN * power.price_scale
    program.cost[columns["elastic_mw"]] -= reward * (power.max_elastic < whole.max_elastic)
    program.cost[columns["squared_voltage"]] -= reward * power.power_scale * np.isinf(power.max_squared)
    solution = solve_lp(program, clock)
    if solution is None:
        raise NoAnswer(Status.INFEASIBLE)
    duals = solution.duals[:rows].copy()
    duals[program.rows["voltage_drop"]] *= unit
    rated = solution.values[columns["squared_current"]] >= power.rating**2 * (1 - 1e-6)
    return Multipliers(duals, rated * solution.duals[program.rows["cone"]] / unit)


def _repaired(power: Power, program: Program, rows: np.ndarray) -> np.ndarray:
    """The multipliers, moved so that no unlimited trade or flow gains from their last digits."""
    near, rows = within_reach(power), rows.copy()
    active, reactive, own = (program.rows[f"{name}_balance"] for name in ("active", "reactive", "prosumer"))
    at_slack = active[power.slack]
    if np.isinf(near.max_import):
        rows[at_slack] = np.minimum(rows[at_slack], power.import_price)
    if np.isinf(near.max_export):
        rows[at_slack] = np.maximum(rows[at_slack], power.export_price)

    # Buses joined by unrated lines of no impedance share their prices: a slack bus's, if one is among them.
    joined = (power.impedance == 0) & np.isinf(near.rating)
    ends = power.start[joined], power.end[joined]
    lines = sparse.coo_array((np.ones(joined.sum()), ends), (power.buses, power.buses))
    node = connected_components(lines, directed=False)[1]
    leader = np.unique(node, return_index=True)[1]
    leader[node[power.slack]] = power.slack
    supplied = np.isin(node, node[np.append(power.slack, power.site[np.isinf(near.max_reactive)])])
    rows[active] = rows[active][leader[node]]
    rows[reactive] = np.where(supplied, 0.0, rows[reactive][leader[node]])

    at_bus = rows[active][power.site]
    rows[own] = np.where(np.isinf(near.max_buy), np.minimum(rows[own], at_bus), rows[own])
    rows[own] = np.where(np.isinf(near.max_sell), np.maximum(rows[own], at_bus), rows[own])
    return rows
