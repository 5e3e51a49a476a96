"""Peak memory of `jaxeq sweep` at two sizes, with the plot. Run as `python -m benches.sweep_memory`.

Each run is a process of its own. A first, unreported one fills the compilation cache. Needs Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DRAWS = ["--uniform", "value_of_time=9:11", "charge_kwh=18:22", "demand_scale=0.9:1.1"]
BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024  # of `ru_maxrss`
MIB = 1 << 20


def measure(case: str, count: int) -> tuple[float, float, int, float]:
    """One sweep's peak resident MiB, seconds, converged scenarios and MiB of results."""
    with tempfile.TemporaryDirectory() as out:
        command = ["jaxeq", "sweep", case, *DRAWS, "--draws", str(count), "--out", out, "--json"]
        start = time.perf_counter()
        with subprocess.Popen([sys.executable, "-m", *command], stdout=subprocess.PIPE) as process:
            assert process.stdout
            printed = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"This failed: {' '.join(command)}")
        summary = json.loads(printed)
        size = Path(summary["results"]).stat().st_size
    return usage.ru_maxrss * BYTES_PER_UNIT / MIB, seconds, summary["converged"], size / MIB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="ieee33-4")
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000], metavar="N")
    arguments = parser.parse_args()
    measure(arguments.case, arguments.sizes[0])
    runs = [measure(arguments.case, count) for count in arguments.sizes]
    print("| Scenarios | Converged | Peak memory (MiB) | Against the first | Seconds | results.csv (MiB) |")
    print("|---:|---:|---:|---:|---:|---:|")
    for count, (peak, seconds, converged, size) in zip(arguments.sizes, runs, strict=True):
        ratio = peak / runs[0][0]
        print(f"| {count:,} | {converged:,} | {peak:.0f} | {ratio:.2f} | {seconds:.1f} | {size:.1f} |")


if __name__ == "__main__":
    main()
