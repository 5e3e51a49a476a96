"""Run a check on many seeded cases. Each compiles its own programs, so compiling is what takes the time."""

import multiprocessing
import os
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benches import common
from jaxeq.numerics.compiling import options_at

QUICK_TO_COMPILE = " ".join(f"--{name}={value}".lower() for name, value in options_at(0).items())


def each_seed(check, seeds, workers):
    """Yield each seed with what `check` returns for it, or with None if it raises. No time is measured."""
    flags = os.environ.get("XLA_FLAGS")
    os.environ["XLA_FLAGS"] = flags or QUICK_TO_COMPILE
    try:
        context = multiprocessing.get_context("spawn")
        for first in range(0, len(seeds), 10 * workers):  # Fresh processes let go of the compiled programs.
            part = seeds[first : first + 10 * workers]
            with ProcessPoolExecutor(workers, context, common.configure) as pool:
                yield from zip(part, pool.map(partial(_guarded, check), part), strict=True)
    finally:
        if flags is None:
            del os.environ["XLA_FLAGS"]


def _guarded(check, seed):
    try:
        return check(seed)
    except Exception:
        print(f"Seed {seed} raised:\n{traceback.format_exc()}", flush=True)
        return None
