"""Three polyhedra that stand in for the cone (2d), P² + Q² ≤ ℓ v."""

import math
from collections.abc import Sequence

import numpy as np

from jaxeq.exact.conditions.branch_flow import Flow, Power
from jaxeq.exact.programs.knots import Pieces, around, offsets
from jaxeq.exact.programs.program import Program, Term, gather

_AXES = ("line_mw", "line_mvar")
_REACH = 30.0  # in units of the case's typical power: three times all its load and output

_Sum = Sequence[Term]
Tangents = list[tuple[np.ndarray, np.ndarray]]
"""For P and then for Q: the line of each tangent plane, and the P / v or Q / v at which it touches."""


def line_units(power: Power) -> np.ndarray:
    """[lines] The MW against which a change in a line's flow is judged."""
    return np.clip(power.rating, power.power_scale / 10, power.power_scale)


def add_chords(program: Program, power: Power, centre: Flow, resolution: float) -> None:
    """Facets that are exact at `centre`, finest next to it and coarser with distance.

    With a = P / v at the centre and e = P − a v, P² / v = 2 a P − a² v + e² / v. The last term becomes a
    chain of chords, at the centre's v. Each chord is a bounded column, which keeps the program well
    conditioned where nearly parallel rows would not.
    """
    voltage, divisor = program.columns["squared_voltage"], power.sending(centre)
    steps = np.append(offsets(resolution, _REACH), np.inf)
    pieces = Pieces.between(line_units(power)[:, None] * steps)
    add_up = gather(pieces.owner, power.lines)
    curve = gather(pieces.owner, power.lines, -2 * pieces.middle / divisor[pieces.owner])
    cone: list[Term] = [(1.0, program.columns["squared_current"])]
    for axis, slope in zip(_AXES, power.slopes(centre), strict=True):
        flow = program.columns[axis]
        above = program.variables(f"{axis}_above", len(pieces.owner), 0.0, pieces.width)
        below = program.variables(f"{axis}_below", len(pieces.owner), 0.0, pieces.width)
        ray = power.behind_tap * slope[:, None]
        program.equate(f"{axis}_chords", [(1.0, flow), (-ray, voltage), (-add_up, above), (add_up, below)])
        cone += [(-2 * slope, flow), (ray * slope[:, None], voltage), (curve, above), (curve, below)]
    program.constrain("cone", cone, lower=0.0)


def tangents_around(power: Power, centre: Flow, resolution: float) -> Tangents:
    """Tangent planes at `centre` and at growing distances from it."""
    steps = offsets(resolution, _REACH)
    lines = np.repeat(np.arange(power.lines), 2 * len(steps) - 1)
    return [(lines, around(slope, line_units(power), steps).ravel()) for slope in power.slopes(centre)]


def add_tangents(program: Program, power: Power, tangents: Tangents) -> None:
    """Planes outside the cone: a true relaxation, fit for bounds and for proofs of infeasibility."""
    parts = [(-1.0, program.variables(f"{axis}_squared", power.lines, lower=0.0)) for axis in _AXES]
    program.constrain("cone", [(1.0, program.columns["squared_current"]), *parts], lower=0.0)
    add_cuts(program, program.columns, power, tangents, "tangent")


def add_cuts(
    program: Program, columns: dict[str, np.ndarray], power: Power, tangents: Tangents, name: str
) -> None:
    """More planes, for the columns of a feeder that has had `add_tangents`."""
    for axis, (line, slope) in zip(_AXES, tangents, strict=True):
        terms = [
            (1.0, columns[f"{axis}_squared"][line]),
            (-2 * slope, columns[axis][line]),
            (power.behind_tap[line] * slope[:, None] ** 2, columns["squared_voltage"]),
        ]
        program.constrain(f"{axis}_{name}", terms, lower=0.0)


def add_lifted(program: Program, power: Power, levels: int) -> None:
    """The paper's polyhedron: the two cones (16), each as (17) with Z = `levels`, in the feeder's p.u."""
    columns, base = program.columns, power.feeder.base_mva
    active, reactive = ([(2 / base, columns[axis])] for axis in _AXES)
    current, voltage = (base**-2.0, columns["squared_current"]), columns["squared_voltage"]
    apparent = [(1.0, program.variables("cone_apparent", power.lines, lower=0.0))]
    difference, whole = [current, (-power.behind_tap, voltage)], [current, (power.behind_tap, voltage)]
    _add_disc(program, "cone_power", power.lines, levels, active, reactive, apparent)
    _add_disc(program, "cone_current", power.lines, levels, apparent, difference, whole)


def lifted_error(levels: int) -> float:
    """ε of (19): the most by which `add_lifted` lets (18) be exceeded."""
    return math.cos(math.pi / 2 ** (levels + 1)) ** -2 - 1


def cone_error(power: Power, flow: Flow) -> float:
    """The smallest ε for which this flow meets (18) on every line."""
    base, voltage = power.feeder.base_mva, power.sending(flow)
    current = flow.squared_current / base**2
    length = np.hypot(2 * np.hypot(flow.line_mw, flow.line_mvar) / base, current - voltage)
    return float(np.max(length / (current + voltage) - 1, initial=0.0))


def _add_disc(program: Program, name: str, size: int, levels: int, x1: _Sum, x2: _Sum, x3: _Sum) -> None:
    """√(x1² + x2²) ≤ x3 by (17): fold the point into ever narrower wedges."""

    def at_least_abs(label: str, terms: _Sum) -> np.ndarray:
        bound = program.variables(f"{name}_{label}", size)
        program.constrain(f"{name}_{label}_plus", [(1.0, bound), *terms], lower=0.0)
        program.constrain(f"{name}_{label}_minus", [(-1.0, bound), *terms], upper=0.0)
        return bound

    xi, eta = at_least_abs("xi0", x1), at_least_abs("eta0", x2)
    for z in range(1, levels + 1):
        cos, sin = math.cos(math.pi / 2 ** (z + 1)), math.sin(math.pi / 2 ** (z + 1))
        turned = program.variables(f"{name}_xi{z}", size)
        program.equate(f"{name}_turn{z}", [(-1.0, turned), (cos, xi), (sin, eta)])
        xi, eta = turned, at_least_abs(f"eta{z}", [(-sin, xi), (cos, eta)])
    program.constrain(f"{name}_radius", [(-1.0, xi), *x3], lower=0.0)
    program.constrain(f"{name}_wedge", [(math.tan(math.pi / 2 ** (levels + 1)), xi), (-1.0, eta)], lower=0.0)
