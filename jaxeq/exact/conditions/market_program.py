"""The market (13) as a linear program, less its cones and its utilities' curvature."""

from dataclasses import dataclass, fields

import numpy as np

from jaxeq.exact.conditions.branch_flow import Equations, Flow, Power
from jaxeq.exact.programs.knots import Pieces
from jaxeq.exact.programs.program import Program, Term, gather


@dataclass(frozen=True)
class Dispatch:
    """A point of the market, with its prices."""

    flow: Flow
    elastic_mw: np.ndarray  # [prosumers]
    shared_mw: np.ndarray  # [prosumers]
    curtailed_mw: np.ndarray  # [prosumers]
    reactive_mvar: np.ndarray  # [prosumers]
    charging_mw: np.ndarray  # [prosumers]
    prices: np.ndarray  # [prosumers]
    bus_prices: np.ndarray  # [buses]
    bus_reactive_prices: np.ndarray  # [buses]
    output_mw: np.ndarray | float = 0.0  # [prosumers] of their generators and batteries


def market_program(power: Power, unserved: bool = False) -> Program:
    """Balances, limits and the cost of trade. The charging loads are free, for the caller to tie down.

    With `unserved`, every bus may also fall short of its active and reactive balance.
    """
    program, feeder, count = Program(), power.feeder, power.prosumers
    program.variables("line_mw", power.lines)
    program.variables("line_mvar", power.lines)
    program.variables("squared_current", power.lines, 0.0, power.rating**2)
    program.variables("squared_voltage", power.buses, power.min_squared, power.max_squared)
    elastic = program.variables("elastic_mw", count, power.min_elastic, power.max_elastic)
    shared = program.variables("shared_mw", count, -power.max_sell, power.max_buy)
    curtailed = program.variables("curtailed_mw", count, 0.0, power.max_curtailed)
    reactive = program.variables("reactive_mvar", count, -power.max_reactive, power.max_reactive)
    charging = program.variables("charging_mw", count)
    bought = program.variables("import_mw", len(power.slack), 0.0, power.max_import, power.import_price)
    sold = program.variables("export_mw", len(power.slack), 0.0, power.max_export, -power.export_price)
    supplied = program.variables("substation_mvar", len(power.slack))

    def terms(equations: Equations) -> list[Term]:
        return [(matrix, program.columns[name]) for name, matrix in equations.items()]

    at_site, at_slack = gather(power.site, power.buses), gather(power.slack, power.buses)
    active = [*terms(power.active_balance), (-at_site, shared), (at_slack, bought), (-at_slack, sold)]
    imaginary = [*terms(power.reactive_balance), (at_site, reactive), (at_slack, supplied)]
    if unserved:
        for balance, unit in ((active, "mw"), (imaginary, "mvar")):
            balance.append((1.0, program.variables(f"short_{unit}", power.buses, lower=0.0)))
            balance.append((-1.0, program.variables(f"spare_{unit}", power.buses, lower=0.0)))
    program.equate("active_balance", active, feeder.load_mw)
    program.equate("reactive_balance", imaginary, feeder.load_mvar)
    program.equate("voltage_drop", terms(power.voltage_drop))
    own = [(1.0, shared), (-1.0, elastic), (-1.0, curtailed), (-1.0, charging)]
    program.equate("prosumer_balance", own, power.fixed - power.renewable)
    return program


def add_utilities(program: Program, power: Power, knots: np.ndarray) -> None:
    """Interpolate each utility between its knots, [prosumers, knots]. A linear one stays exact."""
    curved = power.slope > 0
    elastic = program.columns["elastic_mw"]
    program.cost[elastic[~curved]] = -power.utility[~curved]
    pieces = Pieces.between(knots[curved])
    marginal = power.utility[curved][pieces.owner] - power.slope[curved][pieces.owner] * pieces.middle
    used = program.variables("elastic_piece", len(marginal), 0.0, pieces.width, -marginal)
    terms = [(1.0, elastic[curved]), (-gather(pieces.owner, int(curved.sum())), used)]
    program.equate("utility_pieces", terms, power.min_elastic[curved])


def read_flow(program: Program, values: np.ndarray) -> Flow:
    """The feeder's state in a solution."""
    return Flow(*(values[program.columns[field.name]] for field in fields(Flow)))


def read_dispatch(program: Program, values: np.ndarray, duals: np.ndarray) -> Dispatch:
    """The market's part of a solution. `duals` has an entry for each of the market's rows."""
    amounts = ("elastic_mw", "shared_mw", "curtailed_mw", "reactive_mvar", "charging_mw")
    return Dispatch(
        flow=read_flow(program, values),
        prices=duals[program.rows["prosumer_balance"]],
        bus_prices=duals[program.rows["active_balance"]],
        bus_reactive_prices=duals[program.rows["reactive_balance"]],
        **{name: values[program.columns[name]] for name in amounts},
    )
