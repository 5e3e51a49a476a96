"""`jaxeq sweep`: its arguments and its progress bar."""

import sys
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jaxeq
from jaxeq.cli.process import start_jax, status_line
from jaxeq.errors import InputError

_MAX_POINTS = 1_000_000  # on one axis of a grid
_EITHER = "Give either a table of scenarios, or --grid, --uniform or --normal."


def add_sweep_arguments(parser: ArgumentParser) -> None:
    """The arguments that follow CASE."""
    add = parser.add_argument
    add("scenarios", nargs="?", default=None, metavar="SCENARIOS.csv", help="a row a scenario")
    add("--out", required=True, metavar="DIR", help="for results.csv and summary.png")
    add("--wrt", nargs="+", action="extend", metavar="NAME", help="differentiate the prices in these")
    add("--fields", nargs="+", action="extend", metavar="NAME", help="also write these, such as link_flows")
    add("--tolerance", type=float, metavar="T")
    add("--max-steps", type=int, metavar="N")
    add("--chunk-size", type=int, metavar="N", help="scenarios solved and saved at a time")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add_sampling_arguments(parser)


def add_sampling_arguments(parser: ArgumentParser) -> None:
    """The arguments that stand in for a table of scenarios."""
    add = parser.add_argument_group(
        "scenarios without a table", "COLUMN is as in a table: charge_kwh, renewable_mw.P1, ..."
    ).add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--grid", **many, type=_axis, metavar="COLUMN=VALUES", help="A,B,... or FIRST:LAST:POINTS")
    add("--uniform", **many, type=_pair, metavar="COLUMN=LOW:HIGH")
    add("--normal", **many, type=_pair, metavar="COLUMN=MEAN:SD")
    add("--draws", type=int, metavar="N", help="random scenarios, at each point of the grid")
    add("--seed", type=int, metavar="S", help="by default 0")


def run_sweep(case: str, options: dict[str, Any]) -> "jaxeq.SweepSummary":
    """Call `jaxeq.sweep` with the parsed options."""
    if (scenarios := take_scenarios(options)) is None:
        raise InputError(_EITHER)
    start_jax()
    with _progress() as progress:
        return jaxeq.sweep(case, scenarios, progress=progress, **options)


def take_scenarios(options: dict[str, Any]) -> "str | jaxeq.Sampling | None":
    """The table or the draws that the parsed options name, taken out of them."""
    table = options.pop("scenarios")
    sampling: dict[str, Any] = {name: options.pop(name) for name in ("draws", "seed") if name in options}
    for kind in ("grid", "uniform", "normal"):
        if columns := options.pop(kind, None):
            sampling[kind] = dict(columns)
            if len(sampling[kind]) < len(columns):
                raise InputError(f"--{kind} names a column twice. Remove one of them.")
    if table is not None and sampling:
        raise InputError(_EITHER)
    return jaxeq.Sampling(**sampling) if sampling else table


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    if not sys.stderr.isatty():
        with status_line() as log:
            yield lambda done, total: log(f"{done:,} of {total:,} scenarios")
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Reading", total=None)

        def show(done: int, total: int) -> None:
            if bar.tasks[0].total is None:  # Rows from an earlier run must not count towards the speed.
                bar.reset(task, total=total, completed=done, description="Compiling")
            else:
                bar.update(task, completed=done, description="Solving" if done < total else "Summarising")

        yield show


def _axis(text: str) -> tuple[str, list[float]]:
    column, _, values = text.rpartition("=")
    with suppress(ValueError):
        if column and ":" not in values:
            return column, [float(value) for value in values.split(",")]
        start, end, count = values.split(":")
        first, last, steps = float(start), float(end), int(count) - 1
        if column and 0 < steps < _MAX_POINTS:  # Rounding keeps 0.3 from becoming 0.30000000000000004.
            return column, [
                float(f"{(first * (steps - i) + last * i) / steps:.15g}") for i in range(steps + 1)
            ]
    raise ArgumentTypeError(
        f"expected values as in charge_kwh=10,20,30, or 2 to {_MAX_POINTS:,} even points as in "
        f"charge_kwh=10:30:5, not {text!r}"
    )


def _pair(text: str) -> tuple[str, tuple[float, float]]:
    column, _, values = text.rpartition("=")
    with suppress(ValueError):
        first, second = map(float, values.split(":"))
        if column:
            return column, (first, second)
    raise ArgumentTypeError(f"expected a column and two numbers, as in charge_kwh=18:22, not {text!r}")
