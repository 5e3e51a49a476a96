"""The periods of a day, which a game sees as further lanes.

With S scenarios, period t of scenario s is lane t · S + s. So each period's equations are those of one hour,
and only what ties periods together needs to know which lanes are neighbours.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.case import Case
from jaxeq.numerics.arrays import Array

T = TypeVar("T")


class Horizon(NamedTuple):
    """The default stands for a case without periods, and leaves every array as it is."""

    periods: int = 1
    hours: float = 1.0  # of each
    has_axis: bool = False  # whether results have a period axis

    @classmethod
    def of(cls, case: Case) -> "Horizon":
        """That of a case."""
        return cls() if case.periods is None else cls(len(case.periods), case.periods.hours, True)

    def by_period(self, tree: T) -> T:
        """[..., lanes] → [..., periods, scenarios]"""
        if self.periods == 1:
            return tree
        return jax.tree.map(self._unfold, tree)

    def in_lanes(self, tree: T) -> T:
        """The inverse of `by_period`."""
        if self.periods == 1:
            return tree
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], a.shape[-2] * a.shape[-1]), tree)

    def to_front(self, values: Array) -> Array:
        """[..., lanes] → [periods, ..., scenarios], as in a result, if that has a period axis."""
        return jnp.moveaxis(self._unfold(values), -2, 0) if self.has_axis else values

    def spread(self, values: Array) -> Array:
        """[..., scenarios] → [..., lanes] The same in every period."""
        library = np if isinstance(values, np.ndarray) else jnp
        return values if self.periods == 1 else library.tile(values, self.periods)

    def total(self, values: Array) -> Array:
        """[..., lanes] → [..., scenarios] The sum over the periods."""
        return values if self.periods == 1 else self._unfold(values).sum(-2)

    def over_time(self, rates: Array) -> Array:
        """[..., lanes] → [..., scenarios] What rates an hour add up to."""
        return self.total(rates) if self.hours == 1 else self.hours * self.total(rates)

    def worst(self, values: Array) -> Array:
        """[..., lanes] → [..., scenarios] The greatest."""
        return values if self.periods == 1 else self._unfold(values).max(-2)

    def always(self, holds: Array) -> Array:
        """[..., lanes] → [..., scenarios] Whether something holds in every period."""
        return holds if self.periods == 1 else self._unfold(holds).min(-2)

    def later(self, values: Array, periods: int) -> Array:
        """[..., lanes] The values so many periods on, round from the last period to the first."""
        return jnp.roll(values, -periods * (values.shape[-1] // self.periods), axis=-1)

    def has_later(self, lanes: int, periods: int) -> np.ndarray:
        """[1, lanes] Whether the period so many on is within the day."""
        period = np.arange(lanes)[None] // (lanes // self.periods) + periods
        return (period >= 0) & (period < self.periods)

    def _unfold(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self.periods, values.shape[-1] // self.periods)
