"""What the benchmark scripts share: the command line, clocks, child processes and Markdown tables."""

import argparse
import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxeq
from jaxeq.native.library import cores
from tests.public_data import Missing

ROOT = Path(__file__).resolve().parents[1]
CORES = cores()


class Timing(NamedTuple):
    result: Any
    seconds: float  # the best of the repeats
    compile_seconds: float  # what the first call took beyond that


def main(description, sections, peers=()):
    """Run the sections named on the command line, or all. Each is a function of `quick`."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check that the script runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(sorted(unknown))}; choose from {', '.join(sections)}")
    configure()
    sys.stdout.reconfigure(line_buffering=True)
    # Asked in a child, so that this process holds no GPU while it times other processes.
    print(f"{processor()}, {CORES} cores, {platform.system()}. JAX devices: {in_child(devices)}.")
    versions = [f"{name} {version(name) or 'absent'}" for name in ("jax", "numpy", *peers)]
    print(f"Python {platform.python_version()}, jaxeq {jaxeq.__version__}, {', '.join(versions)}.")
    for name in ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR"):
        if os.environ.get(name):
            print(f"{name} is set, which changes the times.")
    if arguments.quick:
        print("A quick run: the times and verdicts mean nothing.")
    for name, section in sections.items():
        if name in (arguments.sections or sections):
            print(f"\n## {name}\n")
            try:
                section(arguments.quick)
            except Missing as reason:
                print(f"Skipped: {reason}.")


def configure():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxeq.JaxeqWarning)


def devices():
    return f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"


def processor():
    return system_value("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()


def system_value(path, key):
    """An entry of one of Linux's status files, or None."""
    found = Path(path).exists() and re.search(rf"^{key}\s*:\s*(.*)", Path(path).read_text(), re.MULTILINE)
    return found[1] if found else None


def version(package):
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def require(*packages):
    if absent := [name for name in packages if not version(name)]:
        raise Missing(f"{' and '.join(absent)} not installed")


def clock(function):
    """One call's result and seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def timed(function, repeats=3):
    result, first = clock(function)
    best = min(clock(function)[1] for _ in range(repeats))
    return Timing(result, best, max(first - best, 0.0))


def run_python(arguments, cache):
    """What a whole process prints, and its seconds. Its only compilation cache is the folder `cache`."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *map(str, arguments)]
    done, seconds = clock(lambda: subprocess.run(command, cwd=ROOT, env=environment, capture_output=True))
    if done.returncode:
        raise SystemExit(f"This failed: {' '.join(command)}\n{done.stderr.decode()}")
    return done.stdout, seconds


def in_child(function, *arguments):
    """Call a function in a new process, where nothing is compiled yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), configure) as pool:
        return pool.submit(function, *arguments).result()


def peak_mib():
    """This process's peak resident memory. On Linux `ru_maxrss` would include its parent's."""
    if peak := system_value("/proc/self/status", "VmHWM"):
        return int(peak.split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def word(status):
    return jaxeq.Status(status).word


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def verdict(target, met):
    return f"{target}: {'met' if met else 'NOT met'}"
