"""The market's conditions, measured on a point's own numbers with the true cones and utilities."""

from collections.abc import Callable
from dataclasses import fields

import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.exact.conditions.branch_flow import Flow, Power
from jaxeq.exact.conditions.finding import Finding, largest, outside, worst
from jaxeq.exact.conditions.market_program import Dispatch
from jaxeq.exact.conditions.resizing import FAR, program_unit, resized, resized_dispatch
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.lp import solve_lp
from jaxeq.exact.programs.program import Program, Term, gather

REACH = 10.0
"""How far a prosumer may deviate, in the case's typical power: all its load and output."""


def market_findings(power: Power, point: Dispatch) -> list[Finding]:
    """Feasibility, then each player's optimality. The last is the operator's, under the cone model."""
    return [
        *_balances(power, point),
        *_limits(power, point),
        *_prosumers(power, point),
        *_operator(power, point),
    ]


def regrets(power: Power, point: Dispatch) -> np.ndarray:
    """[prosumers] What each could gain at its price by another elastic load and curtailment, in $1,000."""
    price, elastic, reach = point.prices, point.elastic_mw, REACH * power.power_scale
    margin, curved = power.utility - price, power.slope > 0
    wanted = np.where(curved, margin / np.where(curved, power.slope, 1.0), elastic + np.sign(margin) * reach)
    best = np.clip(np.clip(wanted, elastic - reach, elastic + reach), power.min_elastic, power.max_elastic)
    by_load = power.utilities(best) - power.utilities(elastic) - price * (best - elastic)
    by_curtailing = price * (point.curtailed_mw - np.where(price < 0, power.max_curtailed, 0.0))
    return np.maximum(by_load + by_curtailing, 0.0)


def _balances(power: Power, point: Dispatch) -> list[Finding]:
    flow, feeder, inner = point.flow, power.feeder, ~power.feeder.slack
    active = power.imports(flow, point.shared_mw) * inner
    injected = gather(power.site, power.buses) @ point.reactive_mvar
    reactive = (feeder.load_mvar - injected - flow.apply(power.reactive_balance)) * inner
    supply = power.renewable - point.curtailed_mw + point.shared_mw + point.output_mw
    own = supply - point.elastic_mw - power.fixed - point.charging_mw
    drop, beyond = flow.apply(power.voltage_drop), np.maximum(-power.cone_slack(flow), 0.0)
    unit = power.power_scale

    def off(name: str, error: np.ndarray, scale: float, place: Callable[[int], str], what: str) -> Finding:
        return worst(name, error / scale, lambda k: f"{place(k)} {what.format(abs(error[k]))}")

    return [
        off("active_balance", active, unit, power.bus_name, "is out of balance by {:.3g} MW"),
        off("reactive_balance", reactive, unit, power.bus_name, "is out of balance by {:.3g} Mvar"),
        off("voltage_drop", drop, 1.0, power.line_name, "misses its drop in squared voltage by {:.3g} p.u."),
        off("cone", beyond, unit, power.line_name, "has {:.3g} MVA less loss than its flow causes"),
        off("prosumer_balance", own, unit, power.prosumer_name, "is out of balance by {:.3g} MW"),
    ]


def _limits(power: Power, point: Dispatch) -> list[Finding]:
    flow, unit = point.flow, power.power_scale
    voltages = np.sqrt(np.maximum(flow.squared_voltage, 0.0))
    volts = outside(voltages, np.sqrt(power.min_squared), np.sqrt(power.max_squared))
    current = np.sqrt(np.maximum(flow.squared_current, power.true_current(flow)))
    over = outside(current, 0.0, power.rating)
    trade = outside(power.imports(flow, point.shared_mw)[power.slack], -power.max_export, power.max_import)

    def own(what: str, values: np.ndarray, lower: np.ndarray | float, upper: np.ndarray) -> Finding:
        by = outside(values, lower, upper)
        return worst(
            "prosumer_limits",
            by / unit,
            lambda i: f"the {what} of {power.prosumer_name(i)} is {by[i]:.3g} beyond its range",
        )

    return [
        worst("voltage_limits", volts, lambda b: f"{power.bus_name(b)} is {volts[b]:.3g} p.u. out of range"),
        worst("line_ratings", over / unit, lambda k: f"{power.line_name(k)} is {over[k]:.3g} MVA overloaded"),
        worst(
            "substation_limits",
            trade / unit,
            lambda k: f"{power.bus_name(power.slack[k])} trades {trade[k]:.3g} MW more than it may",
        ),
        largest(
            own("elastic_mw", point.elastic_mw, power.min_elastic, power.max_elastic),
            own("shared_mw", point.shared_mw, -power.max_sell, power.max_buy),
            own("curtailed_mw", point.curtailed_mw, 0.0, power.max_curtailed),
            own("reactive_mvar", point.reactive_mvar, -power.max_reactive, power.max_reactive),
        ),
    ]


def _urge(power: Power, gain: np.ndarray, price: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The smaller of a marginal gain and the room, `up` or `down`, to pursue it. Both are scaled."""
    room = np.maximum(np.where(gain > 0, up, down), 0.0) / power.power_scale
    return np.minimum(np.abs(gain) / _price_units(power, price), room)


def _price_units(power: Power, prices: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(prices), power.price_scale)


def _prosumers(power: Power, point: Dispatch) -> list[Finding]:
    price, elastic, curtailed, name = point.prices, point.elastic_mw, point.curtailed_mw, power.prosumer_name
    marginal, regret = power.utility - power.slope * elastic, regrets(power, point)
    span = np.clip(power.max_elastic - power.min_elastic, power.power_scale, REACH * power.power_scale)
    load = _urge(power, marginal - price, price, power.max_elastic - elastic, elastic - power.min_elastic)
    waste = _urge(power, -price, price, power.max_curtailed - curtailed, curtailed)
    return [
        worst(
            "prosumer_regret",
            regret / (_price_units(power, price) * span),
            lambda i: f"{name(i)} could gain ${regret[i] * 1e3:.3g} at its price",
        ),
        largest(
            worst(
                "prosumer_margins",
                load,
                lambda i: (
                    f"{name(i)} has the price {price[i]:.6g} but the marginal utility {marginal[i]:.6g}"
                ),
            ),
            worst(
                "prosumer_margins",
                waste,
                lambda i: f"{name(i)} curtails {curtailed[i]:.3g} MW at the price {price[i]:.6g}",
            ),
        ),
    ]


def _operator(power: Power, point: Dispatch) -> list[Finding]:
    """The operator maximises the market's surplus at the reported prices: Proposition 1."""
    price, at_bus, shared = point.prices, point.bus_prices[power.site], point.shared_mw
    trade = _urge(power, price - at_bus, at_bus, power.max_buy - shared, shared + power.max_sell)
    worth, injected = point.bus_reactive_prices[power.site], point.reactive_mvar
    support = _urge(power, worth, at_bus, power.max_reactive - injected, power.max_reactive + injected)

    at_slack, net = point.bus_prices[power.slack], power.imports(point.flow, shared)[power.slack]
    bought, sold = np.maximum(net, 0.0), np.maximum(-net, 0.0)
    substation = np.maximum.reduce(
        [
            _urge(power, at_slack - power.import_price, at_slack, power.max_import - bought, bought),
            _urge(power, power.export_price - at_slack, at_slack, power.max_export - sold, sold),
            np.abs(point.bus_reactive_prices[power.slack]) / power.price_scale,
        ]
    )
    name = power.prosumer_name
    return [
        worst(
            "trade_prices",
            trade,
            lambda i: f"{name(i)} has the price {price[i]:.6g}, its bus {at_bus[i]:.6g}",
        ),
        worst(
            "reactive_prices",
            support,
            lambda i: f"{name(i)} injects {injected[i]:.3g} Mvar at {worth[i]:.3g} $/kvarh",
        ),
        worst(
            "substation_prices",
            substation,
            lambda k: (
                f"the prices at {power.bus_name(power.slack[k])} do not fit its trade of {net[k]:.3g} MW"
            ),
        ),
        stationarity(power, point),
    ]


def flow_multipliers(power: Power, point: Dispatch, ac: bool = False) -> tuple[Program, np.ndarray]:
    """The multipliers that a result does not report, as they best fit its prices, and their program.

    The program counts `program_unit` MW as one.
    """
    unit = program_unit(power)
    program = _residual_program(Power(resized(power.case, 1 / unit)), resized_dispatch(point, 1 / unit), ac)
    if (solution := solve_lp(program, Clock())) is None:
        raise NoAnswer(Status.STALLED)
    return program, np.clip(solution.values, program.lower, program.upper)


def stationarity(power: Power, point: Dispatch, ac: bool = False) -> Finding:
    """The least KKT residual of the network's flows. Under `ac`, (2d)'s multiplier may have either sign."""
    try:
        program, values = flow_multipliers(power, point, ac)
    except NoAnswer:
        return Finding("operator_optimality", np.inf, "not proved, as the search for multipliers failed")

    # The solver only suggests the multipliers. The residual is what they leave in each row.
    residual = program.columns["residual"]
    values[residual] = 0.0
    matrix = program.matrix()
    missed = outside(matrix @ values, program.row_lower, program.row_upper)
    value = float(np.max(missed / np.abs(matrix[:, residual].toarray().ravel()), initial=0.0))
    text = f"the bus prices miss the marginal cost of losses and limits by a share of {value:.3g}"
    return Finding("operator_optimality", value, text)


def _residual_program(power: Power, point: Dispatch, ac: bool) -> Program:
    """Minimise the largest scaled violation of stationarity and of complementary slackness."""
    flow, unit, lines, buses = point.flow, power.power_scale, power.lines, power.buses
    at_bus = _price_units(power, np.hypot(point.bus_prices, point.bus_reactive_prices))
    on_line = np.maximum(at_bus[power.start], at_bus[power.end])
    program = Program()
    residual = program.variables("residual", 1, lower=0.0, cost=1.0)

    def multiplier(name: str, slack: np.ndarray, price: np.ndarray) -> np.ndarray:
        limited = slack < (FAR * max(unit, 1.0)) ** 2  # a limit that is out of reach has no multiplier
        column = program.variables(name, len(slack), 0.0, np.where(limited, np.inf, 0.0))
        weight = np.where(limited, np.maximum(slack, 0.0), 0.0) / (price * unit)
        program.constrain(name, [(weight, column), (-1.0, residual.repeat(len(slack)))], upper=0.0)
        return column

    drop = program.variables("voltage_drop", lines)
    current = np.maximum(flow.squared_current, power.true_current(flow))
    cone = (
        program.variables("cone", lines)
        if ac
        else multiplier("cone", current - power.true_current(flow), on_line)
    )
    rating = multiplier("rating", power.rating**2 - current, on_line)
    low = multiplier("min_voltage", flow.squared_voltage - power.min_squared, at_bus)
    high = multiplier("max_voltage", power.max_squared - flow.squared_voltage, at_bus)
    a, b = power.slopes(flow)
    gradients: dict[str, tuple[list[Term], np.ndarray]] = {
        "line_mw": ([(2 * a, cone)], on_line),
        "line_mvar": ([(2 * b, cone)], on_line),
        "squared_current": ([(-1.0, cone), (1.0, rating)], on_line / np.maximum(np.hypot(a, b), unit)),
        "squared_voltage": (
            [(-power.behind_tap.T * (a**2 + b**2), cone), (-1.0, low), (1.0, high)],
            at_bus * unit,
        ),
    }
    balances = (power.active_balance, point.bus_prices), (power.reactive_balance, point.bus_reactive_prices)
    for name in (field.name for field in fields(Flow)):
        terms, scale = gradients[name]
        terms.append((power.voltage_drop[name].T, drop))
        value = sum(prices @ balance[name] for balance, prices in balances if name in balance)
        bound = residual.repeat(buses if name == "squared_voltage" else lines)
        program.constrain(f"{name}_below", [*terms, (-scale, bound)], upper=value)
        program.constrain(f"{name}_above", [*terms, (scale, bound)], lower=value)
    return program
