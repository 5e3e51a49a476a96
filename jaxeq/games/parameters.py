"""The parameters of a case that a scenario may override, as arrays that end in a lane axis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from jaxeq.case import OVERRIDES, Case, Drivers, Grid, Prosumer, Roads, Station, Substation
from jaxeq.checks import FieldError, suggest
from jaxeq.errors import InputError
from jaxeq.overrides import lacks, own_values
from jaxeq.profiles import find_columns, profile_columns, refuse_outright, sources
from jaxeq.pytrees import pytree, static

if TYPE_CHECKING:
    from jaxeq.numerics.arrays import Array

R = TypeVar("R")


class ClassParameters(NamedTuple):
    """The overrides of the case's own classes of drivers, each [classes, lanes]."""

    class_share: Array
    elsewhere_price: Array
    choice_spread: Array
    shift_cost: Array


class RoadParameters(NamedTuple):
    """The overrides that drivers see."""

    value_of_time: Array  # [lanes]
    charge_kwh: Array  # [lanes]
    ev_share: Array  # [lanes]
    demand_scale: Array  # [lanes]
    station_capacity: Array  # [stations, lanes]
    link_capacity: Array  # [links, lanes]
    link_toll: Array  # [links, lanes]
    station_markup: Array  # [stations, lanes]
    classes: ClassParameters | None = None


class PlantParameters(NamedTuple):
    """The overrides of batteries and generators, each [items, lanes]."""

    battery_energy_mwh: Array
    battery_power_mw: Array
    generator_max_mw: Array
    generator_cost: Array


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
    plant: PlantParameters | None = None


@pytree
class Profiles:
    """A day's table. Beside it, each of the other parameters has one lane a scenario."""

    values: Array  # [columns, periods, scenarios]
    sources: tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...] = static()  # see `profiles.sources`


class Parameters(NamedTuple):
    """One scenario a lane, or after `in_lanes` one period of one scenario."""

    roads: RoadParameters
    grid: GridParameters
    profiles: Profiles | None = None

    def by_name(self) -> dict[str, Array]:
        """Every override's value."""
        table = {} if self.profiles is None else {"profiles": self.profiles.values}
        return by_name(self.roads) | by_name(self.grid) | table

    def in_lanes(self) -> Parameters:
        """Each period's own values, as a game takes them. It serves NumPy and JAX alike."""
        if self.profiles is None:
            return self
        import jax

        own = self._replace(profiles=None).by_name()
        arrays = [self.profiles.values, *own.values()]
        xp: Any = np if all(isinstance(array, np.ndarray) for array in arrays) else jax.numpy
        table = xp.concatenate([self.profiles.values, xp.ones((1, *self.profiles.values.shape[1:]))])
        values = {
            name: xp.broadcast_to(a[..., None, :], a.shape[:-1] + table.shape[1:]) for name, a in own.items()
        }
        for name, *places in self.profiles.sources:
            given, factor = (np.reshape(place, own[name].shape[:-1]) for place in places)
            values[name] = xp.where(given[..., None, None] >= 0, table[given], values[name] * table[factor])
        values = {name: a.reshape(*a.shape[:-2], table[0].size) for name, a in values.items()}
        return override(self._replace(profiles=None), values)


def by_name(record: Any) -> dict[str, Array]:
    """The arrays of a record of parameters, and of the record within it."""
    *own, (_, within) = record._asdict().items()
    return dict(own) | (within._asdict() if within else {})


def in_lane(record: R, lane: int) -> R:
    """One lane of a record of arrays, which may hold another such record."""
    parts: Any = record
    return parts._make(
        a if a is None else in_lane(a, lane) if isinstance(a, tuple) else a[..., lane, None] for a in parts
    )


def road_parameters(drivers: Drivers, roads: Roads, stations: tuple[Station, ...]) -> RoadParameters:
    """The case's own values, in one lane."""
    capacity = roads.network.capacity
    values = [drivers.value_of_time, drivers.charge_kwh, drivers.ev_share, roads.demand_scale]
    arrays = [
        [s.capacity for s in stations],
        capacity,
        0 * capacity if roads.link_toll is None else roads.link_toll,
        [s.markup for s in stations],
    ]
    return RoadParameters._make([*(np.array(value, float)[..., None] for value in [*values, *arrays]), None])


def grid_parameters(grid: Grid, terms: Substation, prosumers: tuple[Prosumer, ...]) -> GridParameters:
    """The case's own values, in one lane."""
    own = [[getattr(prosumer, name) for prosumer in prosumers] for name in GridParameters._fields[2:-2]]
    values = [terms.import_price or 0.0, terms.export_price or 0.0, *own, np.ones(len(grid.network.bus))]
    return GridParameters._make([*(np.array(value, float)[..., None] for value in values), None])


def case_parameters(case: Case) -> Parameters:
    """The case's own values, as one scenario."""

    def record(kind: Any, wanted: Any) -> Any:
        return kind._make(own_values(case, name)[:, None] for name in kind._fields) if wanted else None

    roads = road_parameters(case.drivers, case.roads, case.stations)
    grid = grid_parameters(case.grid, case.substation, case.prosumers)
    return Parameters(
        roads._replace(classes=record(ClassParameters, case.classes)),
        grid._replace(plant=record(PlantParameters, case.batteries or case.generators)),
        _profiles(case),
    )


def _profiles(case: Case) -> Profiles | None:
    if case.periods is None:
        return None
    columns = profile_columns(case)
    values = np.array(list(case.periods.profiles.values()), float).reshape(len(columns), len(case.periods), 1)
    found = []
    for name in dict.fromkeys(column.override for column in columns):
        given, factor = (tuple(places.ravel().tolist()) for places in sources(case, columns, name))
        found.append((name, given, factor))
    return Profiles(values, tuple(found))


def check_names(case: Case, names: Iterable[str]) -> None:
    """Refuse an override that does not exist, or that would have no effect."""
    for name in names:
        if name not in OVERRIDES:
            raise InputError(f"Unknown override `{name}`. {suggest(name, OVERRIDES)}")
        if fault := lacks(case, name):
            raise InputError(f"`{name}` cannot be overridden, as {fault}")


def check_values(case: Case, values: Mapping[str, Any]) -> None:
    """Refuse to override what a column of the profiles gives outright."""
    try:
        refuse_outright(case, {name: a if isinstance(a, np.ndarray) else None for name, a in values.items()})
    except FieldError as error:
        raise InputError(str(error)) from None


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


def own_table(case: Case, table: Array, profiles: Any) -> Array:
    """[..., columns, periods] The case's table with the columns of the override `profiles` in it."""
    import jax

    try:
        columns = find_columns(case, profiles)
    except FieldError as error:
        raise InputError(f"{str(error)[0].upper()}{str(error)[1:]}") from None
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(columns))
    library: Any = jax.numpy if traced else np
    rows = [as_floats("profiles", columns.get(k, row), library) for k, row in enumerate(table)]
    batches = {row.shape[:-1] for row in rows} - {()}
    for header, row in zip(case.periods.profiles if case.periods else (), rows, strict=True):
        if row.shape[-1:] != table.shape[1:] or row.ndim > 2 or (row.ndim == 2 and len(batches) > 1):
            raise InputError(
                f"The profile `{header}` has the shape {row.shape}. Give it one value for each of the "
                f"{table.shape[1]} periods, and in a sweep a row of them for each scenario."
            )
    return library.stack(library.broadcast_arrays(*rows), axis=-2) if rows else table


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

    def replaced(record: Any) -> Any:
        own = {name: values[name] for name in record._fields if name in values}
        within = {record._fields[-1]: replaced(record[-1])} if isinstance(record[-1], tuple) else {}
        return record._replace(**own, **within)

    profiles = base.profiles and replace(base.profiles, values=values.get("profiles", base.profiles.values))
    return Parameters(replaced(base.roads), replaced(base.grid), profiles)
