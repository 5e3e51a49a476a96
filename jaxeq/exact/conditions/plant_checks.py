"""Each generator and battery keeps its limits, and gives its best reply to its prosumer's prices."""

from contextlib import suppress

import numpy as np

from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.finding import Finding, outside, worst
from jaxeq.exact.conditions.market_checks import REACH
from jaxeq.exact.conditions.resizing import FAR
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.lp import solve_lp
from jaxeq.exact.programs.program import DOLLARS

_WORDS = {
    "generated_mw": "output",
    "ramp_mw": "change of output",
    "charge_mw": "charging",
    "discharge_mw": "discharging",
    "level": "level",
}


class Replies:
    """The units at `values`, [columns of the plant], and at `prices`, [periods, prosumers].

    A linear program suggests what stored energy and room to ramp are worth. With those multipliers each
    column can be judged alone, and by weak duality poor ones can only overstate a regret.
    """

    def __init__(self, day: Day, values: np.ndarray, prices: np.ndarray) -> None:
        self.day, self.plant, self.values = day, day.plant, values
        plant, program = day.plant, day.plant.program
        self._matrix = program.matrix()
        self._price = np.maximum(np.abs(prices).ravel()[plant.balance], day.price_scale)  # [columns]
        marginal = program.cost + plant.curvature * values - prices.ravel() @ plant.output
        self.multipliers = self._suggest(marginal)  # [rows of the plant]
        self._reduced = marginal - self.multipliers @ self._matrix

    def _suggest(self, marginal: np.ndarray) -> np.ndarray:
        day, unit = self.day, self.day.program_unit
        if not self.plant.ties_periods:
            return np.zeros(0)
        program = self.plant.linear(FAR * day.power_scale)
        program.cost = marginal
        for name in ("lower", "upper", "row_lower", "row_upper"):
            setattr(program, name, getattr(program, name) / unit)
        with suppress(NoAnswer):
            if (solution := solve_lp(program, Clock())) is not None:
                return solution.duals
        return np.zeros(len(program.row_lower))

    @property
    def regrets(self) -> np.ndarray:
        """[units] At least what each could gain over the day by another plan, in $1,000."""
        plant, program, reduced = self.plant, self.plant.program, self._reduced
        reach, curved = REACH * self.day.power_scale, plant.curvature > 0
        wanted = np.where(
            curved, -reduced / np.where(curved, plant.curvature, 1.0), -np.sign(reduced) * reach
        )
        step = np.clip(
            np.clip(wanted, -reach, reach), program.lower - self.values, program.upper - self.values
        )
        gain = np.maximum(-(reduced + plant.curvature * step / 2) * step, 0.0)
        return self.day.hours * np.bincount(plant.member, gain, plant.units)

    def findings(self) -> list[Finding]:
        """For the kinds of unit that the case has."""
        generators = np.arange(self.plant.units) < self.plant.generators
        found = self._of_kind("generator", generators) if generators.any() else []
        return found + (
            [self._storage(), *self._of_kind("battery", ~generators)] if self.plant.batteries else []
        )

    def _storage(self) -> Finding:
        program, hours = self.plant.program, self.day.hours
        error = (self._matrix @ self.values - program.row_lower)[program.rows["storage"]]
        return worst(
            "battery_balance",
            error / self.day.power_scale,
            lambda k: self._say(
                program.columns["level"][k], f"is {hours * error[k]:+.3g} MWh off its balance"
            ),
        )

    def _of_kind(self, kind: str, chosen: np.ndarray) -> list[Finding]:
        plant, values, reduced, unit = self.plant, self.values, self._reduced, self.day.power_scale
        lower, upper, own = plant.program.lower, plant.program.upper, chosen[plant.member]
        beyond = outside(values, lower, upper)
        room = np.maximum(np.where(reduced < 0, upper - values, values - lower), 0.0)
        price, span, regrets = np.zeros(plant.units), np.full(plant.units, unit), self.regrets
        np.maximum.at(price, plant.member, self._price)
        np.maximum.at(span, plant.member, np.minimum(upper - lower, REACH * unit))

        def amount(column: int, mw: np.ndarray) -> str:
            stored = column in plant.program.columns["level"]
            return f"{mw[column] * self.day.hours:.3g} MWh" if stored else f"{mw[column]:.3g} MW"

        def urge(k: int) -> str:
            way = "higher" if reduced[k] < 0 else "lower"
            return self._say(
                k, f"could be {amount(k, room)} {way}, for a gain of {abs(reduced[k]):.3g} $/kWh"
            )

        return [
            worst(
                f"{kind}_limits",
                own * beyond / unit,
                lambda k: self._say(k, f"is {amount(k, beyond)} beyond its range"),
            ),
            worst(
                f"{kind}_regret",
                chosen * regrets / (price * span * self.day.hours),
                lambda u: f"{plant.unit_name(u)} could gain ${DOLLARS * regrets[u]:.3g} at its prices",
            ),
            worst(f"{kind}_margins", own * np.minimum(np.abs(reduced) / self._price, room / unit), urge),
        ]

    def _say(self, column: int, words: str) -> str:
        plant = self.plant
        what = next(word for name, word in _WORDS.items() if column in plant.program.columns[name])
        return self.day.during(
            plant.period[column], f"the {what} of {plant.unit_name(plant.member[column])} {words}"
        )
