"""The largest feasible value of one number, for many scenarios at once."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-4
"""How far the true limit may lie above the one found, as a share of it."""

_FLOOR = 1e-9  # of the range, below which a limit counts as zero
_GROWTH = 4
_RUNGS = 10  # values across the range, tried where neither the case's own nor zero is feasible
_MAX_ROUNDS = 200


class Trial(IntEnum):
    """What a solve shows of one value."""

    FEASIBLE = 0
    INFEASIBLE = 1  # with a proof
    NO_REAL_FLOW = 2  # the cone model has an answer, and no AC point was found
    UNDECIDED = 3
    INVALID_INPUT = 4


class Limits(NamedTuple):
    """[scenarios] each."""

    value: np.ndarray  # the largest that is feasible; NaN if none was found
    beyond: np.ndarray  # the `Trial` just above it, or of the values tried; FEASIBLE at the top of the range


Test = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some scenarios' rows, and a value for each, to their `Trial`."""


def first_feasible(test: Test, count: int, own: float, top: float) -> Limits:
    """Any feasible value up to `top`. Zero need not be one: a surplus of power may call for some load."""
    value, beyond = np.full(count, np.nan), np.full(count, Trial.INVALID_INPUT)
    for candidate in dict.fromkeys([min(own, top), 0.0, *(top / _GROWTH**k for k in range(_RUNGS)[::-1])]):
        if len(rows := np.flatnonzero(np.isnan(value))):
            trial = test(rows, np.full(len(rows), candidate))
            value[rows] = np.where(trial == Trial.FEASIBLE, candidate, np.nan)
            telling = (trial == Trial.FEASIBLE) | (beyond[rows] == Trial.INVALID_INPUT)
            beyond[rows] = np.where(telling, trial, beyond[rows])
    return Limits(value, beyond)


def largest_feasible(test: Test, start: Limits, top: float, ways: int = 1) -> Limits:
    """Grow from a feasible start until a value fails, and then cut the bracket at `ways` values a round.

    A solve can end undecided at the very edge. Such a value narrows the bracket but proves nothing, so one
    more is tried, a tolerance above the feasible end. If that is feasible, the search goes on from there.
    """
    low, beyond = start.value.copy(), start.beyond.copy()
    # The least values that had no answer, and that had none for sure.
    failed, refuted = np.full((2, len(low)), np.inf)
    given_up = np.isnan(low)
    for _ in range(_MAX_ROUNDS):
        reach = low + np.maximum(TOLERANCE * low, _FLOOR * top)
        narrow = failed <= (low + reach) / 2
        searching = ~given_up & (low < top) & ~(narrow & (refuted <= reach))
        if not len(rows := np.flatnonzero(searching)):
            break
        grown = np.where(low > 0, _GROWTH * low, top / _GROWTH**_RUNGS)
        cuts = low + (failed - low) * np.arange(1, ways + 1)[:, None] / (ways + 1)
        tried = np.minimum(np.select([narrow, np.isinf(failed)], [reach, grown], cuts), top)[:, rows]
        trials, each = test(np.tile(rows, ways), tried.ravel()).reshape(tried.shape), np.arange(len(rows))
        passed = np.cumprod(trials == Trial.FEASIBLE, axis=0).sum(axis=0)
        low[rows] = np.where(passed > 0, tried[passed - 1, each], low[rows])
        values, trial = (table[np.minimum(passed, ways - 1), each] for table in (tried, trials))
        feasible, certain = trial == Trial.FEASIBLE, np.isin(trial, (Trial.INFEASIBLE, Trial.NO_REAL_FLOW))
        refuted[rows[certain]], beyond[rows[certain]] = values[certain], trial[certain]
        failed[rows] = np.where(feasible, failed[rows], np.minimum(failed[rows], values))
        failed = np.where(failed > low, failed, refuted)
        given_up[rows] = narrow[rows] & ~feasible & ~certain
    beyond[(searching | given_up) & ~np.isnan(low)] = Trial.UNDECIDED
    return Limits(low, beyond)
