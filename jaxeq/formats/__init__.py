"""Files and other libraries' networks in, validated cases out. Nothing here imports JAX."""

from jaxeq.formats.case_file import bundled_cases, init, load
from jaxeq.formats.graphs import from_networkx
from jaxeq.formats.network_files import read_feeder, read_road_network, read_trips
from jaxeq.formats.pandapower_net import from_pandapower
from jaxeq.formats.scenarios import read_scenarios, scenario_columns

__all__ = [
    "bundled_cases",
    "from_networkx",
    "from_pandapower",
    "init",
    "load",
    "read_feeder",
    "read_road_network",
    "read_scenarios",
    "read_trips",
    "scenario_columns",
]
