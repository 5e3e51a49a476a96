"""The generators and batteries of all periods, as a linear program with a curvature on some columns.

Every row is an equation, and every column has two finite bounds. A battery's level is counted in MW times
periods, so that each column's cost is a price in $/kWh. Costs are by the hour, as the markets' are.
"""

from collections.abc import Mapping

import numpy as np

from jaxeq.case import Case, owners
from jaxeq.exact.programs.knots import Pieces, spanning
from jaxeq.exact.programs.program import Program, gather
from jaxeq.profiles import by_period


class Plant:
    """Generators and then batteries form one list of *units*. Blocks are [periods, units], flattened."""

    def __init__(self, case: Case, hours: float, unit: float) -> None:
        self.case, self.hours, self.unit = case, hours, unit
        self.periods = len(case.periods) if case.periods else 1
        self.generators, self.batteries = len(case.generators), len(case.batteries)
        self.units = self.generators + self.batteries
        self.owner = owners(case.prosumers, (*case.generators, *case.batteries))  # [units]
        self.program = program = Program()
        self.member, self.period = np.zeros(0, dtype=int), np.zeros(0, dtype=int)  # [columns]
        self._add_generators()
        self._add_batteries()
        self.curvature = np.zeros(len(program.cost))  # [columns]
        slopes = [generator.cost_slope * unit for generator in case.generators]
        self.curvature[program.columns["generated_mw"]] = np.tile(slopes, self.periods)
        self.sign = sign = np.zeros(len(program.cost))  # [columns] in its prosumer's balance
        for name, value in (("generated_mw", 1.0), ("discharge_mw", 1.0), ("charge_mw", -1.0)):
            sign[program.columns[name]] = value
        self.balance = self.period * len(case.prosumers) + self.owner[self.member]  # [columns]
        self.output = gather(self.balance, self.periods * len(case.prosumers), sign)

    def _block(
        self, name: str, members: np.ndarray, lower: np.ndarray, upper: np.ndarray, cost: np.ndarray
    ) -> np.ndarray:
        """Columns for these units in the last periods, as many as `upper` has rows."""
        periods = np.arange(self.periods - len(upper), self.periods)
        self.member = np.append(self.member, np.tile(members, len(periods)))
        self.period = np.append(self.period, periods.repeat(len(members)))
        lower, cost = (np.broadcast_to(values, upper.shape).ravel() for values in (lower, cost))
        columns = self.program.variables(name, upper.size, lower / self.unit, upper.ravel() / self.unit, cost)
        return columns.reshape(upper.shape)

    def _add_generators(self) -> None:
        case, members = self.case, np.arange(self.generators)
        least = np.array([generator.min_mw for generator in case.generators])
        most, cost = by_period(case, "generator_max_mw"), by_period(case, "generator_cost")
        output = self._block("generated_mw", members, least, most, cost)
        ramp = self.hours * np.array([generator.ramp_mw_per_h for generator in case.generators])
        self._ramping = ramping = np.flatnonzero(ramp < most.max(axis=0) - least)
        limit = np.tile(ramp[ramping], (self.periods - 1, 1))
        step = self._block("ramp_mw", ramping, -limit, limit, np.zeros(1))
        after, before = output[1:, ramping].ravel(), output[:-1, ramping].ravel()
        self.program.equate("ramp", [(1.0, after), (-1.0, before), (-1.0, step.ravel())])

    def _add_batteries(self) -> None:
        batteries, zero = self.case.batteries, np.zeros(1)
        members = self.generators + np.arange(self.batteries)
        rating = by_period(self.case, "battery_power_mw")
        charge = self._block("charge_mw", members, zero, rating, zero)
        discharge = self._block(
            "discharge_mw", members, zero, rating, np.array([b.wear_cost for b in batteries])
        )
        size = by_period(self.case, "battery_energy_mwh") / self.hours
        least, given, carried = np.zeros(size.shape), np.zeros(size.shape), np.ones(size.shape)
        least[-1] = given[0] = size[0] * [battery.initial_share or 0.0 for battery in batteries]
        carried[0] = [battery.initial_share is None for battery in batteries]
        level = self._block("level", members, least, size, zero)
        self._efficiency = np.array([battery.efficiency for battery in batteries])
        efficiency = np.tile(self._efficiency, self.periods)
        terms = [
            (1.0, level.ravel()),
            (-carried.ravel(), np.roll(level, 1, axis=0).ravel()),
            (-efficiency, charge.ravel()),
            (1 / efficiency, discharge.ravel()),
        ]
        self.program.equate("storage", terms, given.ravel() / self.unit)  # type: ignore[arg-type]

    @property
    def ties_periods(self) -> bool:
        """Whether what a unit does in one period limits it in another."""
        return bool(self.batteries or len(self.program.rows["ramp"]))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape, in one period, of each field that a result has for these units."""
        counts = dict.fromkeys(("battery_mw", "stored_mwh", "simultaneous_mw"), self.batteries)
        return {name: (size,) for name, size in (counts | {"generated_mw": self.generators}).items() if size}

    def values_in(self, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        """[columns] The point in a result's fields, which have a period axis."""
        values, columns = np.zeros(len(self.member)), self.program.columns
        if self.generators:
            values[columns["generated_mw"]] = fields["generated_mw"].ravel()
            values[columns["ramp_mw"]] = np.diff(fields["generated_mw"][:, self._ramping], axis=0).ravel()
        if self.batteries:
            net, both = fields["battery_mw"].ravel(), fields["simultaneous_mw"].ravel()
            values[columns["charge_mw"]] = np.maximum(-net, 0.0) + both
            values[columns["discharge_mw"]] = np.maximum(net, 0.0) + both
            values[columns["level"]] = fields["stored_mwh"].ravel() / self.hours
        return values

    def fields(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `values_in`."""
        block = {
            name: values[k].reshape(self.periods, -1)
            for name, k in self.program.columns.items()
            if name != "ramp_mw"
        }
        found = {
            "generated_mw": block["generated_mw"],
            "battery_mw": block["discharge_mw"] - block["charge_mw"],
            "stored_mwh": block["level"] * self.hours,
            "simultaneous_mw": np.minimum(block["charge_mw"], block["discharge_mw"]) * (self._efficiency < 1),
        }
        return {name: found[name] for name in self.shapes()}

    def output_mw(self, values: np.ndarray) -> np.ndarray:
        """[periods, prosumers]"""
        return (self.output @ values).reshape(self.periods, -1)

    def output_range(self) -> tuple[np.ndarray, np.ndarray]:
        """[periods, prosumers] The least and the most output, whatever the other periods do."""
        lower, upper, gives = self.program.lower, self.program.upper, self.sign > 0
        return self.output_mw(np.where(gives, lower, upper)), self.output_mw(np.where(gives, upper, lower))

    def cost(self, values: np.ndarray) -> float:
        """Of generation and wear, in $1,000 an hour, added over the periods."""
        return float((self.program.cost + self.curvature * values / 2) @ values)

    def linear(self, far: float, knots: np.ndarray | None = None) -> Program:
        """A copy with no range wider than `far`. Costs are interpolated at `knots`, [columns, knots]."""
        program = Program()
        program.include(self.program)
        program.lower = np.maximum(program.lower, -far)
        program.upper = np.minimum(program.upper, np.maximum(program.lower, 0.0) + far)
        if knots is not None:
            curved = np.flatnonzero(self.curvature)
            pieces = Pieces.between(spanning(knots, program.lower, program.upper)[curved])
            rise = self.curvature[curved][pieces.owner] * pieces.middle
            used = program.variables("cost_piece", len(rise), 0.0, pieces.width, rise)
            terms = [(1.0, curved), (-gather(pieces.owner, len(curved)), used)]
            program.equate("cost_pieces", terms, program.lower[curved])  # type: ignore[arg-type]
        return program

    def supply(self, program: Program, first: int) -> None:
        """Put the units, whose columns start at `first`, into the prosumers' balances of all periods."""
        columns = first + np.arange(len(self.member))
        program.extend(program.rows["prosumer_balance"], [(self.output, columns)])

    def unit_name(self, unit: int) -> str:
        """The unit at this position."""
        if unit < self.generators:
            return f"generator {self.case.generators[unit].name}"
        return f"battery {self.case.batteries[unit - self.generators].name}"
