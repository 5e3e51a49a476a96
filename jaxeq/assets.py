"""What a prosumer may run behind its own balance: batteries and generators."""

import math
from dataclasses import dataclass

from jaxeq import checks
from jaxeq.checks import FINITE, LIMIT, NON_NEGATIVE, SHARE, Range

_EFFICIENCY = Range("above 0 and at most 1 (95% is 0.95)", lambda x: (x > 0) & (x <= 1))


@dataclass(frozen=True, kw_only=True)
class Battery:
    """Its level follows eₜ = eₜ₋₁ + hours · (efficiency · charge − discharge / efficiency).

    With an `initial_share` it starts that full, and ends at least as full. Without one it ends as it
    starts, at a level of its choice.
    """

    name: str
    prosumer: str
    energy_mwh: float
    power_mw: float  # each way, at the prosumer's side
    efficiency: float = 1.0  # each way
    initial_share: float | None = None
    wear_cost: float = 0.0  # $/kWh discharged

    def __post_init__(self) -> None:
        checks.names(self, "name", "prosumer")
        checks.numbers(self, NON_NEGATIVE, "energy_mwh", "power_mw", "wear_cost")
        checks.numbers(self, _EFFICIENCY, "efficiency")
        checks.numbers(self, SHARE, "initial_share", optional=True)


@dataclass(frozen=True, kw_only=True)
class Generator:
    """An output g costs cost · g + cost_slope · g² / 2. It is never switched off below `min_mw`."""

    name: str
    prosumer: str
    max_mw: float
    min_mw: float = 0.0
    cost: float = 0.0  # $/kWh
    cost_slope: float = 0.0  # $/kWh per MW
    ramp_mw_per_h: float = math.inf  # between neighbouring periods, and not from the last to the first

    def __post_init__(self) -> None:
        checks.names(self, "name", "prosumer")
        checks.numbers(self, NON_NEGATIVE, "max_mw", "min_mw", "cost_slope")
        checks.numbers(self, FINITE, "cost")
        checks.numbers(self, LIMIT, "ramp_mw_per_h")
        checks.in_order(self, "min_mw", "max_mw")
