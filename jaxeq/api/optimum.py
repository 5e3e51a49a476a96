"""The system optimum: the flows of least total cost, and the tolls that make them an equilibrium.

A vehicle adds t + x t′ to the total time x t(x). For the delays (6) and (7), free + extra · (x / c) ** n,
that is the same curve with `extra` times n + 1. The game on those curves has the total cost as its
potential, so any method finds the optimum, and ω x t′ is Pigou's toll. Nothing here imports JAX.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxeq.case import Case, Roads, Station
from jaxeq.checks import listing
from jaxeq.equilibrium import Assignment, Equilibrium, Status
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.games.roads.delay import Delay, link_delay, station_delay
from jaxeq.periods import Periods
from jaxeq.profiles import by_period, profile_columns
from jaxeq.report.fleets import station_mw
from jaxeq.report.view import view_of

R = TypeVar("R", Assignment, Equilibrium)


class _Congestion(NamedTuple):
    """[items] or [periods, items] Links or stations at given flows, in minutes."""

    time: np.ndarray  # t
    external: np.ndarray  # x t′, which one more vehicle costs all the others
    unseen: np.ndarray  # x t − ∫t, the part of the total time that the potential leaves out

    @classmethod
    def of(cls, delay: Delay, flow: np.ndarray, capacity: Any) -> "_Congestion":
        at = np.atleast_2d(flow).T, np.atleast_2d(capacity).T
        time, slope, integral = (
            np.asarray(f(*at)).T.reshape(flow.shape) for f in (delay.time, delay.slope, delay.integral)
        )
        return cls(time, flow * slope, flow * time - integral)


def find_optimum(
    subject: Case | Roads, solve: Callable[[Any], R], value_of_time: float, prices: np.ndarray | None = None
) -> R:
    """The optimum, with its tolls and its saving in `details`.

    Args:
        solve: From a case, or from roads, to its equilibrium.
        prices: [prosumers] What EVs pay in an assignment.
    """
    _refuse(subject, assigning=prices is not None)
    selfish, optimum = solve(subject), solve(_at_marginal_cost(subject))
    if not optimum.converged:
        return optimum
    day = isinstance(subject, Case) and subject.periods
    per_minute = (by_period(subject, "value_of_time")[:, None] if day else value_of_time) / 60
    unit = value_of_time / 60 * _roads(subject).minutes_per_unit if isinstance(optimum, Assignment) else 1.0

    def minimised(result: R) -> float:
        """$ What the players' choices minimise, less the tolls."""
        if isinstance(result, Assignment):
            return unit * result.objective + 1e3 * result.charging_mw @ prices
        return result.potential

    least, before = minimised(optimum), minimised(selfish) + _left_out(subject, selfish, per_minute)
    if not selfish.converged:
        message = f"The saving is unknown, as no equilibrium was found ({Status(selfish.status).word})."
        warnings.warn(message, JaxeqWarning, stacklevel=3)
        before = np.nan

    links, stations = _congestion(subject, optimum)
    details = {
        "link_toll": per_minute * links.external,
        "station_toll": per_minute * (stations.external + optimum.queue_min),  # A toll replaces the queue.
        "total_cost": least / unit,
        "equilibrium_cost": before / unit,
        "saving": (before - least) / unit,
    }
    if isinstance(optimum, Assignment):
        details["price_of_anarchy"] = before / least if least > 0 else np.nan
    return replace(
        optimum,
        link_times=links.time,
        queue_min=np.zeros_like(optimum.queue_min),
        details=(optimum.details or {}) | {name: np.asarray(value) for name, value in details.items()},
    )


def _refuse(subject: Case | Roads, assigning: bool) -> None:
    if isinstance(subject, Roads):
        return
    if assigning and (subject.periods or subject.classes):
        part = "[periods]" if subject.periods else "[[classes]]"
        raise InputError(
            f"`assign` finds no system optimum with {part}, which {subject.name} has. Use `solve`."
        )
    common = by_period(subject, "value_of_time")
    unequal = [c.name for c in subject.classes if c.value_of_time and (common != c.value_of_time).any()]
    if unequal or (by_period(subject, "ev_share").any() and (subject.time_weights() != 1).any()):
        cause = f"its own for the class {listing(unequal)}" if unequal else "[[preferences]]"
        raise InputError(
            f"The system optimum needs one value of time, but {subject.name} has {cause}. With "
            "unequal ones the total cost is not convex in the flows. Remove them."
        )


def _at_marginal_cost(subject: Case | Roads) -> Case | Roads:
    """The same with marginal delays, and without its tolls and markups, which only move money."""
    roads = _roads(subject)
    network = replace(roads.network, b=roads.network.b * (1 + roads.network.power))
    roads = replace(roads, network=network, link_toll=None)
    if isinstance(subject, Roads):
        return roads
    stations = tuple(replace(s, max_wait_min=4 * s.max_wait_min, markup=0.0) for s in subject.stations)
    if day := subject.periods:
        columns = zip(day.profiles.items(), profile_columns(subject), strict=True)
        kept = dict(
            entry for entry, column in columns if column.override not in ("link_toll", "station_markup")
        )
        day = Periods(profiles=kept, hours=day.hours, labels=day.labels)
    return replace(subject, roads=roads, stations=stations, periods=day)


def _left_out(subject: Case | Roads, result: Assignment | Equilibrium, per_minute: Any) -> float:
    """$ The total cost of an equilibrium, less what it minimises."""
    view, (links, stations) = view_of(subject, result), _congestion(subject, result)
    minutes = np.concatenate([links.unseen, stations.unseen + result.queue_min * result.station_flows], -1)
    hourly = np.sum(per_minute * minutes)
    if isinstance(result, Equilibrium):
        hourly -= np.vdot(view.given("link_toll"), result.link_flows)
        hourly -= 1e3 * np.vdot(view.given("station_markup"), station_mw(view))
    return view.hours * hourly


def _congestion(subject: Case | Roads, result: Assignment | Equilibrium) -> tuple[_Congestion, _Congestion]:
    stations: tuple[Station, ...]
    if isinstance(subject, Roads):
        stations, widths, sizes = (), subject.network.capacity, np.zeros(0)
    else:
        stations = subject.stations
        widths, sizes = by_period(subject, "link_capacity"), by_period(subject, "station_capacity")
    return (
        _Congestion.of(link_delay(_roads(subject)), result.link_flows, widths),
        _Congestion.of(station_delay(stations), result.station_flows, sizes),
    )


def _roads(subject: Case | Roads) -> Roads:
    return subject.roads if isinstance(subject, Case) else subject
