"""Classes of drivers, which divide a fuel's trips."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from jaxeq import checks
from jaxeq.checks import FINITE, LIMIT, NON_NEGATIVE, POSITIVE, SHARE, FieldError

SHARE_TOLERANCE = 1e-6
"""By which the shares of one fuel may miss 1."""


@dataclass(frozen=True, kw_only=True)
class DriverClass:
    """Drivers who choose a period, and a station or to charge elsewhere, each at its cheapest route.

    A choice costs their own value of time, times any `Preference` of the pair if they drive EVs, for the
    time, and then the money. Over a day, their number and `shift_cost` are those of their own period. All
    else is that of the period in which they travel.
    """

    name: str
    electric: bool
    share: float  # of its fuel's trips
    value_of_time: float | None = None  # $/h; by default the drivers'
    charge_kwh: float | None = None  # by default the drivers'. With a 0 here, it does not stop.
    reach: float = math.inf  # the longest road from the origin to a station, in the network's lengths
    elsewhere_price: float | None = None  # $/kWh for a charge off this feeder, without a stop
    max_shift_hours: float = 0.0
    shift_cost: float = 0.0  # $ for each hour
    choice_spread: float = 0.0  # $. Above 0, choices are taken in proportion to exp(−cost / spread).

    def __post_init__(self) -> None:
        checks.names(self, "name")
        checks.flag(self, "electric")
        checks.numbers(self, SHARE, "share")
        checks.numbers(self, POSITIVE, "value_of_time", optional=True)
        checks.numbers(self, NON_NEGATIVE, "charge_kwh", optional=True)
        checks.numbers(self, FINITE, "elsewhere_price", optional=True)
        checks.numbers(self, LIMIT, "reach", "max_shift_hours")
        checks.numbers(self, NON_NEGATIVE, "shift_cost", "choice_spread")
        given = {"charge_kwh": self.charge_kwh, "elsewhere_price": self.elsewhere_price is not None}
        for name, stated in (given | {"reach": self.reach < math.inf}).items():
            if stated and not self.electric:
                raise FieldError(f"`{name}` is for EVs. Remove it, or set `electric` to true.", name)

    @property
    def charges(self) -> bool:
        """Whether it buys a charge, at a station or elsewhere."""
        return self.electric and self.charge_kwh != 0

    @property
    def needs_a_station(self) -> bool:
        """Whether it charges, and has nowhere else to do so."""
        return self.charges and self.elsewhere_price is None

    def window(self, hours: float, periods: int) -> int:
        """By how many periods of this length it may move, each way."""
        return int(min(self.max_shift_hours / hours + 1e-9, periods - 1))


def with_defaults(classes: Sequence[DriverClass]) -> tuple[DriverClass, ...]:
    """The classes, and after them a plain one for each fuel that has none."""
    lacking = {"gasoline": False, "electric": True}
    return (
        *classes,
        *(
            DriverClass(name=name, electric=electric, share=1.0)
            for name, electric in lacking.items()
            if not any(given.electric == electric for given in classes)
        ),
    )


def check_shares(classes: Sequence[DriverClass]) -> None:
    """Refuse the classes of a fuel that do not divide its trips."""
    for electric, fuel in ((True, "electric"), (False, "gasoline")):
        rows = [row for row, given in enumerate(classes) if given.electric == electric]
        total = sum(classes[row].share for row in rows)
        if rows and abs(total - 1) > SHARE_TOLERANCE:
            names = checks.listing([classes[row].name for row in rows])
            message = (
                f"the shares of the {fuel} classes ({names}) add up to {total:.7g}. Make them add up to 1."
            )
            raise FieldError(message, "share", "classes", rows[-1])
