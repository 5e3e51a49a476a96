"""Comparisons that the readers' tests share."""

import dataclasses

import numpy as np
from pypower.api import ppoption, runpf


def plain(value):
    """A case or one of its parts as plain data, without the name that comes from its file."""
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value)]
        return {
            name: plain(getattr(value, name)) for name in fields if name != "name" or "grid" not in fields
        }
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def power_flow(feeder):
    """[buses] The voltages in p.u., and the series losses in kW, by PYPOWER."""
    bus, branch = np.zeros((len(feeder.bus), 13)), np.zeros((len(feeder.tap), 13))
    loads = feeder.load_mw, feeder.load_mvar, feeder.shunt_mw, feeder.shunt_mvar
    bus[:, :6], bus[:, 6:8] = np.transpose([feeder.bus, 1 + 2 * feeder.slack, *loads]), 1
    series = feeder.resistance, feeder.reactance, feeder.charging
    branch[:, :5] = np.transpose([feeder.from_bus, feeder.to_bus, *series])
    branch[:, 8], branch[:, 10] = feeder.tap, feeder.in_service
    gen = np.zeros((feeder.slack.sum(), 21))
    gen[:, 0], gen[:, 5] = feeder.bus[feeder.slack], feeder.set_voltage[feeder.slack]
    gen[:, 3], gen[:, 4], gen[:, 7] = 1e3, -1e3, 1
    return solve_pypower(feeder.base_mva, bus, gen, branch)


def solve_pypower(base_mva, bus, gen, branch):
    data = {"version": "2", "baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch}
    result, converged = runpf(data, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-7, PF_MAX_IT=30))
    assert converged
    return result["bus"][:, 7], 1000 * result["branch"][:, [13, 15]].sum()
