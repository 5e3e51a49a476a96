"""Traffic assignment by the C program tap-b (github.com/spartalab/tap-b), which runs Dial's Algorithm B."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benches.common import CORES, clock


def assign(binary, network, trips, gap, toll_weight=0.0, distance_weight=0.0):
    """The link flows and the seconds of the whole command, on every core. It takes two TNTP files."""
    weights = f"<TOLL FACTOR> {toll_weight}\n<DISTANCE FACTOR> {distance_weight}\n"
    return _run(binary, weights + Path(network).read_text(), [Path(trips).read_text()], gap)


def assign_classes(binary, case, trips, gap):
    """The link flows of a case's gasoline classes under its `link_toll`. `trips` is its TNTP file.

    It needs tap-b's `make serial`. The threaded build stalls at a gap near 1e-3 when classes weigh tolls
    differently.
    """
    net, table = case.roads.network, Path(trips).read_text()
    zones = re.search(r"<NUMBER OF ZONES>\s*\d+", table)[0]
    text = (
        f"{zones}\n<NUMBER OF NODES> {max(net.tail.max(), net.head.max())}\n"
        f"<NUMBER OF LINKS> {len(net.tail)}\n"
        f"<FIRST THRU NODE> {net.closed_nodes.max(initial=0) + 1}\n<END OF METADATA>\n"
    )
    columns = net.tail, net.head, net.capacity, net.length, net.free_flow_time, net.b, net.power
    for *link, toll in zip(*columns, case.roads.link_toll, strict=True):
        text += "\t".join(map(str, ["", *link, 0, toll, 1, ";\n"]))
    tables = [
        f"<DEMAND MULTIPLIER> {each.share}\n<TOLL FACTOR> {60 / each.value_of_time}\n{table}"
        for each in case.classes
    ]
    flows, _ = _run(binary, text, tables, gap, "<MAX RUN TIME> 60\n")
    return flows[: len(net.tail)]  # It adds links of its own, to connect every node.


def _run(binary, network, tables, gap, more=""):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "net.txt").write_text(network)
        for k, table in enumerate(tables):
            (folder / f"trips{k}.txt").write_text(table)
        (folder / "parameters.txt").write_text(
            "".join(f"<TRIPS FILE> trips{k}.txt\n" for k in range(len(tables)))
            + "<NETWORK FILE> net.txt\n<FILE PATH> ./\n<DATA PATH> ./\n"
            f"<FLOWS FILE> flows.txt\n<CONVERGENCE GAP> {gap}\n<NUMBER OF THREADS> {CORES}\n{more}"
        )
        command = [Path(binary).resolve(), "parameters.txt"]
        done, seconds = clock(lambda: subprocess.run(command, cwd=folder, capture_output=True, timeout=1800))
        if done.returncode:
            raise SystemExit(f"tap-b failed:\n{(done.stdout + done.stderr).decode()[-500:]}")
        flows = re.findall(r"^\(\d+,\d+\)\s+(\S+)", (folder / "flows.txt").read_text(), re.MULTILINE)
    return np.array(flows, float), seconds
