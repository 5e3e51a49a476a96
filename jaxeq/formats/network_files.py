"""One reader for each kind of network. A file's suffix picks its format."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq.case import Roads
from jaxeq.checks import warn
from jaxeq.formats.feeders import matpower, matpower_assets, opendss, pandapower_assets, pandapower_net
from jaxeq.formats.feeders.inventory import Assets, Inventory
from jaxeq.formats.roads import gmns, graphs, omx, tntp, tntp_trips, trip_tables
from jaxeq.formats.roads.demand import Demand
from jaxeq.formats.roads.nodes import Nodes, read_nodes
from jaxeq.formats.roads.reading_choices import Choices, key
from jaxeq.formats.tables import workbook
from jaxeq.formats.text import check_file, error_at, located
from jaxeq.networks import Feeder, RoadNetwork, Trips

PathName = str | PathLike[str]
_TABLES = (".csv", ".tsv", *workbook.SUFFIXES)
_TNTP = (".tntp", ".txt")


def read_roads(network: PathName, trips: PathName, *, nodes: PathName | None = None, **choices: Any) -> Roads:
    """Read a road network with its trips, whose zones and names are then looked up in that network.

    The files and `nodes` are those of `read_road_network` and `read_trips`. `choices` are the keys of
    `[roads]` that say how to read them, such as `length_unit` and `closed_zones`.
    """
    chosen = Choices.of(choices)
    links, demand = read_both(Path(network), Path(trips), nodes, chosen)
    with located(Path(trips)):
        return Roads(network=links, trips=demand, time_unit=chosen.time_unit)


def read_road_network(
    path: PathName, *, nodes: PathName | None = None, time_unit: str = "min", **choices: Any
) -> RoadNetwork:
    """Read a TNTP network (.tntp, .txt), a GMNS link table (.csv, .tsv, .xlsx) or a graph (.graphml).

    `nodes` is a TNTP node file or a GMNS node table; a link table takes the node.csv beside it by default.
    Times that come from lengths and speeds are in `time_unit`. Times that the file states are unchanged.
    `choices` are those of `read_roads`.
    """
    return _network(Path(path), nodes, Choices.of(choices | {"time_unit": time_unit}))[0]


def read_trips(
    path: PathName, *, nodes: PathName | None = None, matrix: str | None = None, lookup: str | None = None
) -> Trips:
    """Read TNTP trips (.tntp, .txt), a table of pairs or a matrix (.csv, .tsv, .xlsx), or an OMX file.

    Where the file names zones, the GMNS node table `nodes` places them: by default the node.csv beside it.
    `matrix` picks an OMX matrix or a sheet, and `lookup` an OMX file's zone numbers.
    """
    path = Path(path)
    if _suffix(path, "trips", ".omx") in _TNTP:
        return tntp_trips.read_trips(path)
    demand = _demand(path, Choices(matrix=matrix, lookup=lookup))
    nodes = nodes or gmns.companion(path, "node")
    if not nodes and any(demand.by_zone):
        warn(f"{path}: zones are taken for the nodes of the same number. Give `nodes`, or use read_roads.")
    return demand.trips(_nodes(Path(nodes)) if nodes else None, None)


def read_feeder(path: PathName) -> Feeder:
    """Read a MATPOWER case (.m), a pandapower network (.json) or an OpenDSS circuit (.dss).

    The first two run no code. OpenDSS itself runs the third, which becomes its balanced equivalent.
    """
    path = Path(path)
    readers = {".m": matpower.read_feeder, ".json": pandapower_net.read_feeder, ".dss": opendss.read_feeder}
    if path.suffix.lower() not in readers:
        check_file(path)
        remedy = "Save it with MATPOWER's savecase or pandapower's to_json."
        raise error_at(path, None, f"a feeder is a .m file, or .json or .dss. {remedy}")
    return readers[path.suffix.lower()](path)


def read_assets(source: Any, *, batteries: bool = True, substation: bool = True) -> Assets:
    """Read a feeder with its generators, their costs and its storage. A warning names what is left out.

    Args:
        source: A MATPOWER case (.m), or a pandapower network or its file (.json).
        batteries: Whether storage becomes batteries, which need a case with periods.
        substation: Whether to take the substation's terms from the cost at the slack bus.

    Returns:
        `feeder`, `substation`, `prosumers`, `generators` and `batteries`, as the parts of a `Case`.
    """
    found = Inventory(storing=batteries, trading=substation)
    if not isinstance(source, str | PathLike):
        return pandapower_assets.assets_of(*pandapower_net.tables_of(source), found)
    path = Path(source)
    if path.suffix.lower() == ".m":
        return matpower_assets.read_assets(path, found)
    if path.suffix.lower() != ".json":
        check_file(path)
        raise error_at(
            path, None, "assets come from MATPOWER (.m) or pandapower (.json). List them in the case."
        )
    header, tables = pandapower_net.read_tables(path)
    with located(path):
        return pandapower_assets.assets_of(header, tables, found)


def read_both(
    links: Path, trips: Path, nodes: PathName | None, choices: Choices
) -> tuple[RoadNetwork, Trips]:
    """The two parts of `read_roads`."""
    network, table = _network(links, nodes, choices)
    if _suffix(trips, "trips", ".omx") in _TNTP:
        pairs = tntp_trips.read_trips(trips)
    else:
        demand = _demand(trips, choices)
        if not table and any(demand.by_zone) and (beside := gmns.companion(trips, "node")):
            table = read_nodes(beside)
        if (
            links.suffix.lower() in _TABLES
            and any(demand.by_zone)
            and not table
            and choices.closed_zones is None
        ):
            warn(
                f"{trips}: with no node table, zones are the nodes of the same number, open to through "
                f"traffic. Set {key('nodes')} or {key('closed_zones')} to choose."
            )
        pairs = demand.trips(table, network)
    if choices.closed_zones:
        ends = np.union1d(pairs.origin, pairs.destination)
        network = replace(network, closed_nodes=np.union1d(network.closed_nodes, ends))
    return network, pairs


def companions(network: Path) -> list[Path]:
    """The files that a road network reads from beside itself."""
    names = gmns.COMPANIONS if network.suffix.lower() in _TABLES else ()
    return [found for name in names if (found := gmns.companion(network, name))]


def _network(path: Path, nodes: PathName | None, choices: Choices) -> tuple[RoadNetwork, Nodes | None]:
    suffix = _suffix(path, "roads", ".graphml")
    nodes = nodes or (gmns.companion(path, "node") if suffix in _TABLES else None)
    table = _nodes(Path(nodes)) if nodes else None
    if suffix in _TABLES:
        network = gmns.read_network(path, table, choices)
    else:
        network = (tntp.read_network if suffix in _TNTP else graphs.read_graphml)(path, choices)
    if table:
        network = table.added_to(network, choices.closed_zones)
    if choices.closed_zones is False:
        network = replace(network, closed_nodes=np.zeros(0))
    return network, table


def _nodes(path: Path) -> Nodes:
    return (tntp.read_nodes if path.suffix.lower() in _TNTP else read_nodes)(path)


def _demand(path: Path, choices: Choices) -> Demand:
    if path.suffix.lower() == ".omx":
        return omx.read_matrix(path, choices)
    return trip_tables.read_table(path, choices.matrix)


def _suffix(path: Path, what: str, other: str) -> str:
    check_file(path)
    if path.suffix.lower() not in (*_TABLES, *_TNTP, other):
        raise error_at(
            path, None, f"{what} are TNTP files (.tntp, .txt), tables (.csv, .tsv, .xlsx) or {other}."
        )
    return path.suffix.lower()
