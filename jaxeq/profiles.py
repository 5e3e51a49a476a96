"""What the columns of a day's profiles do to its case. A case is passed as `Any`, as in `overrides.py`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeq.checks import FINITE, FieldError, suggest
from jaxeq.driver_classes import SHARE_TOLERANCE
from jaxeq.overrides import (
    OVERRIDES,
    Column,
    ItemPositions,
    allowed_range,
    item_keys,
    lacks,
    own_values,
    read_column,
)

_STEADY = ("battery_energy_mwh", "choice_spread")  # Each holds for choices that span several periods.


def profile_columns(case: Any) -> list[Column]:
    """The columns of the case's profiles, in their order."""
    items, headers = ItemPositions(case), case.periods.profiles if case.periods else ()
    return [read_column(k, header, items, "period", factors=True) for k, header in enumerate(headers)]


def sources(case: Any, columns: list[Column], override: str) -> tuple[np.ndarray, np.ndarray]:
    """[] or [items] The column that gives each value outright, and the one that multiplies it, or else -1.

    A column for one item goes before a column for all.
    """
    given, factor = (np.full(own_values(case, override).shape, -1) for _ in range(2))
    for column in sorted(columns, key=lambda column: bool(column.item)):
        if column.override == override:
            places: Any = list(column.places) or ...
            given[places], factor[places] = (-1, column.position) if column.factor else (column.position, -1)
    return given, factor


def by_period(case: Any, override: str, columns: list[Column] | None = None) -> np.ndarray:
    """[periods] or [periods, items] The values of an override. A case without periods has one."""
    own = own_values(case, override)
    if case.periods is None:
        return own[None]
    table = np.array([*case.periods.profiles.values(), np.ones(len(case.periods))]).T
    given, factor = sources(case, columns or profile_columns(case), override)
    return np.where(given >= 0, table[:, given], own * table[:, factor])


def find_columns(case: Any, profiles: Any) -> dict[int, Any]:
    """The override `profiles`, by the position of each column that it replaces."""
    if case.periods is None:
        raise FieldError(
            f"{case.name} has no periods, and so no `profiles`. Add [periods] first.", "profiles"
        )
    if not hasattr(profiles, "keys"):
        raise FieldError(f"`profiles` takes a dict of columns, not {profiles!r:.60}.", "profiles")
    known, items = {column.title: column.position for column in profile_columns(case)}, ItemPositions(case)
    found = {}
    for header in (header for header in profiles.keys() if header != "period"):  # noqa: SIM118
        title = read_column(0, str(header), items, "period", factors=True).title
        if title not in known:
            remedy = f"{suggest(title, known)} Or add it to the case's table."
            raise FieldError(f"the profiles of {case.name} have no column `{title}`. {remedy}", "profiles")
        found[known[title]] = profiles[header]
    return found


def refuse_outright(case: Any, overrides: Mapping[str, Any]) -> None:
    """Refuse to override what a column gives. None stands for values that are not known yet.

    Where columns give only some items, the others can be set, with the case's own values for the former.
    """
    columns = profile_columns(case)
    for name, value in overrides.items() if columns else ():
        given = sources(case, columns, name)[0]
        clashes = given >= 0
        if value is not None and not clashes.all() and np.shape(value)[-1:] == given.shape:
            clashes &= np.any(np.reshape(value, (-1, given.size)) != own_values(case, name), axis=0)
        if clashes.any():
            title = columns[given[clashes][0]].title
            raise FieldError(
                f"`{name}` cannot be overridden, as the column `{title}` of the profiles gives it outright. "
                f'Replace that with profiles={{"{title}": [...]}}, or make it a column `{name}_factor`.',
                name,
            )


def check_profiles(case: Any) -> None:
    """Refuse a column that names nothing or repeats another, and any value that a period cannot have."""
    try:
        columns = profile_columns(case)
    except FieldError as error:
        raise FieldError(str(error), "profiles", "periods") from None
    taken = set[tuple[str, int]]()
    for column, values in zip(columns, case.periods.profiles.values(), strict=True):
        claims = {(column.override, place) for place in column.places or (-1,)}
        fault = lacks(case, column.override)
        if column.override in _STEADY:
            fault = "it cannot change between periods. Remove it, and set it in the case."
        if claims & taken:
            fault = "an earlier one sets the same. Remove one of them."
        if fault:
            raise FieldError(f"the column `{column.title}` cannot be used, as {fault}", "profiles", "periods")
        taken |= claims
        _require(case, FINITE.holds(values), f"`{column.title}` has no number. Fill it in.")
    for name in dict.fromkeys(column.override for column in columns):
        values, allowed = by_period(case, name, columns), allowed_range(name)
        _require(case, allowed.holds(values), f"`{name}` must be {allowed.words}.", name, values)
    _check_orders(case, columns)


def _check_orders(case: Any, columns: list[Column]) -> None:
    for name, members, lower in (
        ("max_elastic_mw", case.prosumers, "min_elastic_mw"),
        ("generator_max_mw", case.generators, "min_mw"),
    ):
        values, least = by_period(case, name, columns), [getattr(member, lower) for member in members]
        _require(case, values >= least, f"`{name}` must not be below `{lower}`.", name, values)
    if not (lacks(case, "import_price") or lacks(case, "export_price")):
        ordered = by_period(case, "export_price", columns) <= by_period(case, "import_price", columns)
        _require(case, ordered, "`export_price` must not exceed `import_price`. Give it a column too.")
    shares = by_period(case, "class_share", columns)
    for fuel in {given.electric for given in case.classes}:
        total = shares[:, [given.electric == fuel for given in case.classes]].sum(axis=1)
        _require(case, abs(total - 1) <= SHARE_TOLERANCE, "the `class_share` of a fuel must add up to 1.")


def _require(case: Any, holds: np.ndarray, rule: str, name: str = "", values: Any = None) -> None:
    for place in np.argwhere(~holds)[:1].tolist():
        if name:
            kind = OVERRIDES[name]
            whose = f" for {item_keys(case, kind)[place[1]]}" if kind else ""
            rule += f" It is {values[tuple(place)]:g}{whose}."
        raise FieldError(
            f"in the period `{case.periods.labels[place[0]]}`, {rule}", name, "periods", place[0]
        )
