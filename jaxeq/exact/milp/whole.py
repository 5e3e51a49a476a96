"""The periods' models side by side in one MILP, with the generators and batteries that join them.

The units enter the prosumers' balances, and the prices enter the units' dual constraints. What the units earn
is what the markets pay them, so that product leaves the sum of the duality gaps, which stays linear.
"""

import numpy as np

from jaxeq.exact.conditions.day import Day
from jaxeq.exact.milp.candidate import Plan, plant_program, with_output
from jaxeq.exact.milp.duality import add_dual
from jaxeq.exact.milp.formulation import Model
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.lp import solve_lp
from jaxeq.exact.programs.program import Program


class WholeModel:
    """`models` are complete. With any units they must be `exact`. `units` are the candidate's."""

    def __init__(self, day: Day, models: list[Model], units: np.ndarray) -> None:
        self.day, self.models, self.program = day, models, Program()
        self.parts = [self.program.include(model.program).columns for model in models]
        self._units = len(self.program.cost) + np.arange(len(units))
        if day.plant.units:
            self._add_plant(plant_program(day, units, models[0].game.resolution))

    def _add_plant(self, own: Program) -> None:
        program, plant = self.program, self.day.plant
        gap = add_dual(own).gap
        own.cost[: len(gap)] = gap
        plant.supply(program, program.include(own, "unit_").columns.start)
        program.extend(program.rows["unit_dual_feasibility"], [(plant.output.T, program.columns["price"])])

    @property
    def candidate_gap(self) -> float:
        """By how much the candidate's drivers miss their cheapest routes, in $1,000."""
        return sum(model.candidate_gap for model in self.models)

    def start(self, clock: Clock) -> np.ndarray | None:
        """The model's best point under the candidate's integer choices, if one is found."""
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        for model, part in zip(self.models, self.parts, strict=True):
            model.fix_choices(lower[part], upper[part])
        try:
            solution = solve_lp(self.program, clock, (lower, upper))
        except NoAnswer:  # SCIP may do better, unless it too is out of time
            return None
        return None if solution is None else solution.values

    def plan(self, values: np.ndarray) -> Plan:
        """The players' choices in a solution."""
        points = [model.point(values[part]) for model, part in zip(self.models, self.parts, strict=True)]
        return with_output(self.day, points, values[self._units])
