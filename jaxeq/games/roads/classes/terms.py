"""What each class of drivers wants and pays, at given parameters."""

from typing import Any, NamedTuple

import numpy as np

from jaxeq.driver_classes import SHARE_TOLERANCE, DriverClass
from jaxeq.games.parameters import RoadParameters
from jaxeq.numerics.arrays import Array, pytree


class Terms(NamedTuple):
    """Each [classes, lanes]."""

    scale: Array  # its demand for each trip in the table
    time_weight: Array  # its value of time, over the drivers'
    charge_kwh: Array
    elsewhere: Array  # $ for not stopping
    spread: Array
    shift_cost: Array


@pytree
class Classes:
    """The case's own classes, and then a plain one for each fuel that has none. Fields are [classes, 1]."""

    electric: Array
    value_of_time: Array  # 0 for the drivers'
    charge_kwh: Array  # −1 for the drivers'

    @classmethod
    def of(cls, classes: tuple[DriverClass, ...]) -> "Classes":
        """From their records."""
        kwh = [-1.0 if c.charge_kwh is None and c.electric else c.charge_kwh or 0.0 for c in classes]
        columns = [c.electric for c in classes], [c.value_of_time or 0.0 for c in classes], kwh
        return cls(*(np.array(column)[:, None] for column in columns))

    def terms(self, p: RoadParameters) -> Terms:
        """It serves NumPy and JAX alike."""
        assert p.classes is not None
        xp: Any = (self.charge_kwh + p.ev_share[None]).__array_namespace__()
        plain = ((0, len(self.electric) - len(p.classes.class_share)), (0, 0))
        share = xp.pad(p.classes.class_share, plain, constant_values=1.0)
        kwh = xp.where(self.charge_kwh < 0, p.charge_kwh[None], self.charge_kwh)
        return Terms(
            scale=share
            * p.demand_scale[None]
            * xp.where(self.electric, p.ev_share[None], 1 - p.ev_share[None]),
            time_weight=xp.where(self.value_of_time > 0, self.value_of_time / p.value_of_time[None], 1.0),
            charge_kwh=kwh,
            elsewhere=kwh * xp.pad(p.classes.elsewhere_price, plain),
            spread=xp.pad(p.classes.choice_spread, plain),
            shift_cost=xp.pad(p.classes.shift_cost, plain),
        )

    def admits(self, p: RoadParameters) -> Array:
        """[lanes] Whether the classes divide each fuel's trips, and no spread or cost is negative."""
        assert p.classes is not None
        share, _, spread, shift_cost = p.classes
        holds = ((share >= 0) & (spread >= 0) & (shift_cost >= 0)).min(0)
        for fuel in (self.electric[: len(share)], ~self.electric[: len(share)]):
            holds &= (abs((fuel * share).sum(0) - 1) <= SHARE_TOLERANCE) | ~fuel.any()
        return holds
