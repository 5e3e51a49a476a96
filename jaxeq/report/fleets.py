"""Each class's own figures, with a plain class for a fuel that has none.

Classes are those of `with_defaults`, on the last axis or, beside stations, on the one before.
"""

import numpy as np

from jaxeq.driver_classes import DriverClass, with_defaults
from jaxeq.report.view import View


def fleets(view: View) -> tuple[DriverClass, ...]:
    return with_defaults(view.case.classes if view.case else ())


def own_or_common(view: View, name: str) -> np.ndarray:
    """[classes] `value_of_time` or `charge_kwh`: the class's own, or else the drivers'."""
    own = np.array([getattr(fleet, name) for fleet in fleets(view)], float)
    return np.where(np.isnan(own), view.given(name)[..., None], own)


def by_fleet(view: View, override: str, default: float = 0.0) -> np.ndarray:
    """[classes] An override of the case's own classes, and `default` for the plain ones."""
    return _padded(view, view.given(override), default)


def demand(view: View) -> np.ndarray:
    """[classes] veh/h, before any shift to another period."""
    trips = view.roads.trips.flow.sum() * view.given("demand_scale")[..., None]
    electric = view.given("ev_share")[..., None]
    fuel = np.where([fleet.electric for fleet in fleets(view)], electric, 1 - electric)
    return trips * fuel * by_fleet(view, "class_share", 1.0)


def station_flows(view: View) -> np.ndarray:
    """[classes, stations] veh/h"""
    assert view.case is not None
    assert view.traffic is not None
    total, own = view.traffic.station_flows[..., None, :], view.case.classes
    plain = np.array([fleet.electric for fleet in fleets(view)[len(own) :]], bool)[:, None] * total
    return np.concatenate([np.asarray(view.traffic.class_station_flows), plain], axis=-2) if own else plain


def elsewhere_flows(view: View) -> np.ndarray:
    """[classes] veh/h, of a case with classes."""
    assert view.traffic is not None
    return _padded(view, np.asarray(view.traffic.elsewhere_flows), 0.0)


def station_mw(view: View) -> np.ndarray:
    """[stations]"""
    return (station_flows(view) * own_or_common(view, "charge_kwh")[..., None]).sum(axis=-2) / 1000


def _padded(view: View, values: np.ndarray, default: float) -> np.ndarray:
    plain = np.full((*values.shape[:-1], len(fleets(view)) - values.shape[-1]), default)
    return np.concatenate([values, plain], axis=-1)
