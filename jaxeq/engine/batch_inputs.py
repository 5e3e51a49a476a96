"""The overrides of a sweep, checked for shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxeq.errors import InputError
from jaxeq.games.parameters import Parameters, as_floats, override


@dataclass(frozen=True)
class Scenarios:
    """Every parameter as [scenarios, ...], broadcast without copying."""

    base: Parameters
    values: dict[str, np.ndarray]
    given: tuple[str, ...]  # the names that are overridden
    count: int

    @classmethod
    def of(cls, base: Parameters, overrides: dict[str, Any]) -> "Scenarios":
        """An override has a leading scenario axis, or is one scenario's value and then holds for all.

        A vector for a per-item override could be either. It counts by its length, unless both fit.
        """
        own = {name: value[..., 0] for name, value in base.by_name().items()}
        given = {name: as_floats(name, value) for name, value in overrides.items()}
        by_item = {name for name, value in given.items() if value.ndim and value.shape == own[name].shape}
        lengths = {name: len(value) for name, value in given.items() if value.ndim and name not in by_item}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"The overrides need one number of scenarios, of at least 1, but {listed}.")
        count = next(iter(lengths.values()), 1)

        values = {}
        for name, value in (own | given).items():
            shape = own[name].shape
            if name in by_item and value.ndim == 1 and len(value) == count > 1:
                raise InputError(
                    f"`{name}` has {count} values, which could be one for each scenario or for each item. "
                    f"Give it the shape ({count}, {count}), or ({count}, 1) for one number a scenario."
                )
            if name in lengths and value.ndim == 1:
                value = value.reshape(-1, *[1] * len(shape))
            if name in lengths and value.shape[1:] not in (shape, (1,) * len(shape)):
                raise InputError(f"`{name}` must have the shape {(count, *shape)}, not {given[name].shape}.")
            values[name] = np.broadcast_to(value, (count, *shape))
        return cls(base, values, tuple(sorted(given)), count)

    def lanes(self, rows: np.ndarray) -> Parameters:
        """These scenarios, one a lane."""
        return override(
            self.base,
            {
                name: np.ascontiguousarray(np.moveaxis(value[rows], 0, -1))
                for name, value in self.values.items()
            },
        )
