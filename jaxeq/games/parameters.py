"""The parameters of a case that a scenario may override, as arrays that end in a lane axis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxeq.case import OVERRIDES, Case, Drivers, Grid, Prosumer, Roads, Station, Substation
from jaxeq.checks import suggest
from jaxeq.errors import InputError
from jaxeq.overrides import lacks

if TYPE_CHECKING:
    from jaxeq.numerics.arrays import Array


class RoadParameters(NamedTuple):
    """The overrides that drivers see."""

    value_of_time: Array  # [lanes]
    charge_kwh: Array  # [lanes]
    ev_share: Array  # [lanes]
    demand_scale: Array  # [lanes]
    station_capacity: Array  # [stations, lanes]
    link_capacity: Array  # [links, lanes]
    link_toll: Array  # [links, lanes]


class GridParameters(NamedTuple):
    """The overrides that the market sees."""

    import_price: Array  # [lanes]
    export_price: Array  # [lanes]
    renewable_mw: Array  # [prosumers, lanes]
    fixed_mw: Array  # [prosumers, lanes]
    max_elastic_mw: Array  # [prosumers, lanes]
    utility: Array  # [prosumers, lanes]
    utility_slope: Array  # [prosumers, lanes]
    load_scale: Array  # [buses, lanes]


class Parameters(NamedTuple):
    """One scenario a lane."""

    roads: RoadParameters
    grid: GridParameters

    def by_name(self) -> dict[str, Array]:
        """Every override's value."""
        return self.roads._asdict() | self.grid._asdict()


def road_parameters(drivers: Drivers, roads: Roads, stations: tuple[Station, ...]) -> RoadParameters:
    """The case's own values, in one lane."""
    capacity = roads.network.capacity
    values = [drivers.value_of_time, drivers.charge_kwh, drivers.ev_share, roads.demand_scale]
    arrays = [
        [s.capacity for s in stations],
        capacity,
        0 * capacity if roads.link_toll is None else roads.link_toll,
    ]
    return RoadParameters(*(np.array(value, float)[..., None] for value in [*values, *arrays]))


def grid_parameters(grid: Grid, terms: Substation, prosumers: tuple[Prosumer, ...]) -> GridParameters:
    """The case's own values, in one lane."""
    own = [[getattr(prosumer, name) for prosumer in prosumers] for name in GridParameters._fields[2:-1]]
    values = [terms.import_price or 0.0, terms.export_price or 0.0, *own, np.ones(len(grid.network.bus))]
    return GridParameters(*(np.array(value, float)[..., None] for value in values))


def case_parameters(case: Case) -> Parameters:
    """The case's own values, in one lane."""
    if case.periods or case.generators or case.classes or any(s.markup for s in case.stations):
        raise InputError("newton does not take periods, generators, classes or markups.")
    roads = road_parameters(case.drivers, case.roads, case.stations)
    return Parameters(roads, grid_parameters(case.grid, case.substation, case.prosumers))


def check_names(case: Case, names: Iterable[str]) -> None:
    """Refuse an override that does not exist, or that would have no effect."""
    for name in names:
        if name not in OVERRIDES:
            raise InputError(f"Unknown override `{name}`. {suggest(name, OVERRIDES)}")
        if fault := lacks(case, name):
            raise InputError(f"`{name}` cannot be overridden, as {fault}")


def one_lane(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """A value of one scenario as float64 of `shape` plus a lane axis. One number stands for every item."""
    import jax  # An assignment needs the rest of this module, and no JAX.

    library = jax.numpy if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)) else np
    array = as_floats(name, value, library)
    if array.shape not in ((), shape):
        wanted = f"one number or {shape[0]} of them" if shape else "one number"
        raise InputError(
            f"`{name}` takes {wanted}, not an array of shape {array.shape}. "
            "For several scenarios use `model.sweep` or `jax.vmap`."
        )
    return library.broadcast_to(array, shape)[..., None]


def as_floats(name: str, value: Any, library: Any = np) -> Array:
    """An override as a float64 array."""
    try:
        if value is not None:
            return library.asarray(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must be a number or an array of numbers, not {value!r:.60}.")


def override(base: Parameters, values: Mapping[str, Array]) -> Parameters:
    """`base` with the named leaves replaced."""
    merged = base.by_name() | dict(values)
    return Parameters(
        RoadParameters(*map(merged.__getitem__, RoadParameters._fields)),
        GridParameters(*map(merged.__getitem__, GridParameters._fields)),
    )
