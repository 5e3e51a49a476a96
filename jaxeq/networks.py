"""The two networks and the trip table, as arrays in the order of their files."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class RoadNetwork:
    """Directed links with the BPR delay (6): free_flow_time · (1 + b · (flow / capacity) ** power).

    Nodes are any integers. Times are in the `time_unit` of the `Roads` that holds the network.
    """

    tail: np.ndarray  # [links] node
    head: np.ndarray  # [links] node
    capacity: np.ndarray  # [links] veh/h
    free_flow_time: np.ndarray  # [links]
    b: np.ndarray  # [links]
    power: np.ndarray  # [links]; 0 makes the delay the constant free_flow_time · (1 + b)
    length: np.ndarray  # [links] counted through `Roads.distance_weight`
    toll: np.ndarray  # [links] counted through `Roads.toll_weight`
    closed_nodes: np.ndarray  # zones where a route may start or end, but which none passes through
    link_names: tuple[str, ...] | None = None
    node_names: dict[int, str] | None = None
    coordinates: dict[int, tuple[float, float]] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Trips:
    """Demand between nodes. Each pair stands once, with a positive flow and two different ends."""

    origin: np.ndarray  # [pairs] node
    destination: np.ndarray  # [pairs] node
    flow: np.ndarray  # [pairs] veh/h


@dataclass(frozen=True, eq=False, kw_only=True)
class Feeder:
    """A balanced radial feeder in MATPOWER's conventions.

    The lines in service form a forest with one slack bus in each tree. A line is an ideal transformer of
    ratio `tap` at its from end, then a series impedance with half of `charging` on either side.
    """

    base_mva: float
    bus: np.ndarray  # [buses] number
    slack: np.ndarray  # [buses] bool
    set_voltage: np.ndarray  # [buses] p.u.; read at slack buses only
    load_mw: np.ndarray  # [buses]
    load_mvar: np.ndarray  # [buses]
    shunt_mw: np.ndarray  # [buses] drawn at 1 p.u. (Gs)
    shunt_mvar: np.ndarray  # [buses] injected at 1 p.u. (Bs)
    min_voltage: np.ndarray  # [buses] p.u.; not applied at slack buses
    max_voltage: np.ndarray  # [buses] p.u.; not applied at slack buses
    from_bus: np.ndarray  # [lines] bus number
    to_bus: np.ndarray  # [lines] bus number
    resistance: np.ndarray  # [lines] p.u.
    reactance: np.ndarray  # [lines] p.u.
    charging: np.ndarray  # [lines] p.u.
    rating_mva: np.ndarray  # [lines] bounds the series current at rating_mva / base_mva p.u.; inf for none
    tap: np.ndarray  # [lines] 1 for a plain line
    in_service: np.ndarray  # [lines] bool
    bus_names: tuple[str, ...] | None = None
    line_names: tuple[str, ...] | None = None
    coordinates: dict[int, tuple[float, float]] | None = None
