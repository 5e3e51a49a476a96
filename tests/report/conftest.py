"""The saved equilibrium of ieee33-4, and the other kinds of result cut from it."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from jaxeq.equilibrium import Assignment, Routes, Sharing, Status
from jaxeq.formats import load
from jaxeq.formats.results import load_result

SAVED = Path(__file__).with_name("format-1.json")
ODD_NAMES = ("=1+1", "<b>", r"$\x$", "Zoë")


def as_result(kind, source, **changes):
    """A result of this kind with whichever fields `source` has."""
    taken = {field.name: getattr(source, field.name) for field in fields(kind) if hasattr(source, field.name)}
    return kind(**taken | changes)


def as_routes(rows, flows):
    """`Routes` from (pair, station, links) rows."""
    pair, station, links = zip(*rows, strict=True)
    return Routes(
        pair=np.array(pair),
        station=np.array(station),
        flow=np.asarray(flows),
        starts=np.cumsum([0, *map(len, links)]),
        links=np.concatenate(links),
    )


@pytest.fixture(scope="session")
def case():
    return load("ieee33-4")


@pytest.fixture(scope="session")
def odd_case(case):
    """The same case, with names that mean something to spreadsheets, browsers and Matplotlib."""
    names = dict(zip((p.name for p in case.prosumers), ODD_NAMES, strict=True))
    return replace(
        case,
        name="<script>",
        prosumers=tuple(replace(p, name=names[p.name]) for p in case.prosumers),
        stations=tuple(replace(s, name=rf"@$\{s.name}$", prosumer=names[s.prosumer]) for s in case.stations),
    )


@pytest.fixture(scope="session")
def equilibrium():
    return load_result(SAVED)


@pytest.fixture(scope="session")
def sharing(equilibrium):
    return as_result(Sharing, equilibrium, bids=np.arange(4.0), history=None, details=None)


@pytest.fixture(scope="session")
def assignment(equilibrium):
    """A result of the roads alone, with no stations."""
    none = dict.fromkeys(("station_flows", "queue_min", "charging_mw"), np.zeros(0))
    routes = replace(equilibrium.routes, station=np.full_like(equilibrium.routes.station, -1))
    return as_result(Assignment, equilibrium, objective=1234.5, routes=routes, history=None, **none)


@pytest.fixture(scope="session")
def failed(equilibrium):
    blank = {name: np.nan * getattr(equilibrium, name) for name in ("prices", "voltages", "link_flows")}
    return replace(
        equilibrium, status=Status.INFEASIBLE, converged=False, residual=np.inf, history=None, **blank
    )
