"""The commands' arguments. An option that is left out is absent, so that the Python default applies."""

from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from typing import Any

from jaxeq import __version__
from jaxeq.cli.sweep import add_sampling_arguments, add_sweep_arguments
from jaxeq.native.library import describe


def build_parser() -> ArgumentParser:
    """The parser of every command."""
    parser = ArgumentParser(
        prog="jaxeq",
        description="Equilibria of coupled road networks and power feeders.",
        epilog="Exit status: 0 done, 2 bad input, 3 no equilibrium, not converged or not certified.",
    )
    parser.add_argument("--version", action="version", version=f"jaxeq {__version__} ({describe()})")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, case: bool = True) -> ArgumentParser:
        new = commands.add_parser(
            name, help=job, description=job, argument_default=SUPPRESS, allow_abbrev=False
        )
        if case:
            new.add_argument("case", metavar="CASE", help="a case file, its folder, or a bundled case's name")
        new.add_argument(
            "--json", action="store_true", default=False, help="print one JSON object in place of tables"
        )
        return new

    solve = command("solve", "find the coupled equilibrium")
    _add_solver(solve, "newton", "splitting", "best-response", "milp", "milp-mccormick", "milp-kkt")
    _add_optimum(solve)
    milp = solve.add_argument_group("MILP methods")
    milp.add_argument("--time-limit", type=float, metavar="SECONDS")
    milp.add_argument("--write", metavar="FILE", help="write the model to a .lp, .mps or .cip file")
    milp.add_argument("--cone-levels", type=int, metavar="Z", help="of the polyhedral cones")
    milp.add_argument("--partitions", type=int, metavar="S", help="of the McCormick envelope")
    milp.add_argument("--segments", type=int, metavar="N", help="of each piecewise-linear curve")

    sensitivity = command("sensitivity", "differentiate the prices, and split them into their parts")
    sensitivity.add_argument(
        "--wrt",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="overrides, or profiles; by default value_of_time and charge_kwh",
    )

    assign = command("assign", "find the drivers' equilibrium on a road network alone", case=False)
    assign.add_argument("network", metavar="NET", help="a TNTP file, a GMNS table of links, or GraphML")
    assign.add_argument("trips", metavar="TRIPS", help="a TNTP file, a table of pairs, a matrix, or OMX")
    assign.add_argument("--gap", type=float, metavar="G", help="the relative gap to reach")
    assign.add_argument("--toll-weight", type=float, metavar="W", help="time units per unit of toll")
    assign.add_argument("--distance-weight", type=float, metavar="W", help="time units per unit of length")
    _add_solver(assign, "newton", "projected-gradient", tolerance=False)
    _add_optimum(assign)
    _add_reading(assign)

    share = command("share", "find the market's equilibrium alone, at given charging loads")
    share.add_argument(
        "--charging-mw", type=_numbers, required=True, metavar="A,B,...", help="one for each prosumer"
    )
    _add_solver(share, "newton", "splitting", "bidding")
    bidding = share.add_argument_group("bidding")
    bidding.add_argument("--sensitivity", type=float, metavar="M", help="the paper's m_a, in MW per $/kWh")
    bidding.add_argument(
        "--as-printed", dest="proximal", action="store_false", help="leave out the proximal term"
    )

    certify = command("certify", "check a result from its own numbers")
    certify.add_argument("--result", metavar="FILE", help="a saved result; by default a fresh solve")
    certify.add_argument("--tolerance", type=float, metavar="T")
    certify.add_argument("--time-limit", type=float, metavar="SECONDS")
    certify.add_argument(
        "--no-milp", dest="milp", action="store_false", help="skip the comparison with the MILP"
    )

    add_sweep_arguments(command("sweep", "solve many scenarios into a folder, resuming if it was stopped"))

    hosting = command("hosting", "find how many EVs, or how much of another override, a case can take")
    add = hosting.add_argument
    add(
        "scenarios",
        nargs="?",
        default=None,
        metavar="SCENARIOS.csv",
        help="a row a scenario, for a limit each",
    )
    add("--of", metavar="NAME", help="such as charge_kwh or renewable_mw.P1; by default ev_share")
    add("--up-to", type=float, metavar="X", help="the top of the range that is searched")
    add("--out", metavar="DIR", help="write the limits as CSV and JSON there, with a plot")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add_sampling_arguments(hosting)

    check = command("check-gpu", "compare a GPU's answers with the CPU's, and time both")
    check.add_argument("--scenarios", type=int, metavar="N", help="by default 16,384")

    command("cases", "list the bundled cases", case=False)
    init = command("init", "copy a case out, to edit", case=False)
    init.add_argument("directory", metavar="DIR")
    init.add_argument("--from", dest="source", metavar="CASE", help="by default ieee33-4")
    return parser


def _add_solver(parser: ArgumentParser, *methods: str, tolerance: bool = True) -> None:
    parser.add_argument(
        "--method", choices=methods, metavar="M", help=f"{', '.join(methods)}; by default the first"
    )
    if tolerance:
        parser.add_argument("--tolerance", type=float, metavar="T")
    parser.add_argument("--max-steps", type=int, metavar="N")
    parser.add_argument("--history", action="store_true", help="record each round of a distributed method")
    parser.add_argument("--out", metavar="DIR", help="write the result, CSV tables and an HTML report there")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")


def _add_optimum(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--system-optimum", action="store_true", help="find the flows of least total cost, and their tolls"
    )


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what the files leave open").add_argument
    add("--nodes", metavar="FILE", help="a node table; by default the node.csv beside the links")
    add("--time-unit", metavar="U", help="of the network's times: s, min or h")
    add("--length-unit", metavar="U", help="km, mi, m or ft")
    add("--speed-unit", metavar="U", help="kph, mph or m/s")
    add("--capacity-per", choices=("lane", "link"), help="what a stated capacity is for")
    for name, unit in (
        ("capacity", "veh/h a lane"),
        ("speed", "in the unit of speed"),
        ("lanes", "each way"),
    ):
        add(
            f"--default-{name}", type=_by_class, metavar="N|CLASS=N,...", help=f"{unit}, where none is stated"
        )
    add(
        "--car-uses",
        type=lambda text: text.split(","),
        metavar="A,B,...",
        help="allowed_uses that admit cars",
    )
    add("--closed-zones", action=BooleanOptionalAction, help="whether zones bar through traffic")
    add("--matrix", metavar="NAME", help="the trips' matrix in an OMX file, or their sheet in a workbook")
    add("--lookup", metavar="NAME", help="the zone numbers in an OMX file")


def _by_class(text: str) -> float | dict[str, float]:
    try:
        pairs = (part.split("=") for part in text.split(","))
        return {name: float(value) for name, value in pairs} if "=" in text else float(text)
    except ValueError:
        raise ArgumentTypeError(
            f"expected a number, or such as primary=1500,local=600, not {text!r}"
        ) from None


def _numbers(text: str) -> Any:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(
            f"expected numbers separated by commas, such as 1.5,0,2, not {text!r}"
        ) from None
