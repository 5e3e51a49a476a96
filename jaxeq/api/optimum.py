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

from jaxeq.case import Case, Roads
from jaxeq.equilibrium import Assignment, Equilibrium, Status
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.games.roads.delay import Delay, link_delay, station_delay

R = TypeVar("R", Assignment, Equilibrium)


class _Congestion(NamedTuple):
    """[items] Links or stations at given flows, in minutes."""

    time: np.ndarray  # t
    external: np.ndarray  # x t′, which one more vehicle costs all the others
    unseen: np.ndarray  # x t − ∫t, the part of the total time that the potential leaves out

    @classmethod
    def of(cls, delay: Delay, flow: np.ndarray, capacity: Any) -> "_Congestion":
        at = flow[:, None], np.asarray(capacity, float)[:, None]
        time, slope, integral = (np.ravel(f(*at)) for f in (delay.time, delay.slope, delay.integral))
        return cls(time, flow * slope, flow * time - integral)


def find_optimum(
    subject: Case | Roads, solve: Callable[[Any], R], value_of_time: float, prices: np.ndarray | None = None
) -> R:
    """The optimum, with its tolls and its saving in `details`.

    Args:
        solve: From a case, or from roads, to its equilibrium.
        prices: [prosumers] What EVs pay in an assignment.
    """
    _refuse_unequal_times(subject)
    selfish, optimum = solve(subject), solve(_at_marginal_cost(subject))
    if not optimum.converged:
        return optimum
    per_minute = value_of_time / 60
    unit = per_minute * _roads(subject).minutes_per_unit if isinstance(optimum, Assignment) else 1.0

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


def _refuse_unequal_times(subject: Case | Roads) -> None:
    if isinstance(subject, Case) and subject.drivers.ev_share and (subject.time_weights() != 1).any():
        raise InputError(
            f"The system optimum needs one value of time, but {subject.name} has [[preferences]]. With "
            "unequal ones the total cost is not convex in the flows. Remove them."
        )


def _at_marginal_cost(subject: Case | Roads) -> Case | Roads:
    """The same with marginal delays, and without its tolls, which only move money."""
    roads = _roads(subject)
    network = replace(roads.network, b=roads.network.b * (1 + roads.network.power))
    roads = replace(roads, network=network, link_toll=None)
    if isinstance(subject, Roads):
        return roads
    stations = tuple(replace(station, max_wait_min=4 * station.max_wait_min) for station in subject.stations)
    return replace(subject, roads=roads, stations=stations)


def _left_out(subject: Case | Roads, result: Assignment | Equilibrium, per_minute: float) -> float:
    """$ The total cost of an equilibrium, less what it minimises."""
    links, stations = _congestion(subject, result)
    minutes = links.unseen.sum() + stations.unseen.sum() + result.queue_min @ result.station_flows
    tolls = _roads(subject).link_toll
    counted = tolls @ result.link_flows if tolls is not None and isinstance(result, Equilibrium) else 0.0
    return per_minute * minutes - counted


def _congestion(subject: Case | Roads, result: Assignment | Equilibrium) -> tuple[_Congestion, _Congestion]:
    roads, stations = _roads(subject), subject.stations if isinstance(subject, Case) else ()
    return (
        _Congestion.of(link_delay(roads), result.link_flows, roads.network.capacity),
        _Congestion.of(station_delay(stations), result.station_flows, [s.capacity for s in stations]),
    )


def _roads(subject: Case | Roads) -> Roads:
    return subject.roads if isinstance(subject, Case) else subject
