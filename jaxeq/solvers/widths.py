"""How many scenarios to work on at a time."""

import jax
import numpy as np

from jaxeq.native.library import cores
from jaxeq.numerics.kernels import on_accelerator, use_kernels

# A queue is this many turns long, so that its last, half-empty ones count for little. It is odd, since rows
# whose length is a power of two crowd each other out of the cache.
_TURNS = 17
_DAYS = 8  # turns in a queue of days, whose solves are long
_NARROWEST = 16  # lanes
_LEAST_NUMBERS = 2**13  # in a turn's arrays, below which XLA's cost for each operation shows
_BUSY_NUMBERS = 2**20  # in a turn's arrays, from which an accelerator has work for all its threads
_BYTES_A_VARIABLE = 512  # that a lane may take of an accelerator's memory; benches/gpu.py shows what it does
_UNKNOWN_MEMORY = 2**34  # bytes, as in an export for a device that is not here


def lane_width(variables: int) -> int:
    """What fits the caches of a processor, or half the memory of an accelerator."""
    if not on_accelerator():
        return _power_of_two(np.clip(2**18 / variables, 1, 128))
    memory = min((d.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for d in jax.local_devices())
    return _power_of_two(np.clip(memory / 2 / (_BYTES_A_VARIABLE * variables), 1, 2**16))


def turn_width(variables: int, lanes: int, periods: int = 1) -> int:
    """For one turn of a queue of `lanes`. A day's periods fill a processor's vectors by themselves."""
    if on_accelerator():
        return min(_power_of_two(max(lanes / 4, _BUSY_NUMBERS / variables, 1)), lane_width(variables))
    if not use_kernels():
        return lane_width(variables)
    if periods > 1:
        return _power_of_two(np.clip(_NARROWEST / periods, 1, lane_width(variables)))
    wanted = max(lanes / (_TURNS - 1), min(2 * _LEAST_NUMBERS / variables, 2 * _NARROWEST), _NARROWEST)
    return min(_power_of_two(wanted), lane_width(variables) * max(cores() // 2, 1))


def queue_width(variables: int, periods: int = 1, alone: bool = False) -> int:
    """For a whole queue. One that has a core to itself (`alone`) is short, and stays in that core's cache."""
    if not use_kernels():
        return (1 if on_accelerator() else 4) * lane_width(variables)
    if periods > 1:
        return _DAYS * turn_width(variables, 0, periods)
    return _TURNS * min(_NARROWEST if alone else 64 * cores(), turn_width(variables, 2**20))


def block_width(variables: int, periods: int, tied: bool, queued: bool) -> int:
    """For one call of a method, which may have a queue of its own."""
    if periods > 1 and (tied or not queued) and use_kernels():
        return turn_width(variables, 0, periods)
    return queue_width(variables, periods) if queued else lane_width(variables)


def _power_of_two(most: float) -> int:
    return int(2 ** np.floor(np.log2(most)))
