"""Equilibria of coupled road networks and power feeders: batched, differentiable and certified.

The names here are the whole public interface. Each is imported when first used, so `import jaxeq` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxeq import source  # noqa: F401  It notes the files' state before any other module loads.

__version__ = "0.1.0"

_HOMES = {
    "case": "Case Drivers Grid Preference Prosumer Roads Station Substation",
    "assets": "Battery Generator",
    "driver_classes": "DriverClass",
    "periods": "Periods",
    "api.drivers": "assign",
    "api.eager": "certify prepare share solve",
    "equilibrium": "Assignment Equilibrium Routes Sharing Status",
    "errors": "InputError JaxeqError JaxeqWarning SolveError",
    "formats": (
        "bundled_cases from_networkx from_pandapower init load "
        "read_assets read_feeder read_road_network read_roads read_trips"
    ),
    "formats.results": "load_result",
    "games.grid.price_parts": "PriceParts",
    "exact": "Certificate explain_infeasibility",
    "api.model": "Model",
    "networks": "Feeder RoadNetwork Trips",
    "api.parties": "Operator RoadSide prosumer_step",
    "planning.answer": "Hosting",
    "planning.capacity": "hosting",
    "report": "plot plot_sensitivity save summary tables",
    "api.sensitivities": "Sensitivity sensitivity",
    "solvers.splitting.exchange": "Plan Quote",
    "sweeps.run": "sweep",
    "sweeps.sampling": "Sampling",
    "sweeps.summary": "SweepSummary",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "torch":  # a module, as it needs an optional package
        return import_module("jaxeq.torch")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxeq' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"jaxeq.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)


__all__ = [
    "Assignment",
    "Battery",
    "Case",
    "Certificate",
    "DriverClass",
    "Drivers",
    "Equilibrium",
    "Feeder",
    "Generator",
    "Grid",
    "Hosting",
    "InputError",
    "JaxeqError",
    "JaxeqWarning",
    "Model",
    "Operator",
    "Periods",
    "Plan",
    "Preference",
    "PriceParts",
    "Prosumer",
    "Quote",
    "RoadNetwork",
    "RoadSide",
    "Roads",
    "Routes",
    "Sampling",
    "Sensitivity",
    "Sharing",
    "SolveError",
    "Station",
    "Status",
    "Substation",
    "SweepSummary",
    "Trips",
    "assign",
    "bundled_cases",
    "certify",
    "explain_infeasibility",
    "from_networkx",
    "from_pandapower",
    "hosting",
    "init",
    "load",
    "load_result",
    "plot",
    "plot_sensitivity",
    "prepare",
    "prosumer_step",
    "read_assets",
    "read_feeder",
    "read_road_network",
    "read_roads",
    "read_trips",
    "save",
    "sensitivity",
    "share",
    "solve",
    "summary",
    "sweep",
    "tables",
]

if TYPE_CHECKING:
    from jaxeq.api.drivers import assign
    from jaxeq.api.eager import certify, prepare, share, solve
    from jaxeq.api.model import Model
    from jaxeq.api.parties import Operator, RoadSide, prosumer_step
    from jaxeq.api.sensitivities import Sensitivity, sensitivity
    from jaxeq.assets import Battery, Generator
    from jaxeq.case import Case, Drivers, Grid, Preference, Prosumer, Roads, Station, Substation
    from jaxeq.driver_classes import DriverClass
    from jaxeq.equilibrium import Assignment, Equilibrium, Routes, Sharing, Status
    from jaxeq.errors import InputError, JaxeqError, JaxeqWarning, SolveError
    from jaxeq.exact import Certificate, explain_infeasibility
    from jaxeq.formats import (
        bundled_cases,
        from_networkx,
        from_pandapower,
        init,
        load,
        read_assets,
        read_feeder,
        read_road_network,
        read_roads,
        read_trips,
    )
    from jaxeq.formats.results import load_result
    from jaxeq.games.grid.price_parts import PriceParts
    from jaxeq.networks import Feeder, RoadNetwork, Trips
    from jaxeq.periods import Periods
    from jaxeq.planning.answer import Hosting
    from jaxeq.planning.capacity import hosting
    from jaxeq.report import plot, plot_sensitivity, save, summary, tables
    from jaxeq.solvers.splitting.exchange import Plan, Quote
    from jaxeq.sweeps.run import sweep
    from jaxeq.sweeps.sampling import Sampling
    from jaxeq.sweeps.summary import SweepSummary
