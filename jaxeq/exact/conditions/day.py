"""A case as a list of single periods, with what ties them. A case without periods has one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxeq.case import Case, in_period
from jaxeq.driver_classes import with_defaults
from jaxeq.exact.conditions.branch_flow import Power
from jaxeq.exact.conditions.finding import Finding, largest
from jaxeq.exact.conditions.paths import Graph
from jaxeq.exact.conditions.plant import Plant
from jaxeq.exact.conditions.resizing import program_unit, resized
from jaxeq.exact.conditions.road_arrays import Traffic, class_demand


class Day:
    """Each period's market and roads, with `unit` MW counted as one. All periods have the same groups."""

    def __init__(self, case: Case, unit: float = 1.0) -> None:
        self.case, self.daily = case, case.periods is not None
        self.hours = case.periods.hours if case.periods else 1.0
        self.labels = (case.periods.labels if case.periods else None) or ("",)
        self.periods = count = len(self.labels)
        singles = [in_period(case, t) for t in range(count)] if self.daily else [case]
        singles = [resized(single, 1 / unit) for single in singles]
        self.powers = [Power(single) for single in singles]
        self.power_scale = max(power.power_scale for power in self.powers)
        self.price_scale = max(power.price_scale for power in self.powers)
        self.plant = Plant(case, self.hours, unit)

        windows = np.array([each.window(self.hours, count) for each in with_defaults(case.classes)])
        demand = np.array([class_demand(single) for single in singles])
        present = demand.max(axis=0) > 0
        self.traffics = []
        for t, single in enumerate(singles):
            most = [demand[max(t - w, 0) : t + w + 1, k].sum(axis=0) for k, w in enumerate(windows)]
            self.traffics.append(Traffic(single, present, np.array(most)))
        self.graphs = [Graph(traffic) for traffic in self.traffics]
        kind = self.traffics[0].kind
        self.window = windows[kind]  # [groups] in periods, each way
        self.shifts = bool(self.window.any())
        self.spread = self.traffics[0].each_class("choice_spread")[kind]  # [groups] $
        self.demand = np.array([traffic.demand for traffic in self.traffics])  # [periods, groups]
        # [periods, groups] $ for each period moved
        self.shift_cost = self.hours * np.array([t.each_class("shift_cost")[kind] for t in self.traffics])

    @property
    def program_unit(self) -> float:
        """The MW that a program of all periods counts as one."""
        return program_unit(max(self.powers, key=lambda power: power.power_scale))

    def during(self, period: int, text: str) -> str:
        """A clause about one period, which names it if the case has periods."""
        return f"in the period `{self.labels[period]}`, {text}" if self.daily else text

    def worst(self, by_period: Sequence[Sequence[Finding]]) -> list[Finding]:
        """Each condition's finding in the period where it is worst."""
        return [
            largest(*(replace(found, text=self.during(t, found.text)) for t, found in enumerate(findings)))
            for findings in zip(*by_period, strict=True)
        ]
