"""The fields of an `Equilibrium` that follow from the others, and the result of a solve."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxeq.equilibrium import TIGHT_SHARE, Equilibrium, Routes, Status
from jaxeq.exact.conditions.branch_flow import Power
from jaxeq.exact.conditions.choice_costs import Choices
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.market_checks import market_findings
from jaxeq.exact.conditions.market_program import Dispatch
from jaxeq.exact.conditions.paths import Search
from jaxeq.exact.conditions.plant_checks import Replies
from jaxeq.exact.conditions.road_arrays import VEHICLES, Traffic
from jaxeq.exact.conditions.road_checks import Journeys, Wardrop, station_findings
from jaxeq.exact.milp.candidate import Plan, Point
from jaxeq.exact.programs.program import DOLLARS

TOTALS = ("utility", "travel_cost", "potential")
WHOLE = (*TOTALS, "relative_gap", "residual", "cone_slack_mva")
"""The numeric fields that have no period axis."""


def shapes(day: Day) -> dict[str, tuple[int, ...]]:
    """The shape of every numeric field of this case's equilibrium."""
    power, traffic, classes = day.powers[0], day.traffics[0], len(day.case.classes)
    names = {
        "prices elastic_mw shared_mw charging_mw curtailed_mw reactive_mvar": (power.prosumers,),
        "voltages bus_prices bus_reactive_prices": (power.buses,),
        "line_mw line_mvar squared_currents": (len(power.feeder.in_service),),
        "link_flows link_times": (traffic.links,),
        "station_flows queue_min": (traffic.stations,),
        "import_mw": (),
    }
    each = {name: shape for group, shape in names.items() for name in group.split()} | day.plant.shapes()
    if classes:
        each |= {"class_station_flows": (classes, traffic.stations), "elsewhere_flows": (classes,)}
    axis = (day.periods,) * day.daily
    return {name: (*axis, *shape) for name, shape in each.items()} | dict.fromkeys(WHOLE, ())


def derived(
    power: Power,
    traffic: Traffic,
    point: Dispatch,
    flows: np.ndarray,
    queues: np.ndarray,
    charges: np.ndarray,
) -> dict[str, Any]:
    """The figures that one period's choices imply, with money by the hour. `flows` is [elements]."""
    links, delays = slice(traffic.links), traffic.delay.at(flows)
    roads = traffic.case.roads
    net = power.imports(point.flow, point.shared_mw)[power.slack]
    utility = power.utilities(point.elastic_mw).sum()
    fees = traffic.toll @ flows[links] + traffic.fees(charges)
    payments = point.prices @ traffic.charging_mw(charges)
    slack = power.cone_slack(point.flow).max(initial=0.0)
    return {
        "link_times": delays[links] / traffic.per_minute - roads.fixed_time * roads.minutes_per_unit,
        "import_mw": net.sum(),
        "utility": DOLLARS * utility,
        "travel_cost": DOLLARS * (traffic.waits(delays, queues) @ flows + fees + payments),
        "potential": DOLLARS * (traffic.delay.integral(flows).sum() + fees - utility + power.trade_cost(net)),
        "cone_slack_mva": slack,
    }


def over_the_day(
    day: Day, each: list[dict[str, Any]], units: np.ndarray, wardrop: Wardrop | None
) -> dict[str, Any]:
    """The periods' figures as one, with a period axis. Shifts and spreads count only given `wardrop`."""
    figures: dict[str, Any] = {name: np.array([one[name] for one in each]) for name in each[0]}
    figures |= {name: day.hours * figures[name].sum() for name in TOTALS}
    figures["cone_slack_mva"] = figures["cone_slack_mva"].max()
    figures["potential"] += DOLLARS * day.hours * day.plant.cost(units)
    if wardrop is not None:
        figures["travel_cost"] += DOLLARS * day.hours * wardrop.shifting
        figures["potential"] += DOLLARS * day.hours * (wardrop.shifting + wardrop.entropy)
        figures["relative_gap"] = np.float64(wardrop.relative_gap)
    return figures


def tight_mva(power: Power, point: Dispatch) -> float:
    """The cone slack up to which the relaxation counts as tight."""
    own = power.renewable - point.curtailed_mw + power.fixed + point.elastic_mw + point.charging_mw
    loads = np.abs(power.feeder.load_mw) + np.abs(power.feeder.load_mvar)
    total = float(loads.sum() + own.sum())
    return TIGHT_SHARE * (total if total > 0 else 1.0)


def report(day: Day, plan: Plan) -> tuple[Equilibrium, float]:
    """The plan as a result not yet converged, and the worst scaled violation of any true condition."""
    each, searches, journeys, market, drivers = [], [], [], [], []
    for t, (power, graph, point) in enumerate(zip(day.powers, day.graphs, plan.points, strict=True)):
        dispatch = replace(point.dispatch, flow=power.without_idle_current(point.dispatch.flow))
        each.append(_period_fields(power, graph.traffic, replace(point, dispatch=dispatch)))
        searches.append(Search(graph, point.waits(graph.traffic.delay), dispatch.prices))
        journeys.append(Journeys(point.routes, point.route_flows, np.full(point.routes.size, t)))
        market += market_findings(power, dispatch)
        drivers += station_findings(graph.traffic, point.flows, point.queues)
    wardrop = Wardrop(Choices(day, searches), journeys)
    figures = over_the_day(day, each, plan.units, wardrop) | day.plant.fields(plan.units)
    market += Replies(day, plan.units, figures["prices"]).findings()
    figures["residual"] = np.max([finding.value for finding in market])
    numeric: dict[str, Any] = {
        name: figures[name] if day.daily or name in WHOLE else figures[name][0] for name in shapes(day)
    }
    result = Equilibrium(
        **_ending(Status.STALLED, 0),
        **numeric,
        relaxation_tight=figures["relaxation_tight"].all(),
        relaxation_gap=np.float64(0.0),
        routes=_export(day, journeys),
    )
    return result, float(np.max([finding.value for finding in market + drivers + wardrop.findings()]))


def _period_fields(power: Power, traffic: Traffic, point: Point) -> dict[str, Any]:
    dispatch, flows, charges = point.dispatch, point.flows, point.routes.charges(point.route_flows)
    figures = derived(power, traffic, dispatch, flows, point.queues, charges)
    stated = len(traffic.case.classes)
    return {
        **{field.name: getattr(dispatch, field.name) for field in fields(Dispatch) if field.name != "flow"},
        **figures,
        **power.on_feeder_lines(dispatch.flow),
        "voltages": np.sqrt(np.maximum(dispatch.flow.squared_voltage, 0.0)),
        "relaxation_tight": figures["cone_slack_mva"] <= tight_mva(power, dispatch),
        "link_flows": flows[: traffic.links] * VEHICLES,
        "station_flows": flows[traffic.links :] * VEHICLES,
        "queue_min": point.queues / traffic.per_minute,
        "class_station_flows": charges[:stated, :-1] * VEHICLES,
        "elsewhere_flows": charges[:stated, -1] * VEHICLES,
    }


def _export(day: Day, journeys: list[Journeys]) -> Routes:
    """The routes that carry flow, as results hold them."""
    traffic, stated = day.traffics[0], len(day.case.classes)
    used = [(t, driven, k) for t, driven in enumerate(journeys) for k in np.flatnonzero(driven.flows > 0)]
    routes = [driven.routes.routes[k] for _, driven, k in used]
    group = np.array([route.group for route in routes], dtype=int)
    return Routes(
        pair=traffic.pair[group],
        station=np.array([route.station for route in routes], dtype=int),
        flow=np.array([driven.flows[k] for _, driven, k in used]) * VEHICLES,
        starts=np.cumsum([0, *(len(route.links) for route in routes)]),
        links=np.array([link for route in routes for link in route.links], dtype=int),
        period=np.array([t for t, _, _ in used], dtype=int) if day.daily else None,
        driver_class=np.where(traffic.kind < stated, traffic.kind, -1)[group] if stated else None,
        own_period=np.array([j.own[k] for _, j, k in used], dtype=int) if day.daily and stated else None,
    )


def blank(day: Day) -> Equilibrium:
    """A result that holds no point."""
    nothing: dict[str, Any] = {name: np.full(shape, np.nan) for name, shape in shapes(day).items()}
    return Equilibrium(**_ending(Status.STALLED, 0), relaxation_tight=np.False_, **nothing)


def ended(result: Equilibrium, status: Status, rounds: int, details: dict[str, ArrayLike]) -> Equilibrium:
    """The result with its verdict."""
    return replace(result, **_ending(status, rounds), details={k: np.asarray(v) for k, v in details.items()})


def _ending(status: Status, rounds: int) -> dict[str, Any]:
    converged = np.bool_(status is Status.CONVERGED)
    return {"status": np.int32(status), "converged": converged, "iterations": np.int32(rounds)}
