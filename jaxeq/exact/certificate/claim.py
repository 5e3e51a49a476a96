"""Read a result that may be wrong in any way: its shapes, and the figures that it reports."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxeq.equilibrium import Equilibrium
from jaxeq.exact.conditions.branch_flow import Power
from jaxeq.exact.conditions.choice_costs import Choices
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.finding import Finding, largest, worst
from jaxeq.exact.conditions.market_program import Dispatch
from jaxeq.exact.conditions.paths import Graph, Search
from jaxeq.exact.conditions.plant_checks import Replies
from jaxeq.exact.conditions.road_arrays import VEHICLES, Traffic
from jaxeq.exact.conditions.road_checks import Journeys, Wardrop
from jaxeq.exact.milp.result_fields import WHOLE, derived, over_the_day, shapes, tight_mva
from jaxeq.exact.programs.program import DOLLARS

_LARGEST = 1e30
_ROUNDING = 1e-6  # how far below zero a voltage, or a queue in minutes, may be
_NO_FLOW = 1e-9  # likewise a flow, as a share of all trips
_OPTIONAL = ("generated_mw", "battery_mw", "class_station_flows")


class Malformed(Exception):
    """The result cannot be a point of this case, whatever its values."""


class DayClaim:
    """A result's numbers. In `given`, every field by item has a period axis."""

    def __init__(self, day: Day, result: Equilibrium) -> None:
        wanted = {name: shape for name, shape in shapes(day).items() if name != "residual"}
        given = {name: numbers(name, getattr(result, name), shape) for name, shape in wanted.items()}
        for name in _OPTIONAL:
            if name not in wanted and getattr(result, name) is not None:
                numbers(name, np.ravel(getattr(result, name)), (0,))
        self.day, self.says_tight, gap = day, bool(result.relaxation_tight), result.relaxation_gap
        self.relaxation_gap = None if gap is None else float(numbers("relaxation_gap", gap, ()))
        self.given = {name: v if day.daily or name in WHOLE else v[None] for name, v in given.items()}
        self.units = day.plant.values_in(self.given)
        outputs, by_item = day.plant.output_mw(self.units), given.keys() - WHOLE
        self.periods = [
            Claim(day.powers[t], day.graphs[t], {name: self.given[name][t] for name in by_item}, outputs[t])
            for t in range(day.periods)
        ]
        self.choices = Choices(day, [period.search for period in self.periods])
        for _, group in np.argwhere(np.isinf(self.choices.least))[:1].tolist():
            raise Malformed(f"the case has no route for {day.traffics[0].group_name(group)}")
        self.replies = Replies(day, self.units, self.given["prices"])

    def figures(self, wardrop: Wardrop | None) -> dict[str, Any]:
        """The totals and the evidence, as far as they follow from the choices that are known."""
        found = over_the_day(self.day, [period.figures for period in self.periods], self.units, wardrop)
        if wardrop is None and (self.day.shifts or self.day.spread.any()):
            del found["travel_cost"], found["potential"]
        return {name: value for name, value in found.items() if name in WHOLE}

    def reported(self, wardrop: Wardrop | None) -> Finding:
        """Every figure that follows from the others is what it says."""
        day, given = self.day, self.given
        floors = {"cone_slack_mva": day.power_scale, "relative_gap": 1.0}
        findings = [
            _compare(name, given[name], true, floors.get(name, self.money))
            for name, true in self.figures(wardrop).items()
        ]
        limits = [period.tight_mva for period in self.periods]
        if (
            given["cone_slack_mva"] > max(limits)
            if self.says_tight
            else given["cone_slack_mva"] <= min(limits)
        ):
            findings.append(
                Finding("reported_figures", np.inf, "relaxation_tight contradicts cone_slack_mva")
            )
        return largest(*findings, *day.worst([[period.reported()] for period in self.periods]))

    @property
    def money(self) -> float:
        """The typical power at the typical price, over the day, in $."""
        return DOLLARS * self.day.hours * sum(p.price_scale * p.power_scale for p in self.day.powers)


class Claim:
    """One period's numbers, in the units of this package."""

    def __init__(
        self, power: Power, graph: Graph, given: Mapping[str, np.ndarray], output_mw: np.ndarray
    ) -> None:
        self.power, self.traffic, self.given = power, graph.traffic, given
        traffic = graph.traffic
        for name in given:
            least = no_flow(traffic) if name.endswith("flows") else _ROUNDING
            if name.endswith(("flows", "voltages", "queue_min")) and (given[name] < -least).any():
                raise Malformed(f"{name} has a negative entry")
        own = ("elastic_mw", "shared_mw", "curtailed_mw", "reactive_mvar", "charging_mw")
        prices = ("prices", "bus_prices", "bus_reactive_prices")
        amounts = {name: given[name] for name in own + prices}
        self.dispatch = Dispatch(power.flow_in(given), **amounts, output_mw=output_mw)
        self.flows = np.append(given["link_flows"], given["station_flows"]) / VEHICLES
        self.queues = np.maximum(given["queue_min"], 0.0) * traffic.per_minute
        self.charges = self._charges()
        waits = traffic.waits(traffic.delay.at(self.flows), self.queues)
        self.search = Search(graph, waits, self.dispatch.prices)
        self.figures = derived(power, traffic, self.dispatch, self.flows, self.queues, self.charges)
        self.tight_mva = tight_mva(power, self.dispatch)

    def _charges(self) -> np.ndarray:
        """As `RouteSet.charges`. EVs that state no class are all of the stations' flows."""
        traffic, stated = self.traffic, len(self.traffic.case.classes)
        charges = np.zeros((len(traffic.classes), traffic.stations + 1))
        charges[traffic.class_charges, :-1] = self.given["station_flows"]
        if stated:
            charges[:stated] = np.column_stack(
                [self.given["class_station_flows"], self.given["elsewhere_flows"]]
            )
        return charges / VEHICLES

    def charge_unit(self) -> float:
        """The flow against which an error in a class's charging is judged: a tenth of all who charge."""
        return max(float(self.charges.sum()), 1e-4 * self.traffic.flow_scale) / 10

    def flow_units(self) -> np.ndarray:
        """[elements] The flow against which an error is judged: its own, or a tenth of the busiest's."""
        parts = np.split(self.flows, [self.traffic.links])
        least = 1e-4 * self.traffic.flow_scale
        return np.concatenate([np.maximum(part, part.max(initial=least) / 10) for part in parts])

    def coupling(self) -> Finding:
        """(12): the charging loads are those of the stations' flows."""
        error = self.dispatch.charging_mw - self.traffic.charging_mw(self.charges)
        return worst(
            "charging_load",
            error / self.power.power_scale,
            lambda i: (
                f"the load of {self.power.prosumer_name(i)} is {error[i]:+.3g} MW off its stations' flows"
            ),
        )

    def carried_by(self, driven: Journeys) -> Finding:
        """(5): the flows of links, stations and classes are sums of route flows."""
        traffic = self.traffic
        error = self.flows - driven.routes.usage @ driven.flows
        by_class = (self.charges - driven.routes.charges(driven.flows))[: len(traffic.case.classes)].ravel()

        def off(what: str, flow: float) -> str:
            return f"{what} is {flow * VEHICLES:+.3g} veh/h off its routes' sum"

        def of_class(k: int) -> str:
            kind, choice = divmod(k, traffic.stations + 1)
            return off(
                f"the charging of {traffic.class_name(kind)} at {traffic.choice_name(choice)}", by_class[k]
            )

        return largest(
            worst("route_flows", error / self.flow_units(), lambda e: off(traffic.element_name(e), error[e])),
            worst("route_flows", by_class / self.charge_unit(), of_class),
        )

    def reported(self) -> Finding:
        """The period's own figures that follow from the others."""
        power, given = self.power, self.given
        floors = {"link_times": 1e-3, "import_mw": power.power_scale}
        findings = [_compare(name, given[name], self.figures[name], floors[name]) for name in floors]
        unit = power.power_scale
        on_lines = {
            "line_mw": unit,
            "line_mvar": unit,
            "squared_currents": (unit / power.feeder.base_mva) ** 2,
        }
        # Open lines carry nothing, and lines in parallel share their flow as their admittances do.
        for name, shared in power.on_feeder_lines(self.dispatch.flow).items():
            findings.append(_compare(name, given[name], shared, on_lines[name]))
        return largest(*findings)

    def tightness(self) -> Finding:
        """The cone slack, in MVA."""
        slack = np.maximum(self.power.cone_slack(self.dispatch.flow), 0.0)
        return worst(
            "cone_tight",
            slack,
            lambda k: (
                f"the cone of {self.power.line_name(k)} has {slack[k]:.3g} MVA of slack, "
                "and only a tight cone describes a real power flow"
            ),
        )


def no_flow(traffic: Traffic) -> float:
    """The veh/h that are mere rounding."""
    return _NO_FLOW * VEHICLES * traffic.flow_scale


def numbers(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """A field as finite floats of this shape."""
    if value is None:
        raise Malformed(f"{name} is missing, so the result belongs to another case")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise Malformed(f"{name} does not hold numbers") from None
    if array.shape != shape:
        raise Malformed(f"{name} has shape {array.shape}, not {shape}, so the result belongs to another case")
    if not (np.abs(array) < _LARGEST).all():
        raise Malformed(f"{name} has an entry that is missing, infinite or absurdly large")
    return array


def _compare(name: str, given: np.ndarray, true: ArrayLike, floor: float) -> Finding:
    said, found = np.atleast_1d(given), np.atleast_1d(true)
    return worst(
        "reported_figures",
        (said - found) / np.maximum(np.abs(found), floor),
        lambda k: f"{name}{f'[{k}]' if given.ndim else ''} is given as {said[k]:.8g} and is {found[k]:.8g}",
    )
