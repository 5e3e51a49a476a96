"""The TOML case file."""

import re
import tomllib
from pathlib import Path

import numpy as np

from jaxeq.case import Case, Drivers, Grid, Preference, Prosumer, Roads, Station, Substation
from jaxeq.networks import Feeder, RoadNetwork, Trips

BUNDLED = Path(__file__).parents[1] / "cases"


def read_road_network(path: str | Path) -> RoadNetwork:
    head, body = Path(path).read_text().split("<END OF METADATA>")
    rows = [line.replace(";", " ").split() for line in re.sub("~.*", "", body).splitlines()]
    t = np.array([row for row in rows if row], float).T
    first = int(re.findall(r"THRU NODE>\s*(\d+)", head)[0])
    return RoadNetwork(
        tail=t[0].astype(int),
        head=t[1].astype(int),
        capacity=t[2],
        length=t[3],
        free_flow_time=t[4],
        b=t[5],
        power=t[6],
        toll=t[8],
        closed_nodes=np.arange(1, first),
    )


def read_trips(path: str | Path) -> Trips:
    blocks = []
    for block in re.sub("~.*", "", Path(path).read_text()).split("Origin")[1:]:
        values = np.array(block.replace(":", " ").replace(";", " ").split(), float)
        blocks.append([np.full(len(values) // 2, values[0]), values[1::2], values[2::2]])
    origin, destination, flow = np.concatenate(blocks, axis=1)
    keep = (origin != destination) & (flow > 0)
    return Trips(origin=origin[keep].astype(int), destination=destination[keep].astype(int), flow=flow[keep])


def _cell(text: str) -> float:
    top, _, bottom = text.replace("sqrt(3)", repr(3**0.5)).partition("/")
    return float(top) / float(bottom or 1)


def read_feeder(path: str | Path) -> Feeder:
    text = re.sub("%.*", "", Path(path).read_text())

    def matrix(name: str) -> np.ndarray:
        rows = re.split("[;\n]", re.findall(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[0])
        return np.array([[_cell(cell) for cell in row.split()] for row in rows if row.strip()]).T

    bus, gen, branch = matrix("bus"), matrix("gen"), matrix("branch")
    base = _cell(re.findall("baseMVA = (.*?);", text)[0])
    if "(Vbase^2 / Sbase)" in text:
        branch[2:4] /= bus[9, 0] ** 2 / base
        bus[2:4] /= 1e3
    held = dict(zip(gen[0], gen[5], strict=True))
    return Feeder(
        base_mva=base,
        bus=bus[0].astype(int),
        slack=bus[1] == 3,
        set_voltage=np.array([held.get(b, 1.0) for b in bus[0]]),
        load_mw=bus[2],
        load_mvar=bus[3],
        shunt_mw=bus[4],
        shunt_mvar=bus[5],
        max_voltage=bus[11],
        min_voltage=bus[12],
        from_bus=branch[0].astype(int),
        to_bus=branch[1].astype(int),
        resistance=branch[2],
        reactance=branch[3],
        charging=branch[4],
        rating_mva=np.where(branch[5] > 0, branch[5], np.inf),
        tap=np.where(branch[8] > 0, branch[8], 1.0),
        in_service=branch[10] > 0,
    )


def load(source: str | Path) -> Case:
    path = Path(source) if Path(source).is_file() else BUNDLED / f"{source}.toml"
    data = tomllib.loads(path.read_text())
    roads, grid = data["roads"], data["grid"]
    roads["network"] = read_road_network(path.parent / roads["network"])
    roads["trips"] = read_trips(path.parent / roads["trips"])
    grid["network"] = read_feeder(path.parent / grid["network"])
    for station in data.get("stations", []):
        station["link"] = tuple(station["link"]) if "link" in station else None
    for group in data.get("preferences", []):
        group["pairs"] = tuple(map(tuple, group["pairs"]))
    return Case(
        name=path.stem,
        drivers=Drivers(**data["drivers"]),
        roads=Roads(**roads),
        grid=Grid(**grid),
        substation=Substation(**data.get("substation", {})),
        prosumers=tuple(Prosumer(**p) for p in data.get("prosumers", [])),
        stations=tuple(Station(**s) for s in data.get("stations", [])),
        preferences=tuple(Preference(**p) for p in data.get("preferences", [])),
    )
