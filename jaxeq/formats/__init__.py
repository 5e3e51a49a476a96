"""Files and other libraries' networks in, validated cases out. Nothing here imports JAX."""

from jaxeq.formats.case_file import bundled_cases, init, load
from jaxeq.formats.feeders.pandapower_net import from_pandapower
from jaxeq.formats.network_files import read_assets, read_feeder, read_road_network, read_roads, read_trips
from jaxeq.formats.roads.graphs import from_networkx
from jaxeq.formats.tables.scenarios import read_scenarios, scenario_columns

__all__ = [
    "bundled_cases",
    "from_networkx",
    "from_pandapower",
    "init",
    "load",
    "read_assets",
    "read_feeder",
    "read_road_network",
    "read_roads",
    "read_scenarios",
    "read_trips",
    "scenario_columns",
]
