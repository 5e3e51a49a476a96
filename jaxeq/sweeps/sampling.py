"""Scenarios without a table: grids and seeded random draws. Any row can be made without those before it."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from jaxeq.errors import InputError

_MAX_SCENARIOS = 10**12


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """Scenarios for `jaxeq.sweep`: every point of a grid, each with the same random draws.

    The keys are a scenario table's columns, such as `charge_kwh` and `renewable_mw.P1`.
    """

    grid: Mapping[str, Any] = field(default_factory=dict)  # the values; the last key varies fastest
    uniform: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # low and high
    normal: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # mean and standard deviation
    draws: int | None = None  # at each point of the grid
    seed: int = 0

    def __post_init__(self) -> None:
        for kind in ("grid", "uniform", "normal"):
            if not isinstance(given := getattr(self, kind), Mapping):
                raise InputError(f"`{kind}` must map columns to numbers, not be {given!r:.60}.")
            object.__setattr__(self, kind, {name: _numbers(kind, name, given[name]) for name in given})
        if not (self.grid or self.uniform or self.normal):
            raise InputError("Nothing varies. Give `grid`, `uniform` or `normal` a column.")
        if bool(self.uniform or self.normal) != (self.draws is not None):
            raise InputError("Random scenarios need both `draws` and a `uniform` or `normal` column.")
        if self.draws is not None:
            check_whole("draws", self.draws, 1)
        check_whole("seed", self.seed, 0)
        if (count := math.prod(_shape(self))) > _MAX_SCENARIOS:
            raise InputError(f"These are {count:,} scenarios. Use fewer points, or random draws.")

    def __len__(self) -> int:
        return math.prod(_shape(self))


def check_whole(name: str, value: Any, least: int) -> None:
    """Refuse what is no whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number of {least} or more, not {value!r:.60}.")


def sample(sampling: Sampling, titles: list[str], rows: np.ndarray) -> list[np.ndarray]:
    """[rows] for each column of `grid`, `uniform` and `normal`, which the case spells as `titles`."""
    from scipy.special import ndtri

    *points, draw = np.unravel_index(rows, _shape(sampling))
    columns = [np.array(values)[at] for values, at in zip(sampling.grid.values(), points, strict=True)]
    shares = (random_shares(f"{sampling.seed} {title}", draw) for title in titles[len(columns) :])
    columns += [low + (high - low) * next(shares) for low, high in sampling.uniform.values()]
    return columns + [mean + spread * ndtri(next(shares)) for mean, spread in sampling.normal.values()]


def random_shares(stream: str, positions: np.ndarray) -> np.ndarray:
    """The numbers in (0, 1) at these positions of a named random stream.

    This is SplitMix64. NumPy's distributions may change between releases, and a resumed sweep's must not.
    """
    key = np.uint64(int.from_bytes(hashlib.sha256(stream.encode()).digest()[:8], "little"))
    z = key + (positions.astype(np.uint64) + 1) * 0x9E3779B97F4A7C15
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return (((z ^ (z >> 31)) >> 12) + 0.5) / 2.0**52


def _shape(sampling: Sampling) -> tuple[int, ...]:
    return (*map(len, sampling.grid.values()), int(sampling.draws or 1))


def _numbers(kind: str, name: str, given: Any) -> tuple[float, ...]:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    pair = values.shape == (2,)
    fits, wanted = {
        "grid": (values.ndim == 1 and values.size, "one or more finite numbers"),
        "uniform": (pair and values[0] <= values[1], "a low and then a high end"),
        "normal": (pair and values[1] >= 0, "a mean and a standard deviation of 0 or more"),
    }[kind]
    if not fits or not np.isfinite(values).all():
        raise InputError(f"In `{kind}`, `{name}` takes {wanted}, not {given!r:.60}.")
    return tuple(values.tolist())
