"""Rerun section IV of the paper on the bundled cases, and write its tables and figures.

The cases are reconstructions, so the digits differ from the paper's. docs/paper.md compares the findings.
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
from studies import benchmarks, bidding, equilibrium, parameters, systems, times
from studies.folder import Folder

STUDIES: dict[str, Callable[[Folder], None]] = {
    "times": times.run,  # It comes first, so that its first calls still have to compile.
    "equilibrium": equilibrium.run,
    "bidding": bidding.run,
    "best-response": benchmarks.best_response,
    "milp": benchmarks.milps,
    "partial": benchmarks.partial_sharing,
    "systems": systems.run,
    "partitions": parameters.partitions,
    "curves": parameters.curves,
    "preferences": parameters.preferences,
}


def main(out: Path, names: Iterable[str] = tuple(STUDIES)) -> None:
    """Run these studies, each into the subfolder of its name."""
    jax.config.update("jax_enable_x64", True)
    for name in names:
        print(f"\n# {name}: {STUDIES[name].__doc__}", flush=True)
        STUDIES[name](Folder(out / name))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the tables and figures")
    parser.add_argument(
        "--only", nargs="+", choices=STUDIES, default=STUDIES, metavar="STUDY", help="any of %(choices)s"
    )
    arguments = parser.parse_args()
    main(arguments.out, arguments.only)
