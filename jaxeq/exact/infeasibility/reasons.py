"""Say in words why a case has no feasible point."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxeq.case import Case
from jaxeq.checks import listing
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.exact.conditions.branch_flow import Power
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.paths import Search
from jaxeq.exact.conditions.road_arrays import VEHICLES, Traffic
from jaxeq.exact.infeasibility.charging import Charging
from jaxeq.exact.infeasibility.violations import Strain, least_strain
from jaxeq.exact.programs.clock import NoAnswer

_NOTICED = 1e-6  # smaller violations are rounding, in p.u. or as a share of the case's power or of its EVs
_NAMED = 5  # of one kind; the rest are counted
# Lines, added over the periods. Beyond the first count, periods are tried alone before the whole day.
_QUICK_LINES, _MOST_LINES = 1000, 25_000

_Reasons = dict[tuple[int, ...], list[str]]
"""By the periods that they concern."""


def explain_infeasibility(case: Case, charging_mw: ArrayLike | None = None) -> list[str]:
    """Which limits cannot be met, by name and by how much. Empty if the case is feasible.

    Widening all the limits named, by the amounts given, is one smallest way to make the case feasible.
    With `charging_mw`, [prosumers] or [periods, prosumers], the question is about the market alone at those
    loads.
    """
    day = Day(case)
    loads = None if charging_mw is None else _loads(day, charging_mw)
    open_to = np.isfinite(Search.free_flow(day.graphs[0]).by_choice()) if loads is None else np.zeros(0)
    if loads is None and not open_to.any(axis=1).all():
        return _stranded(day, open_to.sum(axis=1) == 0)
    modelled = day if day.program_unit == 1 else Day(case, day.program_unit)

    def examine(stretch: range) -> _Reasons:
        if loads is not None:
            return _market(day, modelled, stretch, loads[stretch])
        charging = Charging(day, open_to, stretch)
        crowded = _crowded(stretch, charging, day.shifts)
        market = _market(day, modelled, stretch, charging)
        return {key: crowded.get(key, []) + market.get(key, []) for key in sorted(crowded | market)}

    try:
        return _over_the_day(day, examine, day.plant.ties_periods or (loads is None and day.shifts))
    except NoAnswer:
        return ["The search for the cause failed numerically. Check the case for extreme values."]


def _over_the_day(day: Day, examine: Callable[[range], _Reasons], tied: bool) -> list[str]:
    """A period that fails alone, with all the help that others could give, fails in the day too."""
    size, found = day.periods * day.powers[0].lines, _Reasons()
    for t in range(day.periods) if size > _QUICK_LINES or not tied else ():
        found |= examine(range(t, t + 1))
        if len(found) == _NAMED and size > _QUICK_LINES and t + 1 < day.periods:
            return [*_in_words(day, found), "Later periods were not examined."]
    if tied and not found and size > _MOST_LINES:
        message = (
            "Each period is feasible alone. The day is too long to examine as a whole: try a part of it."
        )
        warnings.warn(message, JaxeqWarning, stacklevel=3)
    elif tied and not found:
        found = examine(range(day.periods))
    return _in_words(day, found)


def _in_words(day: Day, found: _Reasons) -> list[str]:
    def names(periods: list[int] | tuple[int, ...]) -> str:
        return f"period{'s' * (len(periods) > 1)} {listing([f'`{day.labels[t]}`' for t in periods])}"

    reasons, rest = list[str](), list[int]()
    for key, words in found.items():
        if len(reasons) < _NAMED:
            reasons += [f"In the {names(key)}: " * day.daily + reason for reason in words]
        else:
            rest += key
    return reasons + [f"Limits are broken in the {names(sorted(set(rest)))} too."] * bool(rest)


def _loads(day: Day, charging_mw: ArrayLike) -> np.ndarray:
    loads, count = np.asarray(charging_mw, dtype=float), len(day.case.prosumers)
    if loads.shape not in [(count,), (day.periods, count)][: 1 + day.daily] or not np.isfinite(loads).all():
        rows = f", or {day.periods} rows of them" * day.daily
        raise InputError(f"charging_mw needs {count} finite numbers, one for each prosumer{rows}.")
    return np.broadcast_to(loads, (day.periods, count))


def _stranded(day: Day, stranded: np.ndarray) -> list[str]:
    traffic, demand = day.traffics[0], day.demand.max(axis=0)

    def describe(g: int) -> str:
        who = f"{traffic.group_name(g)} ({demand[g] * VEHICLES:.4g} veh/h)"
        reach = traffic.classes[traffic.kind[g]].reach
        if traffic.passes[g] or np.isinf(reach):
            return f"No route {'through a station ' * (not traffic.passes[g])}exists for {who}."
        return (
            f"No route through a station within their `reach` of {reach:g} exists for {who}. "
            "Raise it, or give the class an `elsewhere_price`."
        )

    return _list(stranded * demand / demand.min(), "groups of drivers have no route", describe)


def _crowded(stretch: range, charging: Charging, shifts: bool) -> _Reasons:
    """The stations that are too small whatever the power. They are widened, for other reasons to show."""
    if not len(charging.demand):
        return {}
    over, crowded = charging.least_overflow()
    stations = charging.traffics[0].case.stations
    found = _Reasons()
    periods = np.flatnonzero(crowded.any(axis=1))
    for rows in [periods] if shifts else periods[:, None]:
        if (short := over[rows].sum()) > _NOTICED * charging.demand.sum() / len(stretch):
            names = ", ".join(stations[c].name for c in np.flatnonzero(crowded[rows].any(axis=0)))
            room = (charging.capacity * crowded)[rows].sum() * VEHICLES
            found[tuple(stretch[k] for k in rows)] = [
                f"The station capacity of {names} is {short * VEHICLES:.4g} veh/h too small"
                f"{', added over these periods' * (len(rows) > 1)}: {room + short * VEHICLES:.6g} EVs an "
                f"hour can charge nowhere else, and there is room for {room:.6g}."
            ]
            charging.capacity[rows] += short * crowded[rows]
    return found


def _market(day: Day, modelled: Day, stretch: range, loads: Charging | np.ndarray) -> _Reasons:
    def by_period(strains: list[Strain], reasons: Callable[[int, Power, Strain], list[str]]) -> _Reasons:
        found = {(t,): reasons(k, day.powers[t], strains[k]) for k, t in enumerate(stretch)}
        return {key: words for key, words in found.items() if words}

    def broken(k: int, power: Power, strain: Strain) -> list[str]:
        full = _stations(loads.traffics[k], strain, loads.capacity[k]) if isinstance(loads, Charging) else []
        return _network(power, strain) + _trade(power, strain) + full

    strains = least_strain(modelled, stretch, loads, unserved=False, insist=False)
    if strains is None:
        lifted = least_strain(modelled, stretch, loads, unserved=True, insist=True)
        if lifted is not None and (found := by_period(lifted, lambda _, *state: _unserved(*state))):
            return found
        strains = least_strain(modelled, stretch, loads, unserved=False, insist=True)
    if strains is None:
        return {
            tuple(stretch): ["The load is at the very edge of what the lines can carry, whatever the limits."]
        }
    return by_period(strains, broken)


def _list(sizes: np.ndarray, others: str, describe: Callable[[int], str], named: int = _NAMED) -> list[str]:
    """The largest violations in words, and the number of the rest."""
    order = [k for k in np.argsort(-sizes, kind="stable").tolist() if sizes[k] > _NOTICED]
    rest = [f"{len(order) - named} more {others}."] if len(order) > named + 1 else []
    return [describe(k) for k in (order[:named] if rest else order)] + rest


def _network(power: Power, strain: Strain) -> list[str]:
    volts, current = np.sqrt(strain.flow.squared_voltage), np.sqrt(np.abs(strain.flow.squared_current))
    lowest, highest, rating = np.sqrt(power.min_squared), np.sqrt(power.max_squared), power.rating
    low = _list(
        lowest - volts,
        "buses are below their lower voltage limit, by less",
        lambda b: (
            f"The voltage at {power.bus_name(b)} falls to {volts[b]:.4f} p.u., "
            f"{lowest[b] - volts[b]:.3g} below its lower limit of {lowest[b]:g} (min_voltage)."
        ),
        named=1,
    )
    high = _list(
        volts - highest,
        "buses are above their upper voltage limit, by less",
        lambda b: (
            f"The voltage at {power.bus_name(b)} rises to {volts[b]:.4f} p.u., "
            f"{volts[b] - highest[b]:.3g} above its upper limit of {highest[b]:g} (max_voltage)."
        ),
        named=1,
    )
    lines = _list(
        (current - rating) / power.power_scale,
        "lines are above their rating, by less",
        lambda k: (
            f"The current in {power.line_name(k)} is {current[k]:.4g} MVA at nominal voltage, "
            f"{current[k] - rating[k]:.3g} above its rating of {rating[k]:g}."
        ),
    )
    return low + high + lines


def _trade(power: Power, strain: Strain) -> list[str]:
    def beyond(who: Callable[[int], str], verb: str, amount: np.ndarray, limit: ArrayLike) -> list[str]:
        most = np.broadcast_to(np.asarray(limit, dtype=float), len(amount))
        return _list(
            (amount - most) / power.power_scale,
            f"must {verb} more than their limit",
            lambda k: (
                f"{who(k)} must {verb} {amount[k]:.4g} MW, {amount[k] - most[k]:.3g} more than "
                f"its trade limit of {most[k]:g} (max_{verb}_mw)."
            ),
        )

    def prosumer(i: int) -> str:
        return f"Prosumer {power.case.prosumers[i].name}"

    def substation(k: int) -> str:
        return f"The substation at {power.bus_name(power.slack[k])}"

    return [
        *beyond(prosumer, "buy", strain["shared_mw"], power.max_buy),
        *beyond(prosumer, "sell", -strain["shared_mw"], power.max_sell),
        *beyond(substation, "import", strain["import_mw"], power.max_import),
        *beyond(substation, "export", strain["export_mw"], power.max_export),
    ]


def _stations(traffic: Traffic, strain: Strain, capacity: np.ndarray) -> list[str]:
    served, room = strain["station_flow"] * VEHICLES, capacity * VEHICLES
    return _list(
        (served - room) / (served.sum() or 1.0),
        "stations are above their capacity, by less",
        lambda c: (
            f"Station {traffic.case.stations[c].name} must serve {served[c]:.4g} veh/h, "
            f"{served[c] - room[c]:.3g} above its capacity of {room[c]:g}, as the others lack power or room."
        ),
    )


def _unserved(power: Power, strain: Strain) -> list[str]:
    """No limit is to blame: one sentence for each feeder that cannot balance."""
    lines = sparse.coo_array((np.ones(power.lines), (power.start, power.end)), (power.buses, power.buses))
    tree = connected_components(lines, directed=False)[1]
    reasons, noticed = [], _NOTICED * power.power_scale
    for slack in power.slack.tolist():
        inside, where = tree == tree[slack], f"The feeder of {power.bus_name(slack)}"
        short, spare = strain["short_mw"] * inside, strain["spare_mw"] * inside
        reactive = (strain["short_mvar"] + strain["spare_mvar"]) * inside
        if short.sum() > noticed and power.case.substation.import_price is None:
            reasons.append(
                f"{where} is an island that is at least {short.sum():.4g} MW short of power, whatever its "
                "limits. Give the substation an import_price, add generation, or lower the load."
            )
        elif spare.sum() > noticed and power.case.substation.export_price is None:
            reasons.append(
                f"{where} has {spare.sum():.4g} MW that it can neither use nor export. Give the substation "
                "an export_price, or make the output curtailable."
            )
        elif (missed := short + spare + reactive).sum() > noticed:
            reasons.append(
                f"{where} cannot carry its load at any voltage: at least {(short + spare).sum():.4g} MW and "
                f"{reactive.sum():.4g} Mvar must go, most of it at {power.bus_name(int(np.argmax(missed)))}. "
                "Check the units of the loads and the impedances."
            )
    return reasons
