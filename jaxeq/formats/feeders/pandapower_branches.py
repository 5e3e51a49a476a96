"""pandapower's lines, transformers and switches as π branches in per unit."""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxeq import checks
from jaxeq.checks import FINITE, POSITIVE, WHOLE, FieldError, Range

_SWITCH_IMPEDANCE = 1e-8 + 1e-8j  # p.u.; with none at all, the current in the cone would be undetermined
_SWITCH_R_OVER_X = 2.0  # as in pandapower's power flow
_ALPHA = 4e-3  # likewise: a line's rise in resistance per kelvin above 20 °C


@dataclass(frozen=True)
class Element:
    """A row of one of the network's tables."""

    table: str
    index: Any
    row: Mapping[str, Any]

    def __str__(self) -> str:
        name = self.get("name")
        return f"{self.table} {self.index}".strip() + (f" ({name!s:.60})" if name else "")

    def get(self, key: str, default: Any = None) -> Any:
        """A cell, or `default` where it is absent, None, NaN or pandas' NA."""
        value = self.index if key == "index" else self.row.get(key)
        return default if value is None or str(value) in ("nan", "<NA>", "") else value

    @property
    def in_service(self) -> bool:
        return bool(self.get("in_service", True))

    def number(self, key: str, default: float | None = None, allowed: Range = FINITE) -> float:
        try:
            return checks.number(key, self.get(key, default), allowed)
        except FieldError as error:
            raise FieldError(f"{self}: {error}") from None

    def positive(self, key: str, default: float | None = None) -> float:
        return self.number(key, default, POSITIVE)

    def whole(self, key: str) -> int:
        return int(self.number(key, None, WHOLE))

    def power(self, active: str, reactive: str) -> complex:
        return complex(self.number(active), self.number(reactive, 0))

    def bus(self, key: str, buses: Mapping[int, "Element"]) -> int:
        if (bus := self.whole(key)) not in buses:
            raise FieldError(f"{self}: the network has no bus {bus}. Correct its `{key}`.")
        return bus


class Branch(NamedTuple):
    """An ideal transformer at `start`, then a series impedance between two shunt admittances."""

    name: str
    start: int
    end: int
    impedance: complex
    rating_mva: float = math.inf
    charging: float = 0.0  # half at each end
    admittances: tuple[complex, complex] = (0j, 0j)  # besides the charging
    tap: float = 1.0
    shift: float = 0.0  # degrees
    closed: tuple[bool, bool] = (True, True)

    def shunts(self) -> Iterator[tuple[int, complex]]:
        """What the branch adds to its buses' shunts. Open at one end, it is all a shunt at the other."""
        sides = list(self.admittances)
        if not all(self.closed):
            whole = [side + 0.5j * self.charging for side in sides]
            sides = [near + far / (1 + far * self.impedance) for near, far in (whole, whole[::-1])]
        if self.closed[0]:
            yield self.start, sides[0] / self.tap / self.tap
        if self.closed[1]:
            yield self.end, sides[1]


def line(element: Element, buses: Mapping[int, Element], net: Element) -> Branch:
    """A line, rated by its thermal current. `net` holds the network's own figures and saved options."""
    base_mva, hertz, resistance = net.positive("sn_mva"), net.positive("f_hz"), element.number("r_ohm_per_km")
    if net.get("consider_line_temperature"):
        alpha = element.number("alpha", 0 if "alpha" in element.row else _ALPHA)
        resistance *= 1 + alpha * (element.number("temperature_degree_celsius") - 20)
    start, end = element.bus("from_bus", buses), element.bus("to_bus", buses)
    kv = buses[start].positive("vn_kv")
    km = element.number("length_km")
    parallel = element.positive("parallel", 1)
    ohms = kv**2 / base_mva
    conductance = 1e-6 * element.number("g_us_per_km", 0) * km * parallel * ohms
    return Branch(
        name=_name(element),
        start=start,
        end=end,
        impedance=complex(resistance, element.number("x_ohm_per_km")) * km / parallel / ohms,
        rating_mva=_derated(element, math.sqrt(3) * kv * element.number("max_i_ka", 0, checks.LIMIT)),
        charging=2e-9 * math.pi * hertz * element.number("c_nf_per_km", 0) * km * parallel * ohms,
        admittances=(conductance / 2, conductance / 2),
    )


def transformer(element: Element, buses: Mapping[int, Element], net: Element) -> Branch:
    """A two-winding transformer in pandapower's T model, or in its π model if a saved option says so."""
    base_mva, start, end = net.positive("sn_mva"), element.bus("hv_bus", buses), element.bus("lv_bus", buses)
    (high_kv, high_shift), (low_kv, low_shift) = _winding(element, "hv"), _winding(element, "lv")
    high, low = high_kv / buses[start].positive("vn_kv"), low_kv / buses[end].positive("vn_kv")
    rated = element.positive("sn_mva")
    to_base = low**2 * base_mva / (rated * element.positive("parallel", 1))
    z, r = element.number("vk_percent") / 100, element.number("vkr_percent") / 100
    if r > abs(z):
        raise FieldError(f"{element}: `vkr_percent` must not exceed `vk_percent`.")
    if not 0 < high / low < math.inf:
        raise FieldError(f"{element}: its rated voltages do not fit those of its buses. Check them.")
    series = complex(r, math.copysign(math.sqrt(z**2 - r**2), z)) * to_base
    y, g = element.number("i0_percent", 0) / 100, element.number("pfe_kw", 0) / 1000 / rated
    core = complex(g, -math.sqrt(max(y**2 - g**2, 0))) / to_base
    upper = complex(
        series.real * element.number("leakage_resistance_ratio_hv", 0.5),
        series.imag * element.number("leakage_reactance_ratio_hv", 0.5),
    )
    lower = series - upper
    impedance = series + upper * lower * core
    admittances = lower * core / impedance, upper * core / impedance
    if net.get("trafo_model") == "pi":
        impedance, admittances = series, (core / 2, core / 2)
    return Branch(
        name=_name(element),
        start=start,
        end=end,
        impedance=impedance,
        rating_mva=_derated(element, rated),
        admittances=admittances,
        tap=high / low,
        shift=element.number("shift_degree", 0) + high_shift - low_shift,
    )


def switch(element: Element, buses: Mapping[int, Element], net: Element) -> Branch:
    """A closed switch between two buses."""
    start, end = element.bus("bus", buses), element.bus("element", buses)
    kv = buses[start].positive("vn_kv")
    size = max(element.number("z_ohm", 0), 0) * net.positive("sn_mva") / kv / kv
    angle = math.atan2(1, net.number("switch_rx_ratio", _SWITCH_R_OVER_X))
    return Branch(_name(element), start, end, cmath.rect(size, angle) or _SWITCH_IMPEDANCE)


def _winding(element: Element, side: str) -> tuple[float, float]:
    """The rated voltage of one side in kV, and its phase shift in degrees, at the taps' positions."""
    kv, shift = element.positive(f"vn_{side}_kv"), 0.0
    for tap in ("tap", "tap2"):
        if element.get(f"{tap}_side") != side or None in map(element.get, (f"{tap}_pos", f"{tap}_neutral")):
            continue
        if f"{tap}_changer_type" in element.row:
            kind = element.get(f"{tap}_changer_type")
        else:
            kind = "Ideal" if element.get(f"{tap}_phase_shifter") else "Ratio"  # before pandapower 3
        steps = element.number(f"{tap}_pos") - element.number(f"{tap}_neutral")
        rise = steps * element.number(f"{tap}_step_percent", 0) / 100
        degrees = element.number(f"{tap}_step_degree", 0)
        if kind in ("Ratio", "Symmetrical"):
            ratio = 1 + cmath.rect(rise, math.radians(degrees))
            kv, shift = kv * abs(ratio), shift + math.degrees(cmath.phase(ratio))
        elif kind == "Ideal":
            shift += steps * degrees or 2 * math.degrees(math.asin(max(-1, min(rise / 2, 1))))
    return kv, shift


def _derated(element: Element, mva: float) -> float:
    share = element.number("df", 1) * element.number("max_loading_percent", 100, checks.LIMIT) / 100
    return mva * element.positive("parallel", 1) * share


def _name(element: Element) -> str:
    return str(element.get("name", f"{element.table} {element.index}"))
