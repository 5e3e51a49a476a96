"""The generators and storage of a feeder's file, as a case's own. Each gets a prosumer of its name."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxeq.assets import Battery, Generator
from jaxeq.case import Prosumer, Substation
from jaxeq.checks import FieldError, listing, warn
from jaxeq.networks import Feeder

Span = tuple[float, float]


class Assets(NamedTuple):
    """What `read_assets` returns. The feeder's loads leave out what the other parts stand for."""

    feeder: Feeder
    substation: Substation
    prosumers: tuple[Prosumer, ...]
    generators: tuple[Generator, ...]
    batteries: tuple[Battery, ...]


class Segment(NamedTuple):
    """From the last segment's end up to `end` MW, an output g has the marginal cost `cost` + `slope` · g."""

    end: float
    cost: float  # $/MWh
    slope: float = 0.0


def polynomial(coefficients: Sequence[float]) -> list[Segment]:
    """A cost in $/h, from the constant term up."""
    _, linear, square, *higher = *coefficients, 0.0, 0.0, 0.0
    if any(higher) or square < 0:
        raise FieldError("its cost must be linear, or quadratic and convex. Fit one that is.")
    return [Segment(math.inf, linear, 2 * square)]


def piecewise(ends: Sequence[float], costs: Sequence[float]) -> list[Segment]:
    """Marginal costs in $/MWh, each up to its end. The first and the last go on without one."""
    rising = all(b >= a - 1e-9 * abs(a) for values in (ends, costs) for a, b in pairwise(values))
    if not (len(costs) and rising and np.isfinite(costs).all()):
        raise FieldError("its piecewise cost must be convex, with outputs that rise. Correct its points.")
    return [Segment(end, cost) for end, cost in zip([*ends[:-1], math.inf], costs, strict=True)]


class Inventory:
    """The units found so far, and what is lost of each. Without `storing`, storage keeps its stated power."""

    def __init__(self, *, storing: bool, trading: bool) -> None:
        self.storing, self.trading = storing, trading  # `trading` asks for the substation's terms.
        self._prosumers: dict[str, Prosumer] = {}
        self._generators: list[Generator] = []
        self._batteries: list[Battery] = []
        self._terms: dict[str, Substation | None] = {}
        self._mvar: dict[int, float] = defaultdict(float)  # fixed injections, by bus
        self._notes: dict[str, list[str]] = defaultdict(list)

    def note(self, name: str, what: str, applies: Any = True) -> None:
        """Keep something to be said of a unit, in one warning for all of which it holds."""
        if applies:
            self._notes[what].append(name)

    def add_renewable(self, name: str, bus: int, mw: float, mvar: float) -> None:
        """An output that nobody dispatches."""
        self._add_prosumer(name, bus, (mvar, mvar), 0.0, renewable_mw=max(mw, 0), fixed_mw=max(-mw, 0))

    def add_generator(
        self, name: str, bus: int, mw: Span, mvar: Span, costs: Sequence[Segment], ramp: float = math.inf
    ) -> None:
        """One generator for each segment of the cost. One that can draw power runs against a fixed load."""
        least, most = mw
        if not -math.inf < least <= most < math.inf:
            raise FieldError(f"its output needs finite limits in order, not {least:g} to {most:g} MW.")
        name = self._add_prosumer(name, bus, mvar, max(most, -least), fixed_mw=max(-least, 0))
        used = [segment for segment in costs if segment.end > least]
        used = used[: 1 + sum(segment.end < most for segment in used)]
        self.note(name, "a ramp limit on a piecewise cost is left out", len(used) > 1 and ramp < math.inf)
        origin = min(least, 0.0)
        for k, segment in enumerate(used, 1):
            generator = Generator(
                name=name if len(used) == 1 else f"{name} part {k}",
                prosumer=name,
                min_mw=max(least - origin, 0.0),
                max_mw=min(segment.end, most) - origin,
                cost=(segment.cost + segment.slope * origin) / 1000,
                cost_slope=segment.slope / 1000,
                ramp_mw_per_h=ramp if len(used) == 1 else math.inf,
            )
            self._generators.append(generator)
            origin = segment.end

    def add_battery(self, name: str, bus: int, powers: Span, mvar: Span, **keys: Any) -> None:
        """`powers` are those of charging and of discharging."""
        name = self._add_prosumer(name, bus, mvar, min(powers))
        self.note(name, "the lower limit on power holds both ways", not math.isclose(*powers))
        self._batteries.append(Battery(name=name, prosumer=name, power_mw=min(powers), **keys))

    def add_substation(self, name: str, mw: Span, costs: Sequence[Segment] | None) -> None:
        """The source at a slack bus. It gives terms if it has one price each way."""
        self._terms[name], (least, most) = None, mw
        bought = [segment for segment in costs or () if segment.end > 0]
        sold = [segment for segment in costs or () if segment.end > least]
        if bought and sold and not bought[0].slope and bought[0].end >= most >= 0 >= least:
            if least == 0:
                self._terms[name] = Substation(import_price=bought[0].cost / 1000, max_import_mw=most)
            elif sold[0].end >= 0:
                prices = {"import_price": bought[0].cost / 1000, "export_price": sold[0].cost / 1000}
                self._terms[name] = Substation(**prices, max_import_mw=most, max_export_mw=-least)

    def assets(self, feeder: Feeder, source: str = "") -> Assets:
        """All that was added, with a warning for each kind of loss."""
        terms = set(self._terms.values())
        substation = terms.pop() if len(terms) == 1 and self.trading else None
        for name in self._terms if self.trading and substation is None else ():
            self.note(name, "no one price holds at the slack buses, so give the substation's terms yourself")
        for what, names in self._notes.items():
            warn(f"{source}{listing(names)}: {what}.")
        injected = np.array([self._mvar[bus] for bus in feeder.bus.tolist()])
        return Assets(
            replace(feeder, load_mvar=feeder.load_mvar - injected),
            substation or Substation(),
            tuple(self._prosumers.values()),
            tuple(self._generators),
            tuple(self._batteries),
        )

    def _add_prosumer(self, name: str, bus: int, mvar: Span, size: float, **keys: Any) -> str:
        """Its name, made unique. A prosumer's reactive range is even, so the middle goes into the load."""
        name = name if name not in self._prosumers else f"{name} ({len(self._prosumers) + 1})"
        self.note(name, "with no reactive limit, that of active power holds", np.isinf(mvar).any())
        least, most = (limit if math.isfinite(limit) else math.copysign(size, limit) for limit in mvar)
        if least > most:
            raise FieldError(f"its reactive limits must be in order, not {least:g} to {most:g} Mvar.")
        self._mvar[bus] += (least + most) / 2
        self.note(name, "its mean reactive power joins its bus's load, and scales with that", least + most)
        self._prosumers[name] = Prosumer(name=name, bus=bus, reactive_mvar=(most - least) / 2, **keys)
        return name
